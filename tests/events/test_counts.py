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
