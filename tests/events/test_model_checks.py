import numpy as np
import pytest

import xspectral as xs
from tests.helpers import assert_close, no_compute

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")
MODEL = np.array([[[1.2, 0], [0.5, 0.9]], [[-0.6, 0], [0, -0.5]]])


@pytest.fixture(scope="module")
def long():
    return xs.simulate.var(MODEL, n_epochs=1, duration=1e3, sampling_rate=1e3, channels=["x", "y"], seed=0)[0]


@pytest.fixture(scope="module")
def pooled(long):
    return long.events.snapshots(
        long.events.detect(2, channel="y", align="pooled"), window=(-0.03, 0.031), order=2
    )


def error(fit):
    return abs(fit.transpose("time", "lag", "target", "source") - MODEL).max()


def test_desnap_removes_the_bias_of_selection(pooled):
    assert error(pooled.events.fit_var()) > 0.4
    assert error(pooled.events.fit_var(desnap=True)) < 0.05
    assert error(pooled.events.fit_var(desnap=True, stationary=True)) < 0.02
    assert abs(pooled.events.fit_var(desnap=True).intercept).max() < 0.3


@pytest.mark.parametrize("options", [{}, {"conditional": True}, {"stationary": True}])
def test_desnap_leaves_a_steady_causality(pooled, long, options):
    true = long.events.causality("dcs", order=2, stationary=True)[0, 1, 0].item()
    result = pooled.events.causality(["dcs", "rdcs"], desnap=True, **options)
    assert abs(result[:, 0, 1] - true).max() < 0.15 * true
    assert result[:, 1, 0].max() < 0.01
    with no_compute():
        lazy = (pooled * 1e-6).chunk(epoch=5000).events.causality(["dcs", "rdcs"], desnap=True, **options)
    assert_close(lazy, result, 1e-7)


def test_desnap_says_where_it_does_not_hold(long, rng):
    with pytest.warns(xs.XspectralWarning, match="align='pooled'"):
        peaks = long.events.snapshots(
            long.events.detect(2, channel="y", min_distance=0.01), window=(-0.03, 0.031), order=2
        )
        assert error(peaks.events.fit_var(desnap=True)) < error(peaks.events.fit_var()) / 2
    unselected = long.events.snapshots(np.arange(1, 999, 0.2), window=(-0.03, 0.031), order=2)
    with pytest.raises(ValueError, match="amplitude"):
        unselected.events.fit_var(desnap=True)
    gain = rng.uniform(1, 5, unselected.sizes["epoch"])
    bursts = unselected + 5 * np.exp(
        -((unselected.time - unselected.lag) ** 2) / 1e-4
    ) * unselected.epoch.copy(data=gain)
    with pytest.warns(xs.XspectralWarning, match="does not shrink"):
        assert bursts.assign_coords(amplitude=("epoch", gain)).events.fit_var(desnap=True).isnull().all()


def test_the_checks_of_a_known_model(long):
    epochs = long[:, :200_000].events.snapshots(np.arange(1, 199, 0.2), window=(0, 0.05), order=2)
    for da, options, count in (
        (long, {"stationary": True}, 1e6),
        (epochs, {}, 990),
        (epochs[..., 0], {}, 990),
    ):
        radius, p_value, per_coefficient = da.events.check_var(2, **options).values
        assert [radius, per_coefficient] == pytest.approx([0.6**0.5, count / 5], rel=0.02)
        assert p_value > 0.01 > 1e-9 > da.events.check_var(1, **options).sel(stat="p_value")


def test_the_p_value_is_uniform_with_few_epochs():
    sets = xs.simulate.var(MODEL, n_epochs=300 * 25, duration=0.2, seed=0).values.reshape(300, 25, 2, -1)
    p_values = xs.from_array(sets, 200, dims=("set", "epoch", "channel", "time")).events.check_var(2)[:, 1]
    assert np.quantile(p_values, [0.1, 0.5, 0.9]) == pytest.approx([0.1, 0.5, 0.9], abs=0.07)


def test_a_simulation_is_stationary_and_takes_a_fit():
    noise = [[1, 0.5], [0.5, 2]]
    da = xs.simulate.var(MODEL, noise_cov=noise, n_epochs=20_000, duration=0.1, channels=["x", "y"], seed=0)
    assert_close(da.var("epoch").isel(time=0), da.var("epoch").isel(time=-1), 0.04)
    fit = da.events.fit_var(2, stationary=True)
    assert error(fit) < 0.01
    again = xs.simulate.var(fit.isel(time=0), n_epochs=500, seed=1).events.fit_var(2, stationary=True)
    assert_close(again.noise_cov.sel(source=["x", "y"])[0], noise, 0.02)
    for options, message in (
        ({"coefficients": [[1.01]]}, "not stable"),
        ({"coefficients": MODEL, "noise_cov": [[1, 2], [2, 1]]}, "covariance"),
    ):
        with pytest.raises(ValueError, match=message):
            xs.simulate.var(**options)


def test_desnap_follows_resampled_epochs(pooled):
    draws = pooled.drop_vars("onset").spec.bootstrap(2, seed=0)
    assert (
        abs(draws.events.fit_var(desnap=True).transpose(..., "lag", "target", "source") - MODEL).max() < 0.1
    )


def test_a_fit_gives_its_rate_and_its_labels_to_a_simulation(long):
    fit = long.events.fit_var(2, stationary=True).isel(time=0)
    assert_close(
        xs.simulate.var(fit.sel(source=["y", "x"]), seed=0), xs.simulate.var(fit, sampling_rate=1e3, seed=0)
    )
