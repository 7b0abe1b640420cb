import warnings

import numpy as np
import pytest

import xspectral as xs


@pytest.mark.filterwarnings("error")
def test_cleaning_the_messy_recording_gives_that_without_faults():
    (raw, stimuli), (sound, on_time) = (
        xs.simulate.messy_recording(faults=flag, seed=3) for flag in (True, False)
    )
    assert np.unique((stimuli - on_time).round(6)).tolist() == [0, 20]
    clean = raw.drop_sel(channel="T7").events.mark(peak_to_peak=400e-6).spec.notch(50)
    assert 5 <= clean.time[clean.excluded].min() < clean.time[clean.excluded].max() <= 7
    bands = {"alpha": (8, 12), "gamma": (30, 45)}
    ours, truth = (da.spec.psd().spec.bands(bands) for da in (clean, sound.drop_sel(channel="T7")))
    np.testing.assert_allclose(ours, truth, rtol=0.06)  # The segments differ after the pause.

    late = clean.sel(channel="O1").events.snapshots(stimuli, window=(0.3, 0.9))
    effect = late.spec.psd(over=None).sel(freq=10).spec.decibels().spec.contrast("code", seed=0)
    assert effect == 0.001
    assert effect.difference == pytest.approx(-6, abs=0.7)


def test_conditions_share_a_panel_and_keep_their_counts():
    raw, stimuli = xs.simulate.messy_recording(9, faults=False, seed=0)
    by_code = raw.sel(channel="Fz").events.snapshots(stimuli).spec.split("code")
    (ax,) = by_code.mean("epoch").spec.plot().axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["standard", "target"]
    with warnings.catch_warnings(action="error"):
        assert sorted(by_code.spec.psd().n_averaged.values) == [4, 5]
    assert (by_code.dropna("epoch").spec.psd().n_averaged == 4).all()


def test_an_unmarked_artefact_does_not_flatten_the_traces():
    raw = xs.simulate.messy_recording(4, seed=0)[0].sel(time=slice(0, 10))
    assert raw.spec.plot(style="stack").axes[0].get_ylabel() == "channel, 200 µV apart"


@pytest.mark.parametrize("area", ["events", "sync"])
def test_events_in_trials_get_a_row_for_each_trial(area):
    trials = xs.event_list([0.1, 1.2, 1.3], ["unit"] * 3).sync.trials([0.0, 1.0], window=(0, 0.5))
    assert getattr(trials, area).plot().axes[0].lines[0].get_ydata().tolist() == [0, 1, 1]
