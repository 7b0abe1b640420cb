import re

import dask.array
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xspectral as xs
from tests.helpers import assert_close, no_compute, noise

PULSES = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 20))


def own_times(size, rate, start=0.0):
    return xs.from_array(start + np.arange(size) / rate, rate, start=start)


def clock_of(function, model):
    return xs.event_list(function(PULSES)).sync.fit_clock(PULSES, model)


@given(st.lists(st.integers(0, 17_000), min_size=1, max_size=6, unique=True), st.sampled_from([None, 130]))
def test_a_shift_selects_samples_and_keeps_their_exact_times(milliseconds, chunk):
    starts, clock = np.sort(milliseconds) / 1000 + 0.00037, clock_of(lambda t: 2 + 1.01 * t, "shift")
    da = own_times(800, 40, start=1.0)
    with no_compute():
        result = (da.chunk(chunk) if chunk else da).sync.trials(starts, wrt=starts + 0.0005, clock=clock)
    for trial, end in zip(result.compute(), [*starts[1:], np.inf], strict=True):
        latest = PULSES[end >= PULSES].max(initial=PULSES[0])
        assert trial.clock_offset == pytest.approx(2 + 0.01 * latest)
        known, back = trial.dropna("time"), da.values - trial.clock_offset.item()
        assert np.array_equal(known, da.values[(back >= trial.start.item()) & (back < end)])
        assert np.allclose(known.time + trial.subsample + trial.wrt + trial.clock_offset, known)
        assert abs(trial.subsample) <= 0.5 / 40


def test_a_late_event_at_an_odd_rate():
    rate, size = 30000.35, 300_000
    first = round(3595 * rate)
    da = xs.from_array(dask.array.arange(first, first + size, chunks=50_000), rate, start=first / rate)
    assert abs(da.sync.trials([3600], window=(-0.01, 0.01)).sel(time=0).compute() - 3600 * rate) <= 0.5


@pytest.mark.parametrize("model", ["linear", "piecewise"])
def test_pulse_and_marker_coincide_and_nan_stay_local(model):
    local = np.arange(25_000) / 1000
    values = np.exp(-(((local - (1.1 * 10 + 2)) / 0.005) ** 2))
    values[(local >= 13.2) & (local < 13.3)] = np.nan
    da, clock = xs.from_array(values, 1000), clock_of(lambda t: 1.1 * t + 2, model)
    trial = da.sync.trials([9.5], [11], wrt=[10], clock=clock)[0]
    assert trial.idxmax("time") == 0
    assert trial.isnull().sum() == pytest.approx(100 / 1.1, abs=2)
    assert da.sync.align(clock).idxmax("time") == pytest.approx(10, abs=0.001)


@pytest.mark.parametrize(("kind", "error"), [("cubic", 3e-4), ("linear", 0.013), ("nearest", 0.16)])
def test_interpolation_errors_are_as_theory_has_them(kind, error):
    clock = clock_of(lambda t: 0.97 * t + 2, "piecewise")
    da = np.sin(2 * np.pi * 100 * (own_times(40_000, 2000) - 2) / 0.97 * 0.97)
    whole = da.chunk(7000).sync.align(clock, interpolation=kind)
    assert_close(whole[2:-2], np.sin(2 * np.pi * 97 * whole.time[2:-2]), error)


def test_windows_may_overlap():
    result = own_times(300, 100).sync.trials([1.0, 1.2], window=(-0.5, 0.5))
    assert result.shape == (2, 100)
    assert_close(result, result.wrt + result.time)


def test_an_event_on_the_edge_is_in_the_later_trial_once():
    result = xs.event_list([0.5, 0.1 + 0.2, 0.05, 0.2], list("abcd")).sync.trials([0.1, 0.3], wrt=[0.4])
    assert (result.code.values.tolist(), result.epoch.values.tolist()) == (list("dba"), [0, 1, 1])
    assert result.values == pytest.approx([0.1, -0.1, 0.1])
    assert result.has_wrt.values.tolist() == [False, True, True]


@pytest.mark.parametrize("model", ["shift", "linear"])
def test_events_on_another_clock(model):
    result = xs.event_list([7.5, 9.25]).sync.trials([5, 7], clock=clock_of(lambda t: t + 2, model))
    assert result.values == pytest.approx([0.5, 0.25])


def test_ends_and_flags():
    da = own_times(100, 10)
    starts = xs.event_list([1, 3, 6], list("abc"))
    result = da.sync.trials(starts, [0.5, 2, 2.5, 7], wrt=[1.5, 1.7, 8])
    assert result.end.values.tolist() == [2, 6, 7]
    assert (result.wrt.values.tolist(), result.has_wrt.values.tolist()) == ([1.5, 3, 6], [True, False, False])
    assert result.code.values.tolist() == list("abc")
    assert da.sync.trials(starts).end[-1] == 10
    assert da.sync.trials([1, 2], [5, 4]).count("time").values.tolist() == [40, 20]
    with pytest.raises(ValueError, match="must rise"):
        da.sync.trials([3, 1])
    with pytest.raises(ValueError, match="holds a sample"):
        da.sync.trials([3000, 5000])


@pytest.mark.parametrize(
    "stage",
    [lambda da: da.spec.psd(), lambda da: da.spec.morlet([20]), lambda da: da.events.causality(order=1)],
)
def test_padding_is_refused_and_points_to_window(stage):
    da, starts = noise(2, 3000), np.cumsum(np.resize([1.0, 1.3], 24)) + 0.004
    unequal = da.sync.trials(starts)
    for padded in (
        unequal,
        unequal.drop_vars(["valid_from", "valid_to"]),
        da.sync.trials(starts, window=(0, 20)),
    ):
        with pytest.raises(ValueError, match="window=") as refusal:
            stage(padded)
        low, high = map(float, re.search(r"slice\((.*), (.*?)\)", str(refusal.value)).groups())
        assert stage(padded.sel(time=slice(low, high))).notnull().any()
    assert stage(unequal.sel(time=slice(0.01, 0.99))).notnull().any()
    assert stage(da.sync.trials(starts, window=(-1, 2)).spec.resample(150)).notnull().any()
    assert unequal.timescale.acf().notnull().all()


def test_the_simulated_response_is_found():
    recording, pulses = xs.simulate.drifting_recording(seed=0)
    clock = recording.sync.edges(channel="sync").sync.fit_clock(pulses)
    assert clock.drift_ppm == pytest.approx(2000, abs=5)
    mean = recording.sync.trials(pulses, window=(0, 0.3), clock=clock).sel(channel="response").mean("epoch")
    assert mean.idxmax("time") == pytest.approx(0.1, abs=0.004)
