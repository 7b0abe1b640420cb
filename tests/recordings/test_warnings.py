"""Numbers that must not pass silently, and whether the advice works."""

import re

import numpy as np
import pytest
import scipy.signal

import xspectral as xs
from tests.helpers import assert_close, noise

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning", "ignore:Chance alone gives much")


def warns(pattern):
    return pytest.warns(xs.XspectralWarning, match=pattern)


def test_events_listed_twice():
    da, events = noise(2, 1000), xs.event_list([1, 1.001, 3, 5, 5])
    with warns("2 of the 5 events fall on the same sample"):
        da.events.snapshots(events)
    events = xs.event_list([1, 1, 3])
    assert da.events.snapshots(events[np.unique(events, return_index=True)[1]]).sizes["epoch"] == 2
    with warns("1 of the 3 trials"):
        da.sync.trials([1, 1, 3], [2, 2, 4])


@pytest.mark.parametrize("measure", ["bicoherence", "psd"])
def test_a_null_that_is_the_data(measure):
    da = noise(10, 2, 32)
    observed = getattr(da.spec, measure)()
    with warns("method='phase'") as caught:
        observed.spec.pvalue(getattr(da.spec.surrogates(9, "shuffle").spec, measure)(), "max").compute()
    assert len(caught) == 1
    assert observed.spec.pvalue(getattr(da.spec.surrogates(9, "phase", seed=0).spec, measure)()).min() < 1


@pytest.mark.parametrize("kind", ["ppc", "wpli2_debiased"])
def test_debiasing_needs_independent_samples(kind):
    da = noise(2, 20_000)
    with warns("neighbouring times"):
        da.spec.morlet([10]).spec.phase_sync(kind, over="time")
    with warns("neighbouring times"):
        da.spec.stft(1, 0.9).spec.phase_sync(kind, over="time")
    with warns("overlap by more than half"):
        da.spec.segment(1, overlap=0.9).spec.phase_sync(kind)
    for result in (
        da.spec.stft(1, 0.5).spec.phase_sync(kind, over="time"),
        da.spec.segment(1).spec.phase_sync(kind),
    ):
        assert abs(result[0, 1, 1:-1].mean()) < 0.003


def test_the_chance_level_of_granger_causality():
    with warns("chance level of Granger causality is 0.81"):
        result = noise(30, 2, 600).events.causality("gc", order=10)
    assert result.mean() == pytest.approx(0.81, abs=0.04)
    assert noise(30, 2, 600).events.causality("gc", order=10, stationary=True).max() < 0.002


def test_an_order_at_the_top_of_its_range(rng):
    values = scipy.signal.lfilter(
        [1], [1, *[0] * 4, 0.3, *[0] * 4, 0.3, *[0] * 5, 0.3], rng.standard_normal((20, 2, 400))
    )
    da = xs.from_array(values, 100)
    assert da.events.causality(order="bic", stationary=True).order == 16
    snapshots = xs.from_array(np.hstack(values), 100).events.snapshots(np.arange(1, 79), order=10)
    with warns("chose 10, the highest that it tried"):
        snapshots.events.fit_var("bic", stationary=True)


def test_a_singular_model():
    da = noise(100, 4, 12).spec.rereference()
    with warns("after an average reference"):
        assert da.events.causality(order=2, conditional=True).isnull().all()
    assert da[:, 1:].events.causality(order=2, conditional=True)[0, 1].notnull().all()


def test_trials_without_their_time_zero():
    with warns(r"2 of the 4 trials \(1, 3\) hold no wrt"):
        trials = noise(1000).sync.trials([1, 3, 5, 7], wrt=[1.5, 5.5], window=(0, 1))
    assert trials[trials.has_wrt].wrt.values.tolist() == [1.5, 5.5]


def test_no_snapshot_left():
    with warns("None of the 2 snapshots"):
        noise(1000).events.mark([(1, 5)]).events.snapshots([2, 3])


def test_codes_of_different_heights(rng):
    line = np.zeros(9000)
    for number in range(30):
        line[100 + 290 * number :][:10] = (1, 2, 128)[number % 3]
    da = xs.from_array(line, 1000)
    with warns("20 pulses stay under") as caught:
        da.sync.edges()
    assert da.sync.edges(float(re.search(r"threshold=([\d.]+)\.$", str(caught[0].message))[1])).size == 30
    assert ((da > 0) + 0.01 * rng.standard_normal(9000)).sync.edges().size == 30


def test_a_stretch_without_pulses_has_no_edges(rng):
    values = 0.01 * rng.standard_normal(3000) + (np.arange(3000) % 200 > 150) * (np.arange(3000) < 2000)
    da = xs.from_array(values, 1000).assign_coords(stretch=("time", np.arange(3000) // 1000))
    assert (da + 7 * da.stretch).sync.edges()["sample"].values.tolist() == [*range(151, 2000, 200)]


def notes_of(result):
    return [text.get_text() for ax in result.spec.plot().axes for text in ax.texts]


def test_a_doubtful_delay_says_so():
    assert all("no clear peak" in note for note in notes_of(noise(60, 2, 200, rate=200).spec.delay()))
    delay = xs.simulate.delayed_pair(seed=0).spec.delay()
    assert notes_of(delay) == ["+50 ms", "-50 ms"]
    delay[1, 0] = delay[0, 1].values
    assert notes_of(delay) == ["+50 ms?\nthe two directions disagree"] * 2
    matrix = noise(30, 8, 64).spec.delay().spec.plot().axes[0].images[0].get_array()
    assert matrix.count() < 4


def test_coupling_of_a_signal_without_channels():
    da = xs.simulate.coupled_pair(10, 60, seed=0)
    plane = {"freq1": (5, 15), "freq2": (50, 70)}
    alone = da.sel(channel="y")
    assert_close(alone.spec.pac(**plane), da.spec.pac(**plane)[1, 1])
    assert (alone.spec.pac(**plane).dims, alone.spec.pac(**plane).channel) == (("freq1", "freq2"), "y")
    assert alone.drop_vars("channel").spec.morlet([10, 60]).spec.phase_coupling(10, 60).shape == (1, 1)


def test_bands_as_bare_ranges():
    psd = noise(4, 1, 100).spec.psd()
    assert_close(psd.spec.bands((8, 13)), psd.spec.bands({"a": (8, 13)}))
    assert psd.spec.bands([(8, 13), (13, 30)]).band.values.tolist() == ["8-13 Hz", "13-30 Hz"]
