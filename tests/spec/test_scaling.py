import numpy as np
import pytest

import xspectral as xs
from tests.helpers import assert_close, noise

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")


@pytest.fixture
def power():
    return noise(20, 2, 200, start=-0.5, units="V").spec.morlet([10, 20], 3).spec.psd()


@pytest.mark.parametrize(
    ("mode", "theirs", "factor", "unit"),
    [
        ("subtract", "mean", 1, "V^2/Hz"),
        ("db", "logratio", 10, "dB"),
        ("ratio", "ratio", 1, "1"),
        ("percent", "percent", 100, "%"),
        ("zscore", "zscore", 1, "1"),
    ],
)
def test_baselines_equal_mnes(power, mode, theirs, factor, unit):
    expected = pytest.importorskip("mne.baseline").rescale(
        power.values, power.time.values, (-0.3, -0.005), theirs, verbose="error"
    )
    result = power.spec.baseline((-0.3, 0), mode)
    assert_close(result, factor * expected)
    assert result.units == unit


def test_twice_the_amplitude_is_six_decibels():
    times = np.arange(-200, 200) / 100
    sine = xs.from_array(
        [np.sin(2 * np.pi * 20 * times) * np.where(times < 0, 1, 2)], 100, start=-2, units="V"
    )
    power = sine.spec.morlet([20]).spec.psd(over=None)
    in_db = power.spec.decibels()
    assert in_db.units == "dB re 1 V^2/Hz"
    for result in (power.spec.baseline((-1.5, -0.5), "db"), in_db.spec.baseline((-1.5, -0.5))):
        assert (result.sel(time=1).item(), result.units) == (pytest.approx(6.0206, abs=1e-3), "dB")
    with pytest.raises(ValueError, match="decibels already"):
        in_db.spec.baseline((-1.5, -0.5), "db")


def test_marked_samples_are_no_part_of_the_baseline():
    da = xs.from_array([1.0, 99, 3, 7], 1).events.mark([(1, 2)])
    assert_close(da.spec.baseline((0, 3)), [-1, np.nan, 1, 5])
    assert da.spec.baseline((1, 2)).isnull().all()


def test_what_has_no_ratio():
    with pytest.warns(xs.XspectralWarning, match="below 0"):
        assert_close(xs.from_array([-1.0, 0, 10], 1).spec.decibels(), [np.nan, np.nan, 10])
    assert xs.from_array([0.1, 0.1, 0.1, 5], 1).spec.baseline((0, 3), "zscore").isnull().all()
    with pytest.raises(ValueError, match="holds none of the times"):
        noise(100).spec.baseline((-1, 0))


def test_the_colours_of_decibels_span_the_values(power):
    in_db = power[0].spec.decibels()
    assert in_db.spec.plot().axes[0].collections[0].get_clim() == (in_db.min(), in_db.max())
    low, high = in_db.spec.baseline((-0.5, 0)).spec.plot().axes[0].collections[0].get_clim()
    assert low == -high


def test_a_baseline_that_lies_mostly_outside_warns():
    epochs = noise(3, 2, 100, start=-0.1)
    with pytest.warns(xs.XspectralWarning, match="Only 0.1 s of window"):
        in_milliseconds = epochs.spec.baseline((-100, 0))
    assert_close(in_milliseconds, epochs.spec.baseline((-0.1, 0)))
