import numpy as np
import pytest

import xspectral as xs
from tests.helpers import assert_close, noise

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")


@pytest.fixture
def envelope():
    values = np.zeros((3, 2, 1000))
    values[0, 0, 100:110] = [2, 2, 9, 2, 2, 2, 8, 2, 2, 2]  # Two humps of one burst.
    values[0, 0, 300:320] = 0.5  # Above the boundary alone.
    values[2, 0, 998:] = 9
    values[2, 1, 500:503] = [300, 900, 300]
    return xs.from_array(values, 100, channels=["a", "b"], start=-1)


def test_bursts_have_their_onsets_and_durations(envelope):
    found = envelope.events.bursts()
    assert_close([found, found.onset, found.duration], [[0.02, 4.01, 8.98], [0, 4, 8.98], [0.1, 0.03, 0.02]])
    assert found.amplitude.values.tolist() == [9, 900, 9]
    assert (found.channel.values.tolist(), found.epoch.values.tolist()) == (["a", "b", "a"], [0, 2, 2])
    assert found.complete.values.tolist() == [True, True, False]
    assert envelope.events.bursts(min_duration=0.03).size == 2
    assert envelope.events.bursts(1e3).size == 0
    assert found.events.counts(1, -1, stop=9).sum("time").values.ravel().tolist() == [1, 0, 2]


def test_marks_cut_bursts_and_the_figure_shades_them(envelope):
    signal = envelope[0, 0].events.mark([(0.04, 0.05)])
    found = signal.events.bursts()
    assert_close([found.onset, found.duration], [[0, 0.05], [0.04, 0.05]])
    assert not found.complete.any()
    assert len(signal.events.plot(found).axes[0].patches) == 2
    assert signal.events.snapshots(found, window=(-0.5, -0.2)).sizes["epoch"] == 2


def test_troughs():
    signal = noise(5000)
    troughs, peaks = signal.events.detect(polarity="negative"), (-signal).events.detect()
    assert_close([troughs, troughs.amplitude], [peaks, -peaks.amplitude])
    assert troughs.threshold_level == -peaks.threshold_level
    with pytest.warns(xs.XspectralWarning, match="threshold=3 and polarity='negative'"):
        signal.events.detect(-3)


def test_centred_bins_keep_the_phase_of_spikes(rng):
    spikes = xs.event_list(np.arange(0.01, 50, 1 / 40.37))
    times = np.arange(25000) / 500
    field = xs.from_array(np.cos(2 * np.pi * 40.37 * (times - 0.01))[None], 500, channels=["field"])
    angles = []
    for centered in (True, False):
        counts = spikes.events.counts(0.002, 0, stop=50, centered=centered)
        both = xs.from_array(np.r_[field.values, counts.values], 500)
        angles.append(np.angle(both.spec.segment(1).spec.coherency()[0, 1].sel(freq=40).item(), deg=True))
    assert angles == pytest.approx([0, -14.5], abs=1)


def test_bic_is_scored_on_the_times_that_all_orders_have():
    model = [[[1.2, 0], [0.5, 0.9]], [[-0.6, 0], [0, -0.5]]]
    long = xs.simulate.var(model, n_epochs=1, duration=300, sampling_rate=200, seed=0)[0]
    snapshots = long.events.snapshots(np.arange(1.0, 299), window=(0, 0.2), order=4).copy(deep=True)
    snapshots[{"time": [5, 6], "lag": 2}] = snapshots[{"time": [5, 6], "lag": 1}].values
    assert snapshots.events.bic().idxmin("order") == 2
    with pytest.warns(xs.XspectralWarning, match="singular"):
        assert snapshots.events.causality("te", order="bic", debias=True).order == 2


def test_desnap_says_once_that_it_is_for_steady_signals():
    snapshots = xs.simulate.transient_events(seed=0).events.snapshots(order=2)
    with pytest.warns(xs.XspectralWarning, match="for steady signals") as caught:
        snapshots.events.causality(desnap=True)
    assert len(caught) == 1


def test_an_absent_epoch_has_no_count(envelope):
    envelope[1, 0] = np.nan
    with pytest.warns(xs.XspectralWarning, match="NaN in only some channels"):
        envelope.events.bursts()
    envelope[1] = np.nan
    assert_close(envelope.events.bursts().events.counts(10, -1, stop=9).values.ravel(), [1, np.nan, 2])
