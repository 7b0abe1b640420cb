"""What intervals, linear models, TFCE, networks and many files cost."""

import tempfile
from pathlib import Path

import mne
import numpy as np
import scipy.sparse
import xarray as xr

import xspectral as xs

from .harness import best_times, compare, noise, require_agreement


def print_ratio(title, ours, reference, limit):
    own, other = best_times(ours, reference)
    missed = ", MISSED" if own / other > limit else ""
    print(
        f"{title}: {own * 1e3:.0f} ms against {other * 1e3:.0f} ms: {own / other:.2f}x (limit {limit}x{missed})"
    )


def inference():
    da = noise(200, 64, 500, rate=500)
    estimate = da.spec.coherence()
    print_ratio(
        "jackknife of coherence",
        lambda: da.spec.jackknife(10).spec.coherence().compute(),
        da.spec.coherence,
        2.5,
    )
    print_ratio("closed-form p-value", estimate.spec.pvalue, da.spec.coherence, 1)
    print_ratio("the same of lagged coherence", da.spec.coherence("lagged").spec.pvalue, da.spec.coherence, 1)
    few = noise(60, 8, 250, rate=250)

    def shuffled(prepare):
        return lambda: prepare(few.spec.surrogates(100, "shuffle", seed=0)).spec.coherence().compute()

    print_ratio(
        "shuffles with one transform, against one each",
        shuffled(lambda draws: draws),
        shuffled(lambda draws: draws * 1),
        1,
    )


def covariates():
    rng = np.random.default_rng(0)
    labels = {"group": np.arange(40) % 2, "age": rng.random(40), "score": rng.random(40)}
    da = xr.DataArray(rng.standard_normal((40, 30, 200)), dims=("subject", "freq", "time"))
    da = da.assign_coords({name: ("subject", values) for name, values in labels.items()})
    print_ratio(
        "contrast with two covariates, against none",
        lambda: da.spec.contrast("group", over="subject", covariates=["age", "score"], seed=0),
        lambda: da.spec.contrast("group", over="subject", seed=0),
        2.5,
    )


def agree_in_p(ours, theirs):
    """Both draw permutations of their own, so p agrees only within their spread."""
    require_agreement(ours, theirs, 0.15)
    require_agreement(ours[theirs <= 0.01] + 1, theirs[theirs <= 0.01] + 1, 0.02)


def tfce():
    values = np.random.default_rng(0).standard_normal((20, 20, 50))
    values[:, 5:10, 10:25] += 0.8
    da = xr.DataArray(values, dims=("subject", "freq", "time"))
    steps = {"start": 0, "step": 0.2}
    compare(
        "TFCE, 20 x 20 x 50, 500 permutations",
        lambda: da.spec.contrast(over="subject", correction="tfce", n=499, seed=0).values.ravel(),
        lambda n_jobs: mne.stats.permutation_cluster_1samp_test(values, steps, 500, n_jobs=n_jobs, seed=0)[2],
        20,
        agree_in_p,
        rounds=1,
    )


def networks():
    ends = np.transpose(np.triu_indices(32, 1))
    values = np.random.default_rng(0).standard_normal((20, len(ends))) + 0.8 * (ends[:, 1] < 10)
    da = xr.DataArray(
        values, {"source": ("pair", ends[:, 0]), "target": ("pair", ends[:, 1])}, ("subject", "pair")
    )
    touching = scipy.sparse.coo_matrix((ends[:, None, :, None] == ends[None, :, None, :]).any(axis=(2, 3)))

    def theirs(n_jobs):
        _, clusters, found, _ = mne.stats.permutation_cluster_1samp_test(
            values, n_permutations=1000, adjacency=touching, n_jobs=n_jobs, seed=0
        )
        p = np.ones(len(ends))
        for members, own in zip(clusters, found, strict=True):
            p[members] = own
        return p

    compare(
        "networks, 20 x 496 pairs, 1000 permutations",
        lambda: da.spec.contrast(over="subject", correction="network", seed=0).values,
        theirs,
        20,
        agree_in_p,
    )


def many_files():
    result = noise(10, 8, 64, rate=64).spec.psd()
    with tempfile.TemporaryDirectory() as folder:
        for number in range(1000):
            xs.save(result, Path(folder, f"{number % 10}-{number}.nc"))
        print_ratio(
            "read_many of 1,000 files, against 100",
            lambda: xs.read_many(Path(folder, "?-{subject}.nc")),
            lambda: xs.read_many(Path(folder, "0-{subject}.nc")),
            12,
        )


def main():
    mne.set_log_level("error")
    for part in (inference, covariates, tfce, networks, many_files):
        part()
