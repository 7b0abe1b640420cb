import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import noise
from xspectral.core.time.axis import time_axis
from xspectral.core.time.stamps import sampling_rate

RATES = st.sampled_from([0.5, 30, 100, 128, 250, 256, 500, 512, 600, 1000, 1017.25])


@given(RATES, st.integers(2, 5000), st.sampled_from([0, -0.5, 3600.123]))
def test_exact_stamps_give_the_exact_rate(rate, size, start):
    assert sampling_rate(start + np.arange(size) / rate) == rate


@given(RATES, st.integers(1000, 20_000), st.sampled_from(["float32", "decimals", "ms"]))
def test_rounded_stamps_give_the_rate_and_show_a_hole(rate, size, kind):
    def rounded(seconds):
        if kind == "ms":
            return np.floor(seconds * 1000 + 1e-6).astype(int).astype("m8[ms]")
        return seconds.astype(np.float32) if kind == "float32" else seconds.round(3)

    seconds = np.arange(size) / rate
    assert sampling_rate(rounded(seconds)) == pytest.approx(rate, rel=1e-4)
    with pytest.raises(ValueError, match="gap"):
        sampling_rate(rounded(np.delete(seconds, [400, 401, 402])))


@pytest.mark.parametrize("rate", [100, 250, 1000])
def test_one_lost_or_repeated_sample_is_found(rate):
    seconds = (np.arange(3000) / rate).round(3)
    with pytest.raises(ValueError, match=r"gap.*samples 1499 and 1500"):
        sampling_rate(np.delete(seconds, 1500))
    with pytest.raises(ValueError, match="repeats"):
        sampling_rate(np.insert(seconds, 1500, seconds[1500]))


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        ([0, 1, 2, 1.5, 4], "backwards.*samples 2 and 3"),
        ([0, 1, np.nan, 3], "missing at sample 2"),
        ([1, 1, 1], "stands still"),
        ([0], "at least two"),
        (np.r_[np.arange(500), 500 + 1.01 * np.arange(500)], "unevenly"),
    ],
)
def test_broken_stamps(stamps, message):
    with pytest.raises(ValueError, match=message):
        sampling_rate(np.array(stamps, float))


def test_slicing_leaves_no_stale_rate():
    assert time_axis(noise(100).assign_attrs(sampling_rate=100)[::4]).rate == 25


def test_other_units_are_refused():
    da = noise(100)
    da.time.attrs["units"] = "ms"
    with pytest.raises(ValueError, match="'ms'"):
        time_axis(da)
