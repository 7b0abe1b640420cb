import numpy as np
import pytest

import xspectral as xs
from tests.helpers import assert_close


def test_counts_equal_a_histogram_of_each_unit(rng):
    times, units = rng.uniform(0, 10, 5000), rng.integers(3, 6, 5000)
    counts = xs.event_list(times, units).events.counts(0.01, 1, stop=9)
    assert_close(counts.time, np.arange(100, 900) / 100)
    for unit in (3, 4, 5):
        assert_close(
            counts.sel(channel=unit), np.histogram(times[units == unit], np.arange(100, 901) / 100)[0]
        )


def test_events_on_the_edges_of_bins_fall_in_the_later_one():
    counts = xs.event_list(np.arange(3, 1000) / 1000).events.counts(0.001)
    assert (counts.time[0], counts.shape, counts.min(), counts.max()) == (0.003, (1, 997), 1, 1)


def test_a_rhythm_of_spikes_shows_in_the_spectrum(rng):
    times = np.arange(60_000) / 1000
    spikes = times[rng.random(60_000) < 0.02 * (1 + np.sin(2 * np.pi * 18 * times))]
    assert xs.event_list(spikes).events.counts(0.002).spec.psd().idxmax("freq") == 18


def test_trials_and_datetimes():
    in_trials = (
        xs.event_list([0.1, 0.1, 0.3]).assign_coords(epoch=("event", [0, 2, 2])).assign_attrs(n_trials=4)
    )
    assert in_trials.events.counts(0.2, 0).values[:, 0].tolist() == [[1, 0], [0, 0], [1, 1], [0, 0]]
    dated = xs.event_list(np.array(["2024-01-01T10:00:00.5", "2024-01-01T10:00:02"], "M8[ms]")).events.counts(
        1
    )
    assert (dated.values.tolist(), dated.time[0]) == ([[1, 0, 1]], np.datetime64("2024-01-01T10:00:00"))


def test_what_cannot_be_counted():
    with pytest.raises(ValueError, match="start= and stop="):
        xs.event_list([]).events.counts(0.1)
    assert xs.event_list([]).events.counts(0.1, 0, stop=1).values.tolist() == [[0] * 10]
    with pytest.raises(MemoryError, match="bin_width="):
        xs.event_list([0, 1e9]).events.counts(1e-4)


def test_unix_seconds():
    assert xs.event_list(1.7e9 + np.arange(1000) / 100).events.counts(0.01).values.tolist() == [[1] * 1000]


@pytest.fixture
def steady():
    return xs.event_list(np.arange(0.005, 10, 0.01))


def test_what_a_trial_did_not_watch_is_not_silence(steady, tmp_path):
    xs.save(steady.sync.trials([0, 2, 5], [1, 4, 8], wrt=[0, 2.5, 5]), tmp_path / "trials.nc")
    counts = xs.read_events(tmp_path / "trials.nc").events.counts(0.5)
    assert counts.time.values.tolist() == [-0.5, 0, 0.5, 1, 1.5, 2, 2.5]
    assert counts.count("time").values.ravel().tolist() == [2, 4, 6]
    assert (counts.mean("epoch") == 50).all()
    with pytest.raises(ValueError, match=r"padded with NaN.*slice\(0, 0.5\)"):
        counts.spec.psd()


def test_a_window_is_counted_in_whole_bins_however_few_the_events(steady):
    assert steady.sync.trials([1, 4], window=(0, 1)).events.counts(0.3).values.tolist() == [[[30] * 3]] * 2
    lone = xs.event_list([1.1]).sync.trials([1], window=(-0.5, 1)).events.counts(0.25)
    assert lone.values.ravel().tolist() == [0, 0, 1, 0, 0, 0]
    assert steady.sync.trials([0, 8]).events.counts(1).count("time").values.ravel().tolist() == [8, 8]


def test_trials_that_were_left_out_are_not_silent(steady):
    with pytest.warns(xs.XspectralWarning, match="no wrt"):
        trials = steady.sync.trials([0, 2, 5, 7], wrt=[0.5, 5.5], window=(0, 1))
    counts = trials[trials.has_wrt].events.counts(0.5)
    assert (counts.mean("epoch") == 50).all()
    assert counts.has_wrt.values.tolist() == counts.notnull().all(["channel", "time"]).values.tolist()
    assert (trials.events.counts(0.5) == 50).all()


def test_shifted_events_lose_the_ends_of_their_trials(steady):
    trials = steady.sync.trials([1, 4], window=(0, 1))
    with pytest.warns(xs.XspectralWarning, match="outside their trials"):
        assert (trials.copy(data=trials.values - 0.5).events.counts(0.25) == 25).all()


def test_the_spans_of_many_trials_survive_netcdf(rng, tmp_path):
    trials = xs.event_list([1.0]).sync.trials(np.cumsum(rng.uniform(0.5, 1, 20000)) - 1)
    xs.save(trials, tmp_path / "trials.nc")
    assert_close(xs.read(tmp_path / "trials.nc").trial_to[:-1], trials.trial_to[:-1], 0)
