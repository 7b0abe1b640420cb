"""Coherence and wPLI against mne-connectivity."""

import warnings

import numpy as np
from mne_connectivity import spectral_connectivity_epochs

from .harness import best_times, compare, noise, require_agreement

KINDS = ["total", "real", "imaginary", "instantaneous", "lagged"]


def peer(da, method, **options):
    def run(n_jobs):
        with warnings.catch_warnings(action="ignore"):
            result = spectral_connectivity_epochs(
                da.values, method=method, sfreq=500, n_jobs=n_jobs, verbose=False, **options
            )
        return result.get_data("dense")

    return run


def agreement(ours, power=1, times=()):
    def agree(_, theirs):
        below = np.tril_indices(len(theirs), -1)
        values = ours().values[below][:, -theirs.shape[2] :]
        require_agreement(values[..., *times], theirs[below][..., *times] ** power)

    return agree


def main():
    da = noise(200, 64, 500, rate=500)
    fourier, like_theirs = {"mode": "fourier"}, da.spec.fft(np.hanning(500))
    agree = agreement(like_theirs.spec.coherence, 2)
    compare("coherence, 200 x 64 x 500", da.spec.coherence, peer(da, "coh", **fourier), 12, agree, rounds=6)
    one, five = best_times(da.spec.coherence, lambda: da.spec.coherence(KINDS))
    print(f"all five kinds: {five / one:.2f}x one kind (limit 2x)")
    agree = agreement(like_theirs.spec.phase_sync)
    compare("wPLI, 200 x 64 x 500", da.spec.phase_sync, peer(da, "wpli", **fourier), 1, agree)

    small, freqs = noise(100, 16, 500, rate=500), np.arange(12.0, 92, 4)

    def ours():
        return small.spec.morlet(freqs).spec.coherence()

    theirs = peer(small, "coh", mode="cwt_morlet", cwt_freqs=freqs)
    agree = agreement(ours, 2, [slice(235, 265)])  # The peer sees zeros beyond the ends.
    compare("Morlet coherence, 100 x 16 x 500 at 20 frequencies", ours, theirs, 1, agree)
