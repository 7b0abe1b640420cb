"""Measures that a user writes."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, no_compute, noise


def lagged_coherence(da, **options):
    return da.spec.measure(
        lambda x, y: (x * y.conj(), abs(x) ** 2, abs(y) ** 2),
        lambda xy, xx, yy: xy.imag**2 / (xx * yy - xy.real**2),
        pairwise=True,
        **options,
    )


def pli(da, **options):
    return da.spec.measure(lambda x, y: np.sign((x * y.conj()).imag), abs, pairwise=True, **options)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("own", "built_in"),
    [(lagged_coherence, lambda da: da.spec.coherence("lagged")), (pli, lambda da: da.spec.phase_sync("pli"))],
)
def test_a_measure_of_pairs_equals_the_built_in_one(own, built_in, lazy):
    da = noise(30, 3, 65)
    da[[1, 2], 0] = da[[2, 9], 1] = da[17] = np.nan
    with pytest.warns(xs.XspectralWarning, match="of 30 epochs"):
        expected = built_in(da)
    with pytest.warns(xs.XspectralWarning, match="of 30 epochs"):
        with no_compute():
            result = own(da.chunk(epoch=7) if lazy else da)
        assert (result.chunks is not None) == lazy
        result = result.compute()
    distinct = expected.source != expected.target
    assert_close(result.where(distinct), expected.where(distinct))


@pytest.mark.filterwarnings("ignore:.*entries average")
def test_a_term_that_hides_nan_still_passes_over_absent_epochs():
    da = noise(20, 2, 64)

    def share(epochs):
        return epochs.spec.measure(lambda x: abs(x) > 3)

    assert_close(share(da.reindex(epoch=np.arange(40))), share(da))


def test_it_takes_surrogates():
    da = xs.simulate.delayed_pair(seed=0)
    null = pli(da.spec.surrogates(19, "shuffle", seed=0), name="pli")
    assert pli(da, name="pli").spec.pvalue(null).sel(source="x", target="y", freq=5) == 0.05


def test_a_complex_result_stays_complex():
    da = noise(10, 2, 64)
    assert_close(da.spec.measure(lambda x: x), da.spec.fft().mean("epoch"))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([np.mean], {}, "one number for each coefficient"),
        ([lambda x: (x, x)], {}, "Give finish="),
        ([abs, np.mean], {}, "finish must return"),
        (["abs(x)"], {}, "must be functions"),
        ([abs], {"source": "ch0"}, "pairwise=True"),
    ],
)
def test_mistakes_are_named_at_the_call(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message), no_compute():
        noise(4, 2, 32).chunk(epoch=2).spec.measure(*arguments, **options)


def test_a_stage_in_a_script():
    script = (
        "import xspectral as xs\n"
        "from xspectral.core.metadata import stage\n"
        "@stage\n"
        "def twice(da, /, factor=2): return factor * da\n"
        "print(twice(xs.from_array([1.0, 2.0], 1)).history)"
    )
    assert "twice(factor=2)" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_the_inner_interface_that_was_documented():
    from xspectral.core.reduction import Tile
    from xspectral.spec.coefficients import coefficients_of

    def sums(block):
        power = np.abs(block) ** 2
        return power.sum(axis=1), (power**2).sum(axis=1)

    da = noise(40, 2, 64)
    tile = Tile(sums, lambda totals, n: n * totals[1] / totals[0] ** 2, shape=(1,), sum_bytes=16)
    coefficients = coefficients_of(da, "epoch").require_average("Kurtosis")
    result = coefficients.reduce([tile], [], ["value"], ("kurtosis", "spectral kurtosis", "1"))
    expected = da.spec.measure(lambda x: (abs(x) ** 4, abs(x) ** 2), lambda fourth, power: fourth / power**2)
    xr.testing.assert_allclose(result.squeeze("value"), expected)
