"""Filters and wavelets at the ends of a signal, and beside its gaps."""

import warnings

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xspectral as xs
from tests.helpers import assert_close, noise

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")
FILTERS = {
    "bandpass": lambda da: da.spec.bandpass(8, 30),
    "slow bandpass": lambda da: da.spec.bandpass(0.1, 40),
    "lowpass": lambda da: da.spec.bandpass(None, 20),
    "notch": lambda da: da.spec.notch(50, width=4),
    "down": lambda da: da.spec.resample(60),
    "up": lambda da: da.spec.resample(375),
    "morlet": lambda da: da.spec.morlet([12, 40]),
    "filterbank": lambda da: da.spec.filterbank([20], bandwidth=10),
}
each_filter = pytest.mark.parametrize("name", FILTERS)


def hum(da, freq, amplitude):
    phases = xr.DataArray(np.random.default_rng(1).uniform(0, 7, da.sizes["epoch"]), dims="epoch")
    return amplitude * np.sin(2 * np.pi * freq * da.time + phases)


def test_one_nan_stays_one():
    clean = noise(180 * 250, rate=250)
    da = clean.where(clean.time != 90)
    for name, transform in {**FILTERS, "hilbert": xs.spec.hilbert}.items():
        result, expected = transform(da), transform(clean)
        assert abs(result.time.values[result.isnull().any(set(result.dims) - {"time"})] - 90).max() < 0.004, (
            name
        )
        assert abs(result - expected).max() < 1.5 * expected.std(), name
    assert FILTERS["slow bandpass"](da).isnull().sum() == 1


@each_filter
def test_a_short_gap_is_bridged_through_drift_and_hum(name):
    da = noise(3, 1, 2500, rate=250) * 0
    da = da + 300 * da.time + hum(da, 50, 20)
    result = FILTERS[name](da.where(abs(da.time - 5) > 0.005))
    assert abs(result - FILTERS[name](da)).max() < 0.2


@each_filter
@pytest.mark.parametrize("apart", ["gap", "join"])
def test_the_sides_of_a_long_gap_or_a_join_are_filtered_apart(name, apart):
    da = noise(2, 10_000, rate=250)
    da = da + 300 * (da.time >= 24)
    marked = da.events.mark([(16, 24)]) if apart == "gap" else da.assign_coords(stretch=(da.time >= 24) * 1)
    result = FILTERS[name](marked)
    for side in (da[:, : 4000 if apart == "gap" else 6000], da[:, 6000:]):
        expected = FILTERS[name](side)
        assert_close(result.sel(time=expected.time, method="nearest"), expected)


@each_filter
@given(
    gaps=st.lists(st.tuples(st.integers(0, 2999), st.sampled_from([1, 2, 5, 12, 40, 300])), max_size=12),
    joins=st.lists(st.integers(1, 2999), max_size=3),
    chunk=st.integers(50, 1200),
)
def test_any_gaps_and_joins_under_any_chunks(name, gaps, joins, chunk):
    warnings.filterwarnings("ignore", "Marks, NaN or joins cut")
    da = noise(2, 3000, rate=250).assign_coords(
        stretch=("time", np.searchsorted(sorted(joins), np.arange(3000), "right"))
    )
    for number, (start, length) in enumerate(gaps):
        da[number % 2, start : start + length] = np.nan
    result = FILTERS[name](da)
    assert_close(FILTERS[name](da.chunk(time=chunk)), result, 1e-8)
    assert_close(FILTERS[name](da[1]), result[1])
    if result.sizes["time"] == 3000:
        assert (result.isnull() == da.isnull()).all()


@pytest.mark.parametrize("size", [2, 3, 30, 251, 5000])
@pytest.mark.parametrize("name", [name for name in FILTERS if name != "morlet"])
def test_a_line_is_passed_or_removed_whole(name, size):
    da = xs.from_array(2000 + 3.0 * np.arange(size), 250)
    if name == "down" and size < 5:
        return
    result = FILTERS[name](da)
    passes = name in ("lowpass", "notch", "down", "up")
    assert abs(result - passes * (2000 + 750 * result.time)).max() < (
        0.01 if name in ("down", "up") else 1e-5
    )


@pytest.mark.parametrize(
    "added", [lambda t: np.c_[[2000, 1000]] + 0 * t, lambda t: np.c_[[300, -300]] * (t / 5 - 1)]
)
def test_offsets_and_drifts_give_no_wavelet_coherence(added):
    clean = noise(2, 2500, rate=250)
    coherence = [
        da.spec.morlet([10]).spec.coherence(over="time")[0, 1, 0].item()
        for da in (clean + added(clean.time.values), clean)
    ]
    assert coherence[0] == pytest.approx(coherence[1], abs=0.002)
    assert coherence[0] < 0.1


@pytest.mark.parametrize(
    "transform",
    [lambda s: s.bandpass(4, 8), lambda s: s.filterbank([6], bandwidth=4), lambda s: s.morlet([6])],
)
def test_short_epochs_have_the_band_power_of_a_long_signal(transform):
    long = noise(1, 1_000_000, rate=5000)
    power = abs(transform(long.spec.segment(2, overlap=0).spec)) ** 2
    assert power.mean() == pytest.approx(float((abs(transform(long.spec)) ** 2).mean()), rel=0.07)


def test_no_wavelet_invents_power_at_the_ends():
    power = abs(noise(1500, 1, 500, rate=250).spec.morlet([6, 20, 50, 60, 90])) ** 2
    assert (power.mean("epoch") / power.mean(["epoch", "time"])).max() < 1.3


def test_the_ends_have_no_more_events():
    times = np.concatenate(
        [noise(150_000, rate=5000, seed=seed).spec.bandpass(4, 8).events.detect(3) for seed in range(20)]
    )
    at_the_ends = np.sum(abs(times - 15) > 14.5)
    assert len(times) > 30
    assert at_the_ends <= 3 + len(times) / 30


@pytest.mark.parametrize(("freq", "size"), [(50, 5), (60, 5), (50.1, 5), (50, 100)])
def test_shared_hum_gives_no_coherence_at_the_first_sample(freq, size):
    da = xr.concat(
        [xs.simulate.ou(0.1, n_epochs=200, duration=2, sampling_rate=250, seed=seed) for seed in (0, 1)],
        "channel",
    )
    coherence = (da + hum(da, freq, size * 2**0.5)).spec.filterbank([6]).spec.coherence()[0, 1, 0]
    assert coherence.max() < 6 / 200


@pytest.mark.parametrize("seconds", [0.5, 2, 30])
@pytest.mark.parametrize(("freq", "left"), [(50, 1e-6), (50.05, 0.05)])
def test_a_notch_removes_hum_up_to_the_ends(seconds, freq, left):
    da = noise(4, 1, int(500 * seconds), rate=500)
    result = (da + hum(da, freq, 100) + hum(da, 3 * freq, 30)).spec.notch(50)
    assert abs(result - da.spec.notch(50)).max() < 100 * left


def test_a_notch_has_its_width_and_its_harmonics():
    impulse = xs.from_array(scipy.signal.unit_impulse(20_000, "mid"), 500)
    for harmonics in (True, False):
        gain = abs(impulse.spec.notch(60, harmonics, width=2).spec.fft("boxcar", detrend=None))
        assert gain.sel(freq=[10, 59, 60, 61, 90]).values == pytest.approx([1, 0.5, 0, 0.5, 1], abs=0.01)
        assert gain.sel(freq=[120, 180, 240]).values == pytest.approx(1 - harmonics, abs=0.01)


def test_a_wavelet_does_not_depend_on_the_others():
    da = noise(2, 600, rate=250).events.mark([(1, 1.03)])
    assert_close(da.spec.morlet([4, 30, 33, 80]).sel(freq=[33]), da.spec.morlet([33]))


def test_smoothing_stops_at_marks():
    da = (
        xs.from_array([1.0, 1, 99, 3, 3, 7, 7], 1)
        .events.mark([(2, 3)])
        .assign_coords(stretch=("time", [0] * 5 + [1] * 2))
    )
    assert_close(da.spec.smooth(dim="time"), [1, 1, np.nan, 3, 3, 7, 7])


@pytest.mark.parametrize("kept", [1, 2, 5, 10, 100])
@pytest.mark.parametrize("flip", [1, -1])
def test_a_few_samples_between_an_end_and_a_gap_invent_no_slow_wave(kept, flip):
    da = noise(20, 15_000, rate=250)
    gap = np.zeros(15_000, bool)
    gap[kept:750] = True
    marked = da.assign_coords(excluded=("time", gap[::flip])).spec.bandpass(0.1, 40)
    assert abs(marked).max() < 4
    assert marked.spec.psd().sel(freq=slice(0.9, 2)).mean() == pytest.approx(2 / 250, rel=0.15)


def test_a_signal_in_crumbs_warns():
    da = noise(1, 15_000, rate=250).assign_coords(excluded=("time", np.arange(15_000) % 150 >= 25))
    for stage in (lambda: da.spec.bandpass(1, 4), lambda: da.spec.morlet([4])):
        with pytest.warns(xs.XspectralWarning, match="shorter than this filter rings"):
            stage()
