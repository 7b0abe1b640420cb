"""Spectral Granger causality against spectral_connectivity, and the modulation index against tensorpac."""

import warnings

import numpy as np

import xspectral as xs

from .harness import compare, in_new_process, noise, require_agreement

ALL_PAIRS = """
import resource, numpy as np, xspectral as xs
xs.from_array(np.random.default_rng(0).standard_normal((100, 64, 500)), 500).spec.granger()
print(round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3))
"""


def granger():
    from spectral_connectivity import Connectivity, Multitaper

    ring = 0.5 * np.eye(16) + 0.3 * np.eye(16, k=-1)
    da = xs.simulate.var([ring], sampling_rate=500, seed=0)
    samples, taper = da.transpose("time", "epoch", "channel").values, np.hanning(501)[:-1, None]

    def theirs(_):
        transform = Multitaper(samples, 500, n_tapers=1, tapers=taper)
        return Connectivity.from_multitaper(transform).pairwise_spectral_granger_prediction()[0]

    def agree(ours, theirs):
        # Without padding, noise at the longest lags wraps round, and the two treat it differently.
        require_agreement(
            ours.mean("freq").values.T, np.nan_to_num(theirs).mean(axis=0) + np.diag([np.nan] * 16), 0.02
        )

    compare("granger, all pairs of 100 x 16 x 500", da.spec.granger, theirs, 20, agree)
    print(f"  all pairs of 64 channels: the process peaks at {in_new_process(ALL_PAIRS)} MB (limit 1,000)")


def modulation():
    from tensorpac import Pac

    slow, fast, times = np.arange(3, 20), np.arange(45, 205, 5), np.arange(4000) / 1000
    phase = 2 * np.pi * (10 * times + np.random.default_rng(0).random((20, 1)))
    da = (
        noise(20, 1, 4000, rate=1000)[:, 0]
        + np.cos(phase)
        + 0.5 * (1 + np.cos(phase)) * np.cos(200 * np.pi * times)
    )
    peer = Pac((2, 0, 0), np.c_[slow - 1, slow + 1], np.c_[fast - 19, fast + 19], verbose=False)

    def agree(ours, theirs):
        # Its filters halve the index and spread it over 8 to 13 Hz, so we ask only that our peak is on its top.
        ours, theirs = ours.mean("epoch").values, theirs.mean(axis=2).T
        require_agreement(theirs.flat[np.nanargmax(ours)], theirs.max(), 0.05)

    compare(
        "modulation_index, 20 x 4,000 at 1 kHz, 17 x 32 bands",
        lambda: da.spec.modulation_index(slow, fast, over=None),
        lambda n_jobs: peer.filterfit(1000, da.values, n_jobs=n_jobs),
        6,
        agree,
    )


def main():
    warnings.simplefilter("ignore")
    granger()
    modulation()
