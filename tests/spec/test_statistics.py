import tracemalloc

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, noise


def test_each_surrogate_keeps_what_it_should():
    da = noise(8, 1, 50).isel(channel=[0, 0]).assign_coords(channel=["a", "b"])
    for method in ("phase", "shuffle", "shift"):
        draws = da.spec.surrogates(2, method, seed=0)
        assert draws.chunks is not None
        assert not np.allclose(draws[0, :, 0], draws[0, :, 1])
        assert not np.allclose(draws[0], draws[1])
        assert_close(draws.spec.fft("boxcar").spec.psd()[1], da.spec.fft("boxcar").spec.psd())
        assert_close(da.spec.surrogates(5, method, seed=0)[:2], draws)
    assert_close(da.spec.surrogates(1, "shuffle").spec.bispectrum()[0], da.spec.bispectrum())
    unseeded = da.spec.surrogates(2)
    assert_close(da.spec.surrogates(2, seed=unseeded.attrs["seed"]), unseeded)


def test_the_bootstrap_keeps_channels_together_and_gives_the_standard_error():
    da = noise(50, 2, 4)
    draws = da.spec.bootstrap(600, seed=0).compute()
    assert {row.tobytes() for row in draws.values[0]} < {row.tobytes() for row in da.values}
    assert_close(draws.mean("epoch").std("draw"), da.std("epoch") / np.sqrt(50), 0.1)


@pytest.mark.parametrize("method", ["phase", "shuffle", "shift"])
@pytest.mark.parametrize(
    "measure",
    [lambda s: s.coherence().sel(freq=25), lambda s: s.pac(freq1=(12.5, 12.5), freq2=(25, 25))],
    ids=["coherence", "pac"],
)
def test_a_true_null_is_rejected_at_the_nominal_rate(measure, method):
    runs = noise(400, 12, 2, 16, dims=("run", "epoch", "channel", "time"))
    null = measure(runs.spec.surrogates(19, method, seed=1).spec)
    p = measure(runs.spec).spec.pvalue(null).sel(source="ch0", target="ch1").compute()
    for level in (0.05, 0.5):
        low, high = scipy.stats.binom.interval(0.999, 400, level)
        assert low <= (p <= level).sum() <= high


def test_the_max_correction_controls_the_family_and_keeps_its_power():
    runs = noise(300, 20, 3, 16, dims=("run", "epoch", "channel", "time"))

    def corrected(da):
        return da.spec.coherence().spec.pvalue(
            da.spec.surrogates(19, "shuffle", seed=0).spec.coherence(), "max"
        )

    low, high = scipy.stats.binom.interval(0.999, 300, 0.05)
    assert low <= (corrected(runs) <= 0.05).any(["source", "target", "freq"]).sum() <= high
    coupled = corrected(xs.simulate.delayed_pair(seed=0)).compute()
    assert (coupled.sel(source="x", target="y") == 0.05).all()
    assert (coupled.sel(source="x", target="x") == 1).all()


def test_counts_and_corrections():
    observed = xr.DataArray([5.0, 2.0, -4.0, np.nan], dims="freq")
    null = xr.DataArray([[1.0, 2, 0, 0], [2, 1, 3, 0], [3, 0, 1, 0]], dims=("draw", "freq"))
    assert_close(observed.spec.pvalue(null), [0.25, 0.5, 1, np.nan])
    assert_close(observed.spec.pvalue(null, tail="less"), [1, 1, 0.25, np.nan])
    assert_close(observed.spec.pvalue(null, tail="two-sided"), [0.5, 1, 0.5, np.nan])
    assert_close(observed.spec.pvalue(null, "max"), [0.25, 1, 1, np.nan])
    assert_close(observed.spec.pvalue(null, "fdr"), [0.75, 0.75, 1, np.nan])


def test_a_mismatched_null_is_refused():
    da = noise(6, 2, 32)
    null = da.spec.surrogates(3).spec.coherence()
    with pytest.raises(ValueError, match="'kind'"):
        da.spec.coherence("lagged").spec.pvalue(null)
    with pytest.raises(ValueError, match="sizes"):
        da.spec.coherence()[..., :4].spec.pvalue(null)
    with pytest.raises(ValueError, match="'draw'"):
        da.spec.coherence().spec.pvalue(da.spec.coherence())
    with pytest.raises(TypeError, match="abs"):
        da.spec.coherency().spec.pvalue(null)


def test_the_draws_are_never_all_in_memory():
    da = noise(100, 4, 1000)
    p = da.spec.coherence().spec.pvalue(da.spec.surrogates(100, "shuffle", seed=0).spec.coherence(), "max")
    tracemalloc.start()
    p.compute(scheduler="sync")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * da.nbytes


def test_what_would_invalidate_the_draws_is_caught():
    da = noise(6, 2, 32)
    with pytest.raises(ValueError, match="wrong ones"):
        da.spec.bootstrap(3).spec.coherence(weights=np.arange(6))
    with pytest.raises(ValueError, match="'name'"):
        da.spec.coherence().spec.pvalue(da.spec.surrogates(3).spec.comodulation())
    with pytest.warns(UserWarning, match="overlap by more than half"):
        noise(2, 500).spec.segment(1, overlap=0.9).spec.surrogates(3)
    stored = da.spec.csd(over=None).spec.bootstrap(3, seed=0).mean("epoch").spec.coherence()
    assert_close(stored, da.spec.bootstrap(3, seed=0).spec.coherence())
