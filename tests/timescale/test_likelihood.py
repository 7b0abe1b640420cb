import dask
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, no_compute
from xspectral.core.engine.threads import run_task
from xspectral.timescale.inference.kalman import Epochs
from xspectral.timescale.inference.problem import Design, expected_summary
from xspectral.timescale.inference.whittle import finish_periodogram, periodogram_sums
from xspectral.timescale.model.terms import Model

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")


def fit(da, *model, **options):
    return da.timescale.fit(*model, method="likelihood", seed=0, **options)


def dense_log_likelihood(rows, covariance):
    """With each epoch's mean and variance integrated out, from the whole matrix."""
    total = 0
    for row in rows:
        kept = np.isfinite(row)
        matrix, values, ones = (
            scipy.linalg.toeplitz(covariance)[np.ix_(kept, kept)],
            row[kept],
            np.ones(kept.sum()),
        )
        inverse = np.linalg.inv(matrix)
        left = values @ inverse @ values - (values @ inverse @ ones) ** 2 / (ones @ inverse @ ones)
        total -= (
            np.linalg.slogdet(matrix)[1] + np.log(ones @ inverse @ ones) + (len(values) - 1) * np.log(left)
        ) / 2
    return total


@pytest.mark.parametrize("share", [0, 0.3])
def test_the_filter_equals_the_dense_likelihood(share, rng):
    rows, lags = rng.standard_normal((20, 70)).cumsum(axis=1) + 1e3, np.arange(70) / 100
    rows[:3][rng.random((3, 70)) < share] = np.nan
    covariance = (
        0.4 * (0.3 * np.exp(-lags / 0.02) + 0.7 * np.exp(-lags / 0.4))
        + 0.1 * (lags == 0)
        + 0.2 * np.exp(-lags / 0.3) * np.cos(2 * np.pi * 7 * lags)
        + 0.3 * np.exp(-lags / 0.05) * np.cos(2 * np.pi * 31 * lags)
    )
    parameters = np.tile([0.02, 0.4, 0.3, 0.1, 7, 0.3, 0.2, 31, 0.05, 0.3], (67, 1))
    expected = dense_log_likelihood(rows, covariance) - dense_log_likelihood(rows, lags == 0)
    assert_close(Epochs(rows).log_likelihood(Model("ou2", True, 2).terms(np, parameters, 100)), expected)


def test_the_posterior_and_the_evidence_equal_those_on_a_grid():
    da, prior = (
        xs.simulate.ou(0.03, n_epochs=6, duration=0.6, sampling_rate=100, seed=3),
        scipy.stats.uniform(0, 0.2),
    )
    taus, lags = (np.arange(400) + 0.5) / 2000, np.arange(60) / 100
    white = dense_log_likelihood(da.values, lags == 0)
    density = np.exp([dense_log_likelihood(da.values, np.exp(-lags / tau)) - white for tau in taus])
    mean = np.average(taus, weights=density)
    posterior = fit(da, prior={"tau": prior})
    assert posterior.mean() == pytest.approx(mean, rel=0.02)
    assert posterior.std() == pytest.approx(np.average((taus - mean) ** 2, weights=density) ** 0.5, rel=0.08)
    assert posterior.log_evidence == pytest.approx(np.log(density.mean()), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", ["none", "scattered", "long"])
def test_the_expected_periodogram_is_the_mean_one(gaps, rng):
    rows = xs.simulate.ou(0.01, n_epochs=6000, duration=0.1, noise=0.1, seed=0).values
    rows[:, {"none": [], "scattered": rng.random(100) < 0.2, "long": slice(30, 45)}[gaps]] = np.nan
    record = run_task(finish_periodogram, periodogram_sums(range(1, 50), rows[None]), 0)[0, 0]
    expected = expected_summary(
        np, Design(Model(noise=True), "psd", 1000, 100), record["lag_weights"], [0.01, 0.1]
    )
    # Removing a mean is allowed for on average, which is rough under two cycles of runs that differ in length.
    ratio = (record["power"] / expected)[6 if gaps == "long" else 1 : 50]
    assert abs(ratio / ratio.mean() - 1).max() < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("freq_range", [None, (1, 90)])
@pytest.mark.parametrize("share", [0, 0.2])
def test_all_terms_together(freq_range, share, rng):
    truth = [0.05, 0.1, 10, 0.2, 0.3, 35, 0.1, 0.1]
    da = xs.simulate.ou(
        0.05, noise=0.1, rhythms=[truth[5:], truth[2:5]], n_epochs=60, duration=2, sampling_rate=200, seed=1
    )
    posterior = fit(da.where(rng.random(da.shape) >= share), noise=True, rhythms=2, freq_range=freq_range)
    assert posterior.parameter.values[[1, 2, 7]].tolist() == ["noise", "rhythm1_freq", "rhythm2_weight"]
    assert (abs(posterior.mean("draw") - truth) < 3.5 * posterior.std("draw")).all()
    assert (posterior.std("draw") < 0.25 * np.array(truth)).all()
    assert posterior.converged


def test_short_epochs_give_no_bias_and_the_narrowest_interval():
    sets = xs.simulate.ou(0.02, n_epochs=50 * 40, duration=0.2, seed=5).values.reshape(40, 50, 200)
    posterior = fit(xs.from_array(sets, 1000, dims=("set", "epoch", "time")))
    assert posterior.mean() == pytest.approx(0.02, rel=0.04)
    assert posterior.quantile([0.05, 0.95], "draw").diff("quantile").mean() < 1.2 * 0.0049


def test_offsets_and_gains_of_epochs_change_nothing(rng):
    da = xs.simulate.ou(0.02, n_epochs=30, duration=0.5, seed=0)
    changed = fit(da * xr.DataArray(rng.uniform(1, 10, 30), dims="epoch") + 1e4 * da.epoch)
    assert changed.mean() == pytest.approx(fit(da).mean().item(), rel=0.005)


def test_a_range_leaves_out_a_filter_a_drift_and_hum():
    da = xs.simulate.ou(0.03, n_epochs=1, duration=200, sampling_rate=500, seed=0)[0].spec.bandpass(None, 80)
    da = (da + 5 * np.sin(2 * np.pi * 50 * da.time) + da.time / 10).events.mark([(20.3, 21.2), (77, 77.5)])
    epochs = da.spec.segment(2, overlap=0)
    with pytest.warns(xs.XspectralWarning, match="freq_range="):
        fit(epochs)
    for signal in (epochs, da):
        assert fit(signal, freq_range=(1.5, 40)).mean() == pytest.approx(0.03, rel=0.1)


def test_epochs_and_channels_are_tasks_of_their_own():
    values = xs.simulate.ou(0.02, noise=0.2, n_epochs=60, duration=0.3, seed=0).values.reshape(30, 2, -1)
    da = xs.from_array(values, 1000)
    with no_compute():
        lazy = fit(da.chunk(epoch=10), noise=True)
    assert sum(str(key).startswith("epochs-") for key in dict(lazy.data.dask)) == 6
    with dask.config.set(num_workers=1):
        assert_close(lazy, fit(da, noise=True), 1e-6)
    assert_close(lazy[1], fit(da[:, 1], noise=True), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": "poisson"}, "method='abc'"),
        ({"model": "ou_osc"}, "rhythms=1"),
        ({"max_lag": 0.1}, "freq_range="),
        ({"rhythms": 5}, "more than the 4"),
        ({"rhythms": 2, "freq_range": (10, 13)}, "at least 8"),
        ({"noise": 0.3}, "True or False"),
    ],
)
def test_what_it_cannot_serve(options, message):
    with pytest.raises(ValueError, match=message):
        fit(xs.simulate.ou(0.02, n_epochs=3, seed=0), **options)
