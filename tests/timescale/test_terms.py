import warnings

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")


@pytest.fixture(params=["abc", "advi", "likelihood"])
def method(request):
    if request.param == "advi":
        pytest.importorskip("numpyro")
    return request.param


def channels(taus, **shape):
    return xr.concat([xs.simulate.ou(tau, seed=seed, **shape) for seed, tau in enumerate(taus)], "channel")


def eyes_closed(data):
    return xs.read(data / "eeg/S003R02.edf")[:, :-128].spec.segment(2.0, overlap=0)


def test_simulated_terms_have_their_covariance():
    rows = xs.simulate.ou(
        0.02, noise=0.2, rhythms=[(60, 0.03, 0.3)], n_epochs=40_000, duration=0.04, seed=0
    ).values
    lags = np.arange(40) / 1000
    expected = (
        0.5 * np.exp(-lags / 0.02)
        + 0.2 * (lags == 0)
        + 0.3 * np.exp(-lags / 0.03) * np.cos(120 * np.pi * lags)
    )
    assert_close(rows[:, 0] @ rows / len(rows), expected, 0.02)


@pytest.mark.parametrize("distribution", ["poisson", "gamma", "gaussian"])
@pytest.mark.parametrize(("mean", "extra"), [(0.05, 0.02), (1, 0.25), (200, 900)])
def test_counts_have_their_moments_although_the_rate_is_clipped(distribution, mean, extra):
    dispersion = 1 if distribution == "poisson" else 0.5
    latent, variance = xs.simulate.ou(0.001, n_epochs=1000, seed=0), dispersion * mean + extra
    counts = xs.simulate.counts(
        latent, mean, variance, distribution=distribution, dispersion=dispersion, seed=0
    )
    assert [counts.mean(), counts.var()] == pytest.approx([mean, variance], rel=0.025)


@pytest.mark.parametrize("mean", [0.3, 7, 90])
def test_counts_at_a_fixed_rate_have_their_distribution(mean):
    still = xs.from_array(np.zeros(200_000), 1)
    poisson = xs.simulate.counts(still, mean, mean * (1 + 1e-9), seed=0).values
    values = np.unique(poisson)
    assert_close(
        [np.mean(poisson <= value) for value in values], scipy.stats.poisson(mean).cdf(values), 0.004
    )
    gamma = xs.simulate.counts(still, mean, 2 * mean * (1 + 1e-9), distribution="gamma", dispersion=2, seed=0)
    assert scipy.stats.kstest(gamma, scipy.stats.gamma(mean / 2, scale=2).cdf).pvalue > 0.01


@pytest.mark.slow
def test_measurement_noise(method):
    da = xs.simulate.ou(0.05, noise=0.3 / 1.3, sampling_rate=500, seed=1)
    with pytest.warns(xs.XspectralWarning, match="noise=True"):
        assert da.timescale.fit(method=method, seed=0).p_value < 1e-4
    posterior = da.timescale.fit(noise=True, method=method, seed=0)
    assert posterior.mean("draw").values == pytest.approx([0.05, 0.3 / 1.3], rel=0.1)
    assert posterior.timescale.predict(da, seed=0).p_value > 0.02


@pytest.mark.slow
def test_a_rhythm(method):
    da = xs.simulate.ou(0.05, rhythms=[(10, 0.2, 0.3)], sampling_rate=200, seed=0)
    with pytest.warns(xs.XspectralWarning, match="rhythms=1"):
        da.timescale.fit(method=method, seed=0)
    posterior = da.timescale.fit(rhythms=1, method=method, seed=0)
    assert posterior.mean("draw").values == pytest.approx([0.05, 10, 0.2, 0.3], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["abc", "advi"])
def test_poisson_counts(method, tmp_path):
    pytest.importorskip("numpyro")
    da = xs.simulate.counts(xs.simulate.ou(0.02, seed=0), 1, 1.25, seed=0)
    with pytest.warns(xs.XspectralWarning, match="counts='poisson'"):
        da.timescale.fit(method=method, seed=0)
    xs.save(da.timescale.fit(counts="poisson", method=method, seed=0), tmp_path / "fit.nc")
    posterior = xs.read(tmp_path / "fit.nc")
    assert posterior.mean() == pytest.approx(0.02, rel=0.1)
    assert posterior.timescale.predict(da, 40, seed=0).p_value > 0.05


@pytest.mark.parametrize("summary", ["acf", "psd"])
@pytest.mark.parametrize(("freq", "weight"), [(2, 0.85), (3, 0.5), (100, 0.97)])
def test_a_sine_is_found_wherever_it_is(freq, weight, summary):
    da = xs.simulate.ou_osc(0.06, freq, weight, n_epochs=80, sampling_rate=500, seed=0)
    # Only the prior is drawn, which lies about the direct fit.
    warnings.simplefilter("ignore", xs.XspectralWarning)
    prior = da.timescale.fit("ou_osc", summary=summary, generations=1, budget=100, seed=0)
    assert prior[1].median() == pytest.approx(freq, rel=0.25)


def test_the_dispersion_of_counts():
    latent = xs.simulate.ou(0.02, n_epochs=40, duration=0.5, seed=0)
    da = xs.simulate.counts(latent, 2, 2, distribution="gamma", dispersion=0.5, seed=0)
    posterior = da.timescale.fit(counts="gamma", population=50, seed=0)
    assert posterior.mean("draw").values == pytest.approx([0.02, 0.5], rel=0.2)


def test_what_cannot_be_poisson_counts_is_named(rng):
    regular = xs.from_array(rng.random((20, 500)) < 0.3, 1000, dims=("epoch", "time"))
    for da, message in ((regular, "no more than their mean"), (regular * 0.7, "not rates")):
        with pytest.warns(xs.XspectralWarning, match=message):
            assert da.timescale.fit(counts="poisson", seed=0).isnull().all()


@pytest.mark.slow
def test_many_clean_channels_stay_quiet(method):
    posterior = channels([0.02] * 40, n_epochs=20, duration=0.4).timescale.fit(method=method, seed=0)
    assert (posterior.p_value < 0.05).mean() <= 0.15
    assert posterior.p_value.median() < 0.8


def test_a_channel_is_fitted_alike_alone_and_among_others():
    da = channels([0.02, 0.021, 0.05] * 6, n_epochs=20, duration=0.4)
    together = da.timescale.fit(seed=0)
    assert_close(da[4].timescale.fit(seed=0), together[4])
    assert_close(da[::-1].chunk(channel=5).timescale.fit(seed=0), together[::-1])
    assert abs(np.corrcoef(together[0, 0], together[3, 0])[0, 1]) < 0.15
    assert together.n_simulations.mean() < 600
    assert (together.effective_size > 40).all()
    assert set(together.stop_reason.values) == {"settled"}


@pytest.mark.parametrize("method", ["abc", "likelihood"])
@pytest.mark.parametrize("richer", [{"model": "ou2"}, {"rhythms": 1}])
def test_compare_picks_the_true_model(method, richer):
    warnings.simplefilter("ignore", xs.XspectralWarning)  # Half of the models are wrong.
    shape = {"n_epochs": 40, "duration": 0.25, "seed": 0}
    rich = (
        xs.simulate.ou2(0.002, 0.03, 0.4, **shape)
        if "model" in richer
        else xs.simulate.ou(0.02, rhythms=[(80, 0.03, 0.3)], **shape)
    )
    da = xr.concat([xs.simulate.ou(0.02, **shape), rich], "channel").assign_coords(channel=["plain", "rich"])
    options = {"method": method, "population": 40, "seed": 0}
    fits = {"plain": da.timescale.fit(**options), "rich": da.timescale.fit(**richer, **options)[::-1]}
    scores = da.timescale.compare(fits, seed=0)
    assert scores.idxmax("model").values.tolist() == ["plain", "rich"]
    assert scores.sel(channel="rich", model="plain") < -3
    assert_close(da.chunk(epoch=9).timescale.compare(fits, seed=0), scores, 1e-6)


def test_compare_refuses_fits_of_different_things():
    da = xs.simulate.ou(0.02, n_epochs=20, seed=0)

    def fit(signal=da, **options):
        return signal.timescale.fit(method="likelihood", seed=0, **options)

    for fits, message in [
        ([fit(), fit(da[:10])], "other data"),
        ([fit(), fit(freq_range=(1, 499))], "Only some"),
        ([fit(freq_range=(1, 99)), fit(freq_range=(1, 499))], "different frequencies"),
        ([fit()], "at least two"),
        ([fit(), da], "result of .timescale.fit"),
    ]:
        with pytest.raises(ValueError, match=message):
            da.timescale.compare(dict(enumerate(fits)))
    assert da.timescale.compare({"a": fit(), "b": da.timescale.fit(seed=0)}, seed=0).min() > -3


@pytest.mark.slow
def test_the_published_spike_counts(data):
    da = xs.read(data / "abctau/poisson_tau5_80.npy", 1000, dims=("epoch", "time"))
    pytest.importorskip("numpyro")
    posterior = da.timescale.fit("ou2", counts="poisson", method="advi", seed=0)
    assert posterior.mean("draw").values == pytest.approx([0.005, 0.08, 0.4], rel=0.2)


@pytest.mark.slow
def test_the_alpha_rhythm_of_real_eeg(data):
    warnings.simplefilter("ignore", xs.XspectralWarning)
    epochs = eyes_closed(data)
    assert_close(
        epochs.sel(channel=["Cz..", "O1.."]).timescale.fit("ou_osc", seed=0)[:, 1].median("draw"), 10.5, 0.04
    )
    options = {"method": "likelihood", "noise": True, "rhythms": 2, "freq_range": (1.5, 40), "seed": 0}
    posterior = epochs[:, ::2].timescale.fit(**options)
    back = posterior.sel(channel=["O1..", "O2.."], parameter=["rhythm1_freq", "rhythm2_freq"])
    assert (abs(back.mean("draw") - 10.5).min("parameter") < 0.5).all()
    assert (posterior.p_value > 0.01).mean() >= 0.5
