import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import xspectral as xs
from tests.helpers import assert_close, noise

MEASURES = ["gc", "te", "dcs", "rdcs"]
FORWARD, BACKWARD = {"source": "ch0", "target": "ch1"}, {"source": "ch1", "target": "ch0"}
VAR2 = np.array([[[0.9, 0], [0.5, 0.4]], [[-0.6, 0], [-0.3, -0.5]]])


def run_var(weights, n_epochs, n_times, drive=0.0, seed=0):
    """``weights`` is (lag, target, source); ``drive`` is added to the first channel's innovations."""
    order, n_channels = weights.shape[:2]
    values = np.random.default_rng(seed).standard_normal((50 + n_times, n_epochs, n_channels))
    values[50:, :, 0] += drive
    for t in range(order, len(values)):
        values[t] += sum(values[t - lag - 1] @ weights[lag].T for lag in range(order))
    return xs.from_array(values[50:].transpose(1, 2, 0), 100)


def test_the_textbook_pair():
    result = (
        run_var(np.array([[[0, 0], [0.8, 0]]]), 4000, 30).events.causality(MEASURES, order=1).mean("time")
    )
    assert result.sel(FORWARD).values == pytest.approx([0.495, 0.247, 0.247, 0.247], abs=0.01)
    assert (result.sel(BACKWARD) < 0.002).all()
    assert result.sel(source="ch0", target="ch0").isnull().all()


@pytest.mark.parametrize("stationary", [False, True])
def test_convergence_to_analytic_values(stationary):
    companion = np.block([[*VAR2, np.zeros((2, 2))], [np.eye(4), np.zeros((4, 2))]])
    covariance = scipy.linalg.solve_discrete_lyapunov(companion, np.diag([1.0, 1, 0, 0, 0, 0]))
    own, other, b = [3, 5], [2, 4], VAR2[:, 1, 0]
    gc = np.log(
        covariance[1, 1]
        - covariance[1, own] @ np.linalg.solve(covariance[np.ix_(own, own)], covariance[own, 1])
    )
    dcs = np.log1p(b @ covariance[np.ix_(other, other)] @ b) / 2
    result = run_var(VAR2, 8000, 30).events.causality(MEASURES, order=2, stationary=stationary)
    assert result.sel(FORWARD).mean("time").values == pytest.approx([gc, gc / 2, dcs, dcs], rel=0.02)


def test_rdcs_is_the_divergence_that_it_stands_for(rng):
    """The target's true conditional, against its conditional with the source's past drawn from the baseline."""
    weights = np.array([[[0.5, 0], [0.6, 0.3]], [[-0.2, 0], [-0.4, 0]], [[0.1, 0], [0.5, -0.2]]])
    event = (np.arange(40) >= 28)[:, None] * (
        2 * np.sin(np.arange(40))[:, None] + rng.standard_normal((40, 40_000))
    )
    da = run_var(weights, 40_000, 40, drive=event)
    x, b = da.values[:, 0], weights[:, 1, 0]
    for t in (15, 31, 36):
        residual = rng.standard_normal(len(x))
        actual, intervened = (x[:, now - 3 : now][:, ::-1] @ b for now in (t, 8))
        mixture = scipy.stats.norm.pdf((actual + residual)[:8000, None] - intervened[None, -2000:]).mean(
            axis=1
        )
        # A mixture of samples has thin tails, so it only vouches for the normal form used below.
        normal = scipy.stats.norm(intervened.mean(), np.sqrt(1 + intervened.var()))
        assert np.median(mixture / normal.pdf((actual + residual)[:8000])) == pytest.approx(1, abs=0.05)
        divergence = np.mean(scipy.stats.norm.logpdf(residual) - normal.logpdf(actual + residual))
        assert da.events.causality("rdcs", order=3).sel(FORWARD)[t - 3] == pytest.approx(divergence, rel=0.05)


def test_rdcs_rises_in_the_true_direction_only():
    da = xs.simulate.transient_events(400, seed=0)
    rdcs = da.events.snapshots(da.time[da.is_event], order=2).events.causality("rdcs")
    forward, backward = rdcs.sel(source="x", target="y"), rdcs.sel(source="y", target="x")
    assert forward.max() > 10 * forward.sel(time=slice(None, -0.1)).mean()
    assert abs(forward.idxmax("time")) < 0.03
    assert backward.max() < 0.1 * forward.max()


def test_conditioning_removes_an_indirect_link():
    da = run_var(np.array([[[0, 0, 0], [0.9, 0, 0], [0, 0.9, 0]]]), 3000, 12)
    for options in ({}, {"source": "ch0", "target": ["ch1", "ch2"]}):
        pairwise, joint = (
            da.events.causality(MEASURES, order=2, conditional=flag, **options).sel(source="ch0").mean("time")
            for flag in (False, True)
        )
        assert (pairwise.sel(target="ch2") > 0.1).all()
        assert (joint.sel(target="ch2") < 0.005).all()
        assert (joint.sel(target="ch1") > 0.2).all()


@given(st.integers(1, 3), st.integers(2, 4), st.booleans(), st.sampled_from([0, 1e5]))
def test_fits_equal_statsmodels(order, n_channels, stationary, offset):
    sm = pytest.importorskip("statsmodels.api")
    cut = noise(n_channels, 1500, seed=order).events.snapshots(
        np.arange(1, 14, 0.3), window=(0, 0.03), order=order
    )
    values = cut.transpose("time", "epoch", "channel", "lag").values
    values = values.reshape(-1, *values.shape[2:]) if stationary else values[1]
    past = sm.add_constant(values[..., 1:].reshape(len(values), -1))
    fits = [sm.OLS(values[:, target, 0], past).fit() for target in range(n_channels)]
    shifted = (cut + offset).chunk(epoch=10)
    model = shifted.events.fit_var(stationary=stationary).compute()[1]
    assert_close(
        model, np.array([fit.params[1:].reshape(n_channels, order) for fit in fits]).swapaxes(0, 1), 1e-8
    )
    assert_close(model.noise_cov, np.cov([fit.resid for fit in fits], bias=True), 1e-8)
    assert_close(model.intercept, [fit.params[0] + offset * (1 - fit.params[1:].sum()) for fit in fits], 1e-8)
    without = sm.OLS(values[:, 1, 0], np.delete(past, np.arange(1, order + 1), axis=1)).fit()
    gc = shifted.events.causality("gc", conditional=True, stationary=stationary).sel(FORWARD)[1]
    assert_close(gc, np.log(without.ssr / fits[1].ssr), 1e-6)


@pytest.mark.parametrize("diagonal", [False, True])
def test_te_and_dcs_equal_trancit(monkeypatch, tmp_path, diagonal):
    monkeypatch.chdir(tmp_path)  # Importing it starts a log file in the working folder.
    pytest.importorskip("trancit")
    from trancit.causality.rdcs import time_varying_causality
    from trancit.utils.core import compute_event_statistics

    cut = xs.simulate.transient_events(80, seed=1).events.snapshots(order=3)
    stacked = cut.transpose("lag", "channel", "time", "epoch").values.reshape(8, cut.sizes["time"], -1)
    options = {"ref_time": 10, "estim_mode": "OLS", "morder": 3, "diag_flag": diagonal, "old_version": False}
    theirs = time_varying_causality(stacked, compute_event_statistics(stacked, 3), options)
    ours = cut.events.causality(["te", "dcs"], diagonal=diagonal, pairs=[("x", "y"), ("y", "x")])
    assert_close(ours, [theirs["TE"].T, theirs["DCS"].T], 1e-9)


@pytest.mark.parametrize("penalty", ["hessian", "trials", "samples", "stationary"])
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_bic_finds_the_order(penalty, scale):
    da = run_var(VAR2, 200, 40) * scale
    assert da.events.bic(8, penalty=penalty).idxmin("order") == 2
    assert da.events.causality(order="bic", stationary=penalty == "stationary").order == 2


def test_bic_equals_the_formula():
    da = run_var(VAR2, 60, 8)
    values, likelihood, curvature = da.values, 0, 0
    for t in range(3, 8):
        past = values[:, :, t - 2 : t].reshape(60, 4)
        design = np.c_[np.ones(60), past]
        residual = values[:, :, t] - design @ np.linalg.lstsq(design, values[:, :, t])[0]
        covariance = np.cov(residual.T, bias=True)
        likelihood += scipy.stats.multivariate_normal(cov=covariance).logpdf(residual).sum()
        curvature += (
            2 * np.linalg.slogdet(np.cov(past.T, bias=True))[1] - 4 * np.log(np.diag(covariance)).sum()
        )
    penalties = {
        "trials": 20 * np.log(60),
        "samples": 20 * np.log(300),
        "hessian": 20 * np.log(60) + curvature / 2,
    }
    for name, penalty in penalties.items():
        assert da.events.bic(3, penalty=name).sel(order=2) == pytest.approx(penalty - likelihood)


def test_singular_models_give_no_number():
    da = run_var(VAR2, 100, 12)
    with pytest.raises(ValueError, match="at least 10 epochs, and there are 5"):
        da[:5].events.causality(order=4)
    twice = da.isel(channel=[0, 0]).assign_coords(channel=["a", "b"]) * np.array([[1], [0.3]])
    referenced = noise(100, 4, 12) - noise(100, 4, 12).mean("channel")
    for singular in (twice, referenced, referenced.astype(np.float32)):
        assert singular.events.causality(MEASURES, order=2, conditional=True).isnull().all()
        assert singular.events.fit_var(2).isnull().all()
        assert singular.events.bic(2).isnull().all()
    assert twice.events.causality(MEASURES, order=2).isnull().all()


@pytest.mark.parametrize("lag_step", [1, 3])
def test_the_bootstrap_follows_the_fitted_model(lag_step):
    da = xs.simulate.transient_events(600, seed=0)
    cut = da.events.snapshots(da.time[da.is_event], window=(-0.05, 0.05), order=2, lag_step=lag_step)
    draws = cut.events.bootstrap(30, seed=0)
    assert draws.chunks is not None
    assert_close(draws.mean(["draw", "epoch"]), cut.mean("epoch"), 0.02)
    assert_close(draws.events.fit_var().mean("draw"), cut.events.fit_var(), 0.04)


def test_the_bootstrap_spread_is_the_sampling_spread():
    estimates = [
        run_var(VAR2, 150, 6, seed=seed).events.causality(order=2).sel(FORWARD) for seed in range(100)
    ]
    draws = run_var(VAR2, 150, 6).events.bootstrap(100, order=2, seed=0).events.causality().sel(FORWARD)
    assert draws.std("draw").mean().compute() == pytest.approx(np.std(estimates, axis=0).mean(), rel=0.2)


def test_real_recordings(data):
    beta = xs.read(data / "lfp/m1_beta.npy", 1000)
    bursts = abs(beta.spec.bandpass(13, 30).spec.hilbert()).events.detect(1)
    cut = beta.events.snapshots(bursts)
    assert cut.sizes["epoch"] >= 5
    assert cut.var() > 1.5 * beta.var()
    lfp = xs.from_array(
        [np.load(data / f"lfp/{name}.npy") for name in ("ca1", "ec3")], 1250, channels=["ca1", "ec3"]
    )
    gamma = lfp.spec.bandpass(30, 80).events.detect(2.5)
    result = lfp.events.snapshots(gamma, order=4).events.causality(
        MEASURES, pairs=[("ca1", "ec3"), ("ec3", "ca1")]
    )
    assert (result >= 0).all()


def test_bic_finds_a_late_link_among_many_channels():
    da = noise(100, 8, 40)
    da[:, 1, 3:] += 0.9 * da.values[:, 0, :-3]
    assert (da - da.mean("channel")).events.causality("gc", order="bic").order == 3


def test_a_channel_left_out_of_the_joint_model_warns():
    da = noise(30, 3, 10)
    da[:, 1, 0] = np.nan
    with pytest.warns(UserWarning, match=r"positions \[1\].*left out"):
        da.events.causality(order=1, conditional=True)
