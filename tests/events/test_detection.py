import tracemalloc

import dask.array
import numpy as np
import pytest
import scipy.signal
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xspectral as xs
from tests.helpers import assert_close, noise


def spikes(*samples, size=5000):
    values = np.zeros(size)
    values[list(samples)] = 1
    return xs.from_array(values, 1000)


def test_the_last_event_is_not_lost():
    found = spikes(1000, 2000, 3000, 4000).events.detect()
    assert found["sample"].values.tolist() == [1000, 2000, 3000, 4000]
    assert found.values.tolist() == [1, 2, 3, 4]


@given(
    st.integers(0, 99), st.floats(0, 2.5), st.integers(1, 40), st.sampled_from([None, 7, 100]), st.booleans()
)
def test_peaks_equal_scipys(seed, threshold, distance, chunk, gaps):
    da = noise(600, seed=seed)
    if gaps:
        da[np.random.default_rng(seed).integers(600, size=60)] = np.nan
    level = np.nanmean(da) + threshold * np.nanstd(da)
    source = da.chunk(chunk) if chunk else da
    found = source.events.detect(threshold, min_distance=distance / 100)
    assert (
        found["sample"].values.tolist() == scipy.signal.find_peaks(da, level, distance=distance)[0].tolist()
    )
    assert (
        source.events.detect(threshold, align="pooled")["sample"].values.tolist()
        == np.flatnonzero(da > level).tolist()
    )


def test_a_clipped_peak_is_one_event():
    assert spikes(*range(1000, 1011), 0).events.detect(min_distance=0)["sample"].values.tolist() == [1005]


@pytest.mark.parametrize(
    "da", [noise(2, 500), noise(2, 500) * 0 + 0.1, noise(2, 500) * np.nan, noise(2, 500).chunk(100)]
)
def test_nothing_above_the_threshold(da, tmp_path):
    found = da.events.detect(50)
    cut = da.events.snapshots(found, order=2)
    assert (found.size, cut.shape) == (0, (0, 2, 40, 3))
    for result in (found, cut, cut.events.reject()):
        xs.save(result, tmp_path / "empty.nc")
        xr.testing.assert_identical(xs.read(tmp_path / "empty.nc"), result.compute())
    with pytest.raises(ValueError, match="there are 0"):
        cut.events.causality()


def test_alignment_on_a_second_signal():
    da = xr.concat([spikes(1000, 3000), spikes(1030, 2950, 4000)], "channel").assign_coords(
        channel=["a", "b"]
    )
    for guide in ("b", da.sel(channel="b")):
        assert da.events.detect(align_on=guide)["sample"].values.tolist() == [1030, 2950]
    assert da.events.detect(channel="b").size == 3


def test_shrinking_keeps_the_distance_and_the_histogram():
    da = noise(50_000).spec.bandpass(None, 5)
    everything = da.events.detect(1.5, align="pooled")
    thin = da.events.detect(1.5, align="pooled", shrink=True, seed=0)
    assert np.diff(thin).min() >= 0.2 - 1e-9
    assert np.isin(thin, everything).all()
    error = abs(thin.amplitude.mean() - everything.amplitude.mean())
    assert error < abs(da.events.detect(1.5).amplitude.mean() - everything.amplitude.mean())


def test_lags_hold_the_past():
    da = xs.from_array([np.arange(100), 1000 + np.arange(100)], 100)
    cut = da.events.snapshots([0.5], order=2)
    assert cut.sel(time=0).values.tolist() == [[[50, 49, 48], [1050, 1049, 1048]]]
    assert cut.time.values[[0, -1]] == pytest.approx([-0.2, 0.19])
    stepped = da.events.snapshots([0.5], window=(0.1, 0.2), order=2, lag_step=3)
    assert_close(stepped[:, 0], 100 * (stepped.onset + stepped.time - stepped.lag))


def test_borders_count_the_lags():
    da = noise(100)
    listed = xs.event_list([0.21, 0.22, 0.8, 0.81], codes=list("abcd"))
    kept = da.events.snapshots(listed, order=2)
    assert (kept.code.values.tolist(), kept.epoch.values.tolist(), kept.n_dropped) == (["b", "c"], [1, 2], 2)
    padded = da.events.snapshots(listed, order=2, border="nan")
    assert padded.isnull().sum(["time", "lag"]).values.tolist() == [1, 0, 0, 1]
    assert_close(padded.events.reject(), kept)
    with pytest.raises(ValueError, match="not sample numbers"):
        da.events.snapshots([30, 60])


def test_lags_take_no_memory():
    da = noise(2, 200_000)
    tracemalloc.start()
    cut = da.events.snapshots(np.arange(5, 1990, 2), window=(-1, 1), order=20).events.reject(-4.2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < cut.n_rejected < 100
    assert peak < 3 * da.nbytes
    assert_close(cut, da.events.snapshots(cut.onset, window=(-1, 1), order=20))


def test_only_the_chunks_needed_are_read():
    touched = set()

    def watch(block, block_id=None):
        touched.add(block_id[0])
        return block

    lazy = dask.array.zeros(10_000, chunks=1000).map_blocks(watch, meta=np.empty(0))
    xs.from_array(lazy, 100).events.snapshots([15, 70], order=3).compute(scheduler="sync")
    assert touched == {1, 6, 7}


def test_rejection_keeps_coordinates_in_step():
    da = (noise(5, 2, 20) * 0).assign_coords(code=("epoch", list("abcde")))
    da[0, 0, 0], da[1, 1, 1], da[2, 0, :2], da[3, 1, 5] = -9, 9, [-4, 4], np.nan
    assert "".join(da.events.reject(-5).code.values) == "bce"
    assert "".join(da.events.reject(above=5).code.values) == "ace"
    assert "".join(da.events.reject(peak_to_peak=7).code.values) == "e"


def test_simulated_events_are_found():
    da = xs.simulate.transient_events(50, strength=8, seed=0)
    assert da.events.detect(5).values == pytest.approx(da.time[da.is_event].values, abs=0.04)
