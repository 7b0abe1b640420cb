import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, no_compute, noise

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")


def sampled(times, function=lambda t: np.sin(2 * np.pi * t)):
    return xr.DataArray(function(times), coords={"time": times})


def test_an_even_signal_stays_as_it_is():
    da = noise(2, 500, start=3)
    assert_close(da.sync.regrid(), da, 0)
    assert_close(da.sync.regrid().time, da.time)


@pytest.mark.parametrize(
    "stamps",
    [lambda t, rng: t + rng.normal(0, 0.005, len(t)), lambda t, rng: np.ceil(t / 0.048) * 0.048 - 0.024],
    ids=["jitter that runs back", "packets"],
)
def test_a_steady_device_keeps_its_values(stamps, rng):
    da = noise(2, 10_000, rate=250)
    result = da.assign_coords(time=stamps(da.time.values, rng)).sync.regrid()
    assert_close(result, da, 0)
    assert abs(result.time.values - da.time.values).max() < 0.003
    assert result.spec.fft().sampling_rate == pytest.approx(250, rel=1e-4)


@pytest.mark.parametrize("chunks", [None, 700])
def test_true_times_are_interpolated(rng, chunks):
    times = np.cumsum(rng.uniform(0.002, 0.018, 5000))
    da = sampled(np.sort(np.r_[times, times[::500]]))
    with no_compute():
        result = (da.chunk(chunks) if chunks else da).sync.regrid(100)
    assert_close(result, np.sin(2 * np.pi * result.time), 2e-3)
    assert_close(result, np.interp(result.time, da.time, da))


@pytest.mark.parametrize("lost", [[400], np.arange(9, 990, 10)])
def test_lost_samples_are_filled_and_a_long_gap_is_a_join(lost):
    times = np.delete(np.r_[np.arange(1000), np.arange(1500, 2000) + 0.3] / 100, lost)
    da = sampled(times)
    with pytest.raises(ValueError, match=r"sync\.regrid\(\)"):
        da.spec.psd()
    result = da.sync.regrid()
    assert np.bincount(result.stretch).tolist() == [1000, 500]
    assert_close(result.time, np.r_[np.arange(1000), np.arange(1500, 2000) + 0.3] / 100)
    assert_close(result, np.sin(2 * np.pi * result.time), 2e-3)
    assert result.spec.psd().idxmax("freq") == 1
    assert "stretch" not in da.sync.regrid(max_gap=6).coords


def test_a_lower_rate_does_not_alias_and_codes_stay_codes():
    da = sampled(np.arange(5000) / 500, lambda t: np.sin(2 * np.pi * 90 * t))
    assert abs(da.sync.regrid(100)[20:-20]).max() < 0.01
    codes = (noise(1, 500) > 1).assign_coords(channel_type=("channel", ["stim"])) * 7
    assert np.unique(codes.sync.regrid(130)).tolist() == [0, 7]


def test_lost_packets_among_jittered_stamps_warn(rng):
    times = np.delete(np.arange(10_000) / 250, np.s_[5000:5008])
    da = sampled(times).assign_coords(time=times + rng.normal(0, 0.002, len(times)))
    with pytest.warns(xs.XspectralWarning, match="samples are lost"):
        result = da.sync.regrid(max_gap=1)
    assert np.median(abs(result - np.sin(2 * np.pi * result.time))) < 0.01


def test_what_cannot_be_put_on_a_grid():
    for times, message in (
        ([0, 1, 2, 3, -99, -98.0], "clock is reset"),
        ([0, np.nan, 2], "missing"),
        ([1.0, 1], "never rises"),
    ):
        with pytest.raises(ValueError, match=message):
            sampled(np.array(times)).sync.regrid()


def test_real_headsets(data):
    muse = xs.read(data / "lab/text/muse_oddball.csv", time_column="timestamps")[:4]
    even = muse.sync.regrid()
    assert_close(even, muse, 0)
    assert even.spec.fft().sampling_rate == pytest.approx(256, abs=0.05)
    assert abs(even.time.values - muse.time.values).max() < 0.03
    before, after = (da.spec.psd().sel(freq=60, method="nearest") for da in (even, even.spec.notch(60)))
    assert before.max() > 5
    assert after.max() < 0.02

    table = pd.read_csv(data / "lab/text/openbci.txt", comment="%", skipinitialspace=True)
    openbci = xr.DataArray(
        table["EXG Channel 0"].values, coords={"time": table["Timestamp"].values.astype("M8[ms]")}
    )
    assert_close(openbci.sync.regrid(), openbci.values, 0)
    assert openbci.sync.regrid().spec.fft().sampling_rate == pytest.approx(250, abs=0.5)


def in_packets(times, size):
    return np.repeat(times[size - 1 :: size], size) + np.tile(np.arange(size) * 1e-5, len(times) // size)


@pytest.mark.parametrize(
    ("rate", "stamps"),
    [
        (250, lambda t, rng: in_packets(t, 10)),
        (250, lambda t, rng: in_packets(t, 100)),
        (800, lambda t, rng: t.round(3)),
        (250, lambda t, rng: t + 0.003 * np.sin(t / 5) + rng.normal(0, 5e-4, len(t))),
    ],
    ids=["stamped on arrival", "long packets", "rounded", "wandering clock"],
)
def test_stamps_as_programs_write_them_keep_the_values(rate, stamps, rng):
    da = noise(1, 20_000, rate=rate)
    result = da.assign_coords(time=stamps(da.time.values, rng)).sync.regrid()
    assert_close(result, da, 0)
    assert result.spec.fft().sampling_rate == pytest.approx(rate, rel=2e-4)


@pytest.mark.parametrize("rate", [256, 300, 512])
def test_rounded_stamps_with_a_loss_keep_their_rate_and_values(rate):
    da = noise(1, 20_000, rate=rate)
    kept = np.delete(np.arange(20_000), np.s_[9000:9005])
    result = da.assign_coords(time=da.time.round(3)).isel(time=kept).sync.regrid()
    assert result.spec.fft().sampling_rate == pytest.approx(rate)
    assert_close(result.values[:, kept], da.values[:, kept], 0)
