"""Bispectra, delays and PAC against PyBispectra."""

import itertools
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pybispectra

from xspectral.spec.kernels import bispectral
from xspectral.spec.kernels import delay as delays
from xspectral.spec.kernels.triple import triple_sums

from .harness import best_times, compare, in_new_process, noise, on_cores, require_agreement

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


def needed_operations():
    """Each call with the arithmetic of its distinct sums, so that neither padding nor a repeat counts as work.

    A complex product is 6 operations and a multiply-add 8. Triplets with the same M and N share the product.
    """
    f1, f2 = np.ogrid[:251, :251]
    triangle = np.count_nonzero((f1 <= f2) & (f1 + f2 <= 250))
    unfolded = np.count_nonzero(f2 <= 501 - f1 - f2)
    pac = partial(noise(100, 32, 500, rate=500).spec.pac, (2, 20), freq2=(30, 150), norm=None)
    return {
        "bispectrum": (noise(400, 8, 500, rate=500).spec.bispectrum, 400 * 8 * triangle * (8 + 6)),
        "delay": (noise(60, 8, 250, rate=250).spec.delay, 60 * 8 * 8 * unfolded * (8 + 6 / 8)),
        "PAC": (pac, 100 * 32 * 32 * 19 * 121 * (8 + 6 / 32)),
    }


def seconds_in_kernel(call):
    """The time that one call spends in its sums over epochs."""
    spent = []

    def timed(*arguments):
        began = time.perf_counter()
        sums = triple_sums(*arguments)
        spent.append(time.perf_counter() - began)
        return sums

    with patch.object(bispectral, "triple_sums", timed), patch.object(delays, "triple_sums", timed):
        call()
    return sum(spent)


def shares_of_matrix_rate():
    matrix = np.ones((1500, 1500), complex)
    for name, (call, operations) in needed_operations().items():
        product, whole = best_times(lambda: matrix @ matrix, call, rounds=5)
        with on_cores(1):
            kernel = min(seconds_in_kernel(call) for _ in range(20))
        rate = 8 * 1500**3 / product
        print(
            f"{name}: the whole call runs at {operations / whole / rate:.0%} of a complex matrix product's "
            f"{rate / 1e9:.0f} GFLOP/s; its kernel runs at {operations / kernel / rate:.0%}, "
            f"for {kernel / whole:.0%} of the time"
        )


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
    for part in (bispectrum, delay, pac, shares_of_matrix_rate, first_use, eeg_memory):
        part()
