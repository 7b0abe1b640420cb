"""Bispectra, delays and PAC against PyBispectra."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import pybispectra

from xspectral.spec.kernels.triple import triple_sums

from .harness import best_times, compare, in_new_process, noise, require_agreement

EEG = Path(__file__).resolve().parents[2] / "shared/data/eeg/S003R01.edf"


def their_coefficients(da, rate, n_jobs, **options):
    return (*pybispectra.compute_fft(da.values, rate, n_jobs=n_jobs, verbose=False, **options), rate)


def like_theirs(da, **options):
    """Their window and detrending, which cost us the same as our own defaults."""
    return da.spec.fft(np.hanning(da.sizes["time"]), detrend="linear", **options)


def bispectrum():
    da = noise(400, 8, 500, rate=500)

    def theirs(n_jobs):
        shape = pybispectra.WaveShape(*their_coefficients(da, 500, n_jobs), verbose=False)
        shape.compute(norm=False, n_jobs=n_jobs)
        return shape.results.get_results()

    def agree(_, expected):
        require_agreement(like_theirs(da).spec.bispectrum(), expected)

    compare("bispectrum, 400 x 8 x 500", da.spec.bispectrum, theirs, 50, agree)


def delay():
    da, pairs = noise(60, 8, 250, rate=250), tuple(zip(*itertools.permutations(range(8), 2), strict=True))

    def theirs(n_jobs):
        tde = pybispectra.TDE(*their_coefficients(da, 250, n_jobs, n_points=501), verbose=False)
        tde.compute(indices=pairs, n_jobs=n_jobs)
        return tde.results.get_results()[:, 0]

    def agree(_, expected):
        require_agreement(like_theirs(da, n_fft=501).spec.delay().values[pairs], expected)

    compare("delay, 56 pairs of 60 x 8 x 250", da.spec.delay, theirs, 20, agree)


def pac():
    da, plane = noise(100, 32, 500, rate=500), {"freq1": (2, 20), "freq2": (30, 150), "norm": None}

    def theirs(n_jobs):
        coupling = pybispectra.PAC(*their_coefficients(da, 500, n_jobs), verbose=False)
        coupling.compute(f1s=plane["freq1"], f2s=plane["freq2"], n_jobs=n_jobs)
        return coupling.results.get_results()

    def agree(_, expected):
        by_target = like_theirs(da).spec.pac(**plane).transpose("target", ...)
        require_agreement(by_target.values.reshape(expected.shape), expected)

    compare("PAC, all pairs of 100 x 32 x 500", lambda: da.spec.pac(**plane), theirs, 100, agree)


def kernel_rates():
    matrix = np.ones((1500, 1500), complex)
    block = noise(64, 8, 510, rate=1).spec.fft().values[None]
    bins, shared = range(128), np.array([(k, 0, 0) for k in range(8)])
    single = np.array([(k, (k + 1) % 8, k) for k in range(8)])
    times = best_times(
        lambda: matrix @ matrix,
        lambda: triple_sums(block, shared, bins, bins),
        lambda: triple_sums(block, single, bins, bins),
    )
    # A complex product is 6 operations and a multiply-add 8; eight triplets share one product.
    terms = 8 * 64 * 128**2
    blas, *rates = np.array([8 * 1500**3, terms * (8 + 6 / 8), terms * 14]) / times / 1e9
    print(f"complex matrix product: {blas:.0f} GFLOP/s on one core")
    for name, rate in zip(("channel pairs", "single triplets"), rates, strict=True):
        print(f"  kernel for {name}: {rate:.0f} GFLOP/s, {rate / blas:.0%} of it")


def first_use():
    code = (
        "import time, xspectral as xs; da = xs.simulate.delayed_pair(); began = time.perf_counter();"
        "da.spec.bicoherence(); da.spec.delay(); print(f'{time.perf_counter() - began:.1f} s')"
    )
    with tempfile.TemporaryDirectory() as cache:
        first, later = (in_new_process(code, NUMBA_CACHE_DIR=cache) for _ in range(2))
    print(f"first bicoherence and delay: {first} with an empty cache, {later} in a later process")


def eeg_memory():
    if not EEG.exists():
        print("the 64-channel EEG is absent, so its memory is not measured")
        return
    for chunks in ("", ".chunk(epoch=10)"):
        code = (
            f"import time, xspectral as xs; da = xs.read({str(EEG)!r}).spec.segment(2.0){chunks};"
            "began = time.perf_counter(); da.spec.delay().compute();"
            "peak = next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1];"
            "print(f'{time.perf_counter() - began:.1f} s, process peak {int(peak) / 1e3:.0f} MB')"
        )
        print(f"delay, all pairs of the 64-channel EEG{chunks}: {in_new_process(code)}")


def main():
    for part in (bispectrum, delay, pac, kernel_rates, first_use, eeg_memory):
        part()
