import numpy as np
import pytest
import scipy.signal
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xspectral as xs
from tests.helpers import assert_close, noise


def with_gaps(da, share, seed=0):
    return da.where(np.random.default_rng(seed).random(da.shape) >= share)


@given(st.integers(12, 90), st.sampled_from([0, 0.3]))
def test_the_acf_equals_statsmodels_and_a_plain_loop(size, share):
    stattools = pytest.importorskip("statsmodels.tsa.stattools")
    da = with_gaps(noise(3, size, dims=("epoch", "time"), seed=size), share, size)
    theirs = [stattools.acf(row, nlags=size - 1, missing="conservative") for row in da.values]
    assert_close(da.timescale.acf(missing="conservative"), np.mean(theirs, axis=0))
    row = da.values[0] - np.nanmean(da[0])
    products = [
        np.ma.masked_invalid(row[: size - lag] * row[lag:]).mean() * (1 - lag / size) for lag in range(size)
    ]
    expected = np.array([np.ma.filled(value, np.nan) for value in products])
    assert_close(da.timescale.acf(over=None)[0], expected / expected[0])


def test_epochs_are_not_averaged_first():
    x = noise(200)
    assert_close(xr.concat([x, -x], "epoch").timescale.acf(), x.timescale.acf())


def test_missing_samples_do_not_shrink_the_acf():
    da = with_gaps(xs.simulate.ou(-0.001 / np.log(0.9), n_epochs=1, duration=200, seed=0), 0.3)
    assert da.timescale.acf(0.001)[1] == pytest.approx(0.9, abs=0.01)
    assert da.timescale.acf(0.001, missing="conservative")[1] == pytest.approx(0.63, abs=0.01)


@given(st.integers(16, 70))
def test_the_spectrum_equals_scipy(size):
    da = noise(size, seed=size)
    freqs, expected = scipy.signal.periodogram(da.values, 100, "hamming")
    assert_close(da.timescale.spectrum(), expected)
    gappy = with_gaps(da, 0.3, size).where(da.time > 0)
    known, inner = gappy.dropna("time"), slice(1, (size + 1) // 2)
    expected = scipy.signal.lombscargle(
        known.time.values, (known - known.mean()).values, 2 * np.pi * freqs[inner]
    )
    assert_close(gappy.timescale.spectrum()[inner], 2 * expected / 100, 1e-7)


def test_widths_of_an_exact_curve():
    lags = np.arange(200) / 1000
    curve = xr.DataArray(np.exp(-lags / 0.02), coords={"lag": lags})
    kinds = ["acw0", "acw50", "acweuler", "auc", "tau"]
    assert_close(
        curve.timescale.acw(kinds, interpolate=True), [np.nan, 0.02 * np.log(2), 0.02, np.nan, 0.02], 1e-3
    )
    assert curve.timescale.acw("acw50") == 0.014
    line = curve.copy(data=1 - lags / 0.1005)
    assert line.timescale.acw(["acw0", "auc"], interpolate=True).values == pytest.approx([0.1005, 0.1005 / 2])
    noisy = (0.6 * (curve - 0.05)).where(curve.lag > 0, 1)
    assert noisy.timescale.acw("tau", skip_zero_lag=True) == pytest.approx(0.02)


def test_the_knee_ignores_a_peak_and_can_free_the_exponent():
    freqs = np.arange(401) / 2

    def knee(exponent, **options):
        power = (1 + 20 * np.exp(-((freqs - 12) ** 2) / 2)) / (1 + (freqs / 5) ** exponent)
        return 1 / (2 * np.pi * xr.DataArray(power, coords={"freq": freqs}).timescale.acw("knee", **options))

    assert knee(2) == pytest.approx(5, rel=0.02)
    assert knee(3, free_exponent=True) == pytest.approx(5, rel=0.02)
    da = xs.simulate.ou_osc(0.03, 20, 0.7, n_epochs=200, duration=4, seed=0)
    assert da.timescale.acw("knee") == pytest.approx(0.03, rel=0.1)


def test_long_epochs_give_the_true_timescale():
    da = xs.simulate.ou(0.02, n_epochs=4, duration=200, seed=0)
    assert da.timescale.acw(["acweuler", "tau", "knee"]).values == pytest.approx(0.02, rel=0.06)
    assert da.timescale.acw("tau", over=None).dims == ("epoch",)


def test_a_flat_series_is_nan():
    flat = noise(100) * 0 + 0.1
    assert flat.timescale.acw(["acw0", "auc", "tau", "knee"]).isnull().all()
    posterior = flat.timescale.fit()
    assert posterior.isnull().all()
    assert not posterior.converged


def test_the_simulators_normals_are_normal():
    values = xs.simulate.ou(1e-9, n_epochs=400, duration=10, seed=0).values
    assert scipy.stats.kstest(values.ravel(), "norm").pvalue > 0.01
    for edge in (2, 3.6, 4.2):
        low, high = scipy.stats.binom.interval(0.999, values.size, scipy.stats.norm.sf(edge))
        assert low <= (values > edge).sum() <= high
        assert low <= (values < -edge).sum() <= high
    for a, b in ((values[1:], values[:-1]), (values[:, 1:], values[:, :-1])):
        assert abs(np.mean(a * b)) < 4 / np.sqrt(values.size)


def test_the_simulators_are_exact_from_the_first_sample():
    options = {"n_epochs": 100_000, "duration": 0.2, "sampling_rate": 50, "seed": 0}
    lags = np.abs(np.subtract.outer(*[np.arange(10) / 50] * 2))
    decay = np.exp(-lags / 0.03)
    for da, covariance in (
        (xs.simulate.ou(0.03, **options), decay),
        (xs.simulate.ou_osc(0.03, 7, 0.6, **options), 0.6 * decay + 0.4 * np.cos(2 * np.pi * 7 * lags)),
        (xs.simulate.ou2(0.03, 0.2, 0.3, **options), 0.3 * decay + 0.7 * np.exp(-lags / 0.2)),
    ):
        assert_close(np.cov(da.values.T), covariance, 0.02)
    with pytest.raises(ValueError, match="tau < tau2"):
        xs.simulate.ou2(0.2, 0.1, 0.5)


def test_the_knee_allows_for_the_floor_that_gaps_add():
    da = with_gaps(xs.simulate.ou(0.1, n_epochs=100, duration=4, seed=1), 0.3)
    assert da.timescale.acw("knee") == pytest.approx(0.1, rel=0.15)
