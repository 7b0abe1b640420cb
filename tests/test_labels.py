"""A user's own labels change no number and no figure, and no stage keeps hidden state."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, noise
from tests.stages import CASES
from tests.test_every_stage import signal
from xspectral.core import schema

RESULT_ATTRS = {name for names in schema.RESULT_ATTRS.values() for name in names}
COLUMNS = sorted({*schema.DIMS, *schema.COORDS, *schema.RESERVED_COLUMNS, *RESULT_ATTRS, "sample", "name"})
ATTRS = sorted({*COLUMNS, *schema.OF_THE_VALUES, "history", "seed", "n_averaged", "n_effective"} - {"units"})
RAW = noise(2, 4000, channels=["x", "y"])
ONSETS = np.arange(1.0, 39)


def drawing(figure):
    """What a figure is made of."""
    return [
        (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines), len(ax.images), len(ax.collections))
        for ax in figure.axes
    ]


def analyses(events):
    cut = RAW.events.snapshots(events, window=(0, 0.5))
    trials = RAW.sync.trials(events, window=(0, 0.5))
    return [
        cut,
        cut.spec.psd(),
        cut.spec.fft(detrend=None).spec.coherence(["total", "lagged"]),
        trials.spec.psd(over=None),
        trials.spec.psd(over=None).spec.decibels().spec.contrast(n=19, seed=0),
        trials.spec.bootstrap(2, seed=0).spec.psd(),
        cut.events.causality(order=1, stationary=True, debias=True),
        cut.timescale.acf(),
    ]


def with_column(path, name, values):
    table = pd.DataFrame({"onset": ONSETS, "trial_type": "go"})
    if name is not None:
        table.insert(2, name, values, allow_duplicates=True)
    table.to_csv(path, index=False)
    return xs.read_events(path, time_column=0, code_column=1)


@pytest.mark.filterwarnings("error::xspectral.XspectralWarning")
@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_of_events_changes_nothing(name, tmp_path):
    rng = np.random.default_rng(COLUMNS.index(name))
    values = [rng.integers(0, 2, 38), rng.uniform(0, 0.1, 38), rng.choice(["stim", "b"], 38)][rng.integers(3)]
    plain, labelled = (with_column(tmp_path / "events.csv", column, values) for column in (None, name))
    pairs = list(zip(analyses(labelled), analyses(plain), strict=True))
    for result, expected in pairs:
        assert_close(result, expected, 0)
    result, expected = pairs[rng.integers(1, 5)]
    if "epoch" in result.dims:
        result, expected = result.isel(epoch=0), expected.isel(epoch=0)
    assert [part[2:] for part in drawing(result.spec.plot())] == [
        part[2:] for part in drawing(expected.spec.plot())
    ]
    assert drawing(labelled.events.plot()) == drawing(plain.events.plot())


@pytest.mark.filterwarnings("ignore::xspectral.XspectralWarning")
@pytest.mark.parametrize("case", CASES, ids=[case.id for case in CASES])
def test_attrs_of_any_name_change_no_number(case):
    rng = np.random.default_rng(0)
    attrs = {name: [1, "rest", 0.5, "spec.bandpass(low=8, high=9)"][rng.integers(4)] for name in ATTRS}
    da = signal(case)
    assert_close(case.call(da.assign_attrs(attrs)), case.call(da), 0)


@pytest.mark.parametrize("name", ["flat", "stretch", "excluded", "pattern"])
def test_a_flag_of_events_leaves_the_power(name, tmp_path):
    events = with_column(tmp_path / "events.csv", name, np.arange(38) % 2)
    assert_close(RAW.events.snapshots(events).spec.psd(), RAW.events.snapshots(ONSETS).spec.psd(), 0)
    assert name in events.coords


def test_a_column_of_amplitudes_is_not_the_detected_value(tmp_path):
    events = with_column(tmp_path / "events.csv", "amplitude", np.arange(38.0))
    with pytest.raises(ValueError, match="needs the detected value"):
        RAW.events.snapshots(events, order=1).events.causality(desnap=True)


def test_an_attr_kind_hides_no_direction():
    granger = RAW.spec.granger()
    assert drawing(granger.assign_attrs(kind="rest").spec.plot()) == drawing(granger.spec.plot())


@pytest.mark.parametrize("name", ["kind", "order", "measure"])
def test_attrs_pass_on_or_a_warning_says_where_they_went(name):
    da = RAW.assign_attrs({name: "mine"})
    assert da.spec.psd().attrs[name] == "mine"
    needing = (
        xs.spec.coherence if name == "kind" else lambda da: da.events.causality(order=1, stationary=True)
    )
    with pytest.warns(xs.XspectralWarning, match=f"user_{name}"):
        assert needing(da).attrs[f"user_{name}"] == "mine"


def test_new_labels_leave_independent_groups_independent():
    groups = noise(30, 1, 8).assign_coords(code=("epoch", np.arange(30) % 2)).spec.split("code")
    relabelled = groups.assign_coords(code=["rest", "task"])
    assert_close(relabelled.spec.contrast("code", seed=0).t, groups.spec.contrast("code", seed=0).t)


def test_draws_do_not_follow_a_later_change_of_their_epochs():
    epochs = noise(10, 2, 32)
    draws, expected = epochs.spec.bootstrap(3, seed=0), epochs.spec.bootstrap(3, seed=0).compute().spec.psd()
    epochs *= 10
    assert_close(draws.spec.psd(), expected)
    draws[0] = 2 * draws[0]
    assert_close(draws.spec.psd()[0], 4 * expected[0])


def test_a_pick_shares_no_memory_with_its_recording():
    raw = noise(2, 100)
    clean = raw.spec.pick()
    clean *= 1e6
    xr.testing.assert_identical(raw, noise(2, 100))


def two_runs(n_epochs, gain=1):
    runs = [
        noise(n_epochs, 8, 500, seed=seed).assign_coords(bad=("channel", np.arange(8) == seed))
        for seed in (0, 1)
    ]
    runs[0][:, 0] *= gain
    return runs, xr.concat(runs, "epoch", coords="different", compat="equals")


@pytest.mark.filterwarnings("ignore::xspectral.XspectralWarning")
def test_runs_with_other_bad_channels_at_any_size():
    _, both = two_runs(350)
    assert_close(both.spec.directed_coherence(), both.chunk(epoch=100).spec.directed_coherence(), 1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_channel_is_absent_from_the_run_in_which_it_is_bad(lazy):
    runs, both = two_runs(20, gain=30)
    with pytest.warns(xs.XspectralWarning, match="20 to 40 of 40 epochs"):
        power = (both.chunk(epoch=40) if lazy else both).spec.psd().compute()
    assert_close(power[0], runs[1].spec.psd()[0])
    assert not power.bad.any()


@pytest.mark.parametrize("jitter", [0.15, 1])
def test_jitter_of_any_size_is_repaired(jitter, tmp_path, rng):
    stamps = (np.arange(2000) + jitter * rng.standard_normal(2000)) / 250
    pd.DataFrame({"time": stamps, "x": rng.standard_normal(2000)}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(xs.XspectralWarning, match="steady 250 Hz"):
        assert xs.read(tmp_path / "a.csv").spec.psd().freq.max() == 125


def test_a_batch_leaves_the_warning_filters(tmp_path, rng):
    for number in range(6):
        scipy.io.savemat(tmp_path / f"{number}.mat", {"x": rng.standard_normal((2, 20_000)), "fs": 100})
    (tmp_path / "r.yaml").write_text("inputs: '?.mat'\nsteps: [spec.psd]\noutput: out/{stem}.nc")
    before = list(warnings.filters), warnings.showwarning
    assert xs.batch.run(tmp_path / "r.yaml").error.tolist() == [""] * 6
    assert (warnings.filters, warnings.showwarning) == before


@pytest.mark.parametrize("stage", sorted({case.stage for case in CASES} - {"events.reject"}))
@pytest.mark.parametrize("dim", ["epoch", "channel", "time"])
def test_an_empty_selection_is_named(stage, dim):
    area, name = stage.split(".")
    with pytest.raises(ValueError, match=f"'{dim}'.*selection is empty"):
        getattr(getattr(xs, area), name)(noise(4, 2, 64).isel({dim: slice(0)}))
