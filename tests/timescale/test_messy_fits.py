"""Fits of signals with artefacts, drifts, gaps and silent trials are right, or say that they are not."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import xspectral as xs
from xspectral.timescale.inference import whittle
from xspectral.timescale.inference.problem import Design
from xspectral.timescale.model.terms import Model

RANGE = {"noise": True, "freq_range": (1.5, 40)}


def likelihood(da, **options):
    return da.timescale.fit(method="likelihood", seed=0, **options)


def median(posterior, name="tau"):
    return posterior.sel(parameter=name).median().item()


@pytest.fixture(scope="module")
def epochs():
    return xs.simulate.ou(0.05, noise=0.05, n_epochs=60, duration=2, sampling_rate=250, seed=1)


@pytest.fixture
def drift(epochs, rng):
    return (epochs.time - 1) * xr.DataArray(rng.standard_normal(60), dims="epoch")


def test_trials_without_a_spike_count(rng):
    rate = xs.simulate.ou(0.05, n_epochs=6000, duration=0.3, sampling_rate=100, seed=0)
    spikes = rate.copy(data=rng.poisson(np.maximum(0, 0.1 * rate.values)))
    assert (spikes.sum("time") == 0).mean() > 0.3
    assert median(spikes.timescale.fit(counts="poisson", seed=0)) == pytest.approx(0.05, rel=0.3)


def test_one_missing_sample_does_not_let_a_drift_in(epochs, drift):
    whole = epochs + 5 * drift
    marked = whole.assign_coords(excluded=("time", np.arange(500) == 0))
    knees = [da.timescale.acw("knee", freq_range=(1.5, 40)).item() for da in (whole, marked)]
    assert knees[1] == pytest.approx(knees[0], rel=0.02)
    fit = marked.timescale.fit(summary="psd", freq_range=(1.5, 40), seed=0)
    assert median(fit) == pytest.approx(0.05, rel=0.25)


@pytest.mark.parametrize("step", [20, 50])
def test_a_pop_in_one_epoch_warns(epochs, step):
    popped = epochs.copy()
    popped[3, 250:] += step
    with pytest.warns(xs.XspectralWarning, match="a few epochs"):
        likelihood(popped, **RANGE)
    with warnings.catch_warnings(action="error"):
        assert median(likelihood(popped.events.reject(peak_to_peak=15), **RANGE)) == pytest.approx(
            0.05, rel=0.15
        )


def test_a_steep_drift_warns(epochs, drift):
    with pytest.warns(xs.XspectralWarning, match="steep drift"):
        likelihood(epochs + 20 * drift, **RANGE)
    with warnings.catch_warnings(action="error"):
        fit = likelihood(epochs + 20 * drift, noise=True, freq_range=(3, 40))
    assert median(fit) == pytest.approx(0.05, rel=0.25)


def test_a_rhythm_is_found_in_one_long_epoch():
    long = xs.simulate.ou(
        0.05, noise=0.05, rhythms=[(8, 0.4, 0.4)], n_epochs=1, duration=30, sampling_rate=1000, seed=1
    )
    assert median(likelihood(long[0], noise=True, rhythms=1), "rhythm1_freq") == pytest.approx(8, abs=0.2)


def test_short_runs_are_fitted(epochs):
    kept = epochs.where(xr.DataArray(np.arange(500) % 25 < 14, dims="time"))
    assert median(likelihood(kept, noise=True)) == pytest.approx(0.05, rel=0.2)


def test_a_spent_budget_warns(epochs):
    with pytest.warns(xs.XspectralWarning, match="higher budget="):
        epochs.timescale.fit(noise=True, budget=100, seed=0)


def test_ranges_that_do_not_overlap_cannot_be_compared(epochs):
    ranges = {"low": (1.5, 10), "high": (20, 40)}
    fits = {
        name: epochs.timescale.fit(summary="psd", freq_range=edges, seed=0) for name, edges in ranges.items()
    }
    with pytest.raises(ValueError, match="do not overlap"):
        epochs.timescale.compare(fits)


def test_a_timescale_of_half_the_epoch_is_not_shortened_by_removing_the_mean():
    da = xs.simulate.ou(0.1, n_epochs=12000, duration=0.2, sampling_rate=1000, seed=0)
    posterior = da.timescale.fit(method="likelihood", freq_range=(5, 200), seed=0)
    assert posterior.sel(parameter="tau").median() == pytest.approx(0.1, rel=0.07)


@pytest.mark.parametrize("missing", [[], [40, 41, 90, 130], list(range(60, 80))])
def test_the_expected_periodogram_is_exact_in_its_lowest_bins(missing):
    # The columns of a root of the covariance are epochs whose products add up to it exactly.
    rows = np.linalg.cholesky(scipy.linalg.toeplitz(np.exp(-np.arange(200) / 100))).T.copy()
    rows += 1e-9 * np.random.default_rng(0).standard_normal(rows.shape)  # None may be flat.
    rows[:, missing] = np.nan
    with np.errstate(invalid="ignore"):  # As in a stage.
        record = whittle.finish_periodogram(whittle.periodogram_sums(range(1, 8), rows[None]), 200)[0, 0]
    periodogram = whittle.Periodogram(**{name: record[name] for name in record.dtype.names}, span=range(1, 8))
    *_, ratio = periodogram.excess(Design(Model("ou"), "psd", 1000, 200), np.array([0.1]))
    assert ratio == pytest.approx(1, abs=1e-5)
