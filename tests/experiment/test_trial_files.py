import json
import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import xspectral as xs
from tests.cli.test_experiment import assert_same, lines_of
from tests.helpers import assert_close, component

pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")


def contents(path):
    found = {}
    with h5py.File(path) as file:

        def visit(name, item):
            attrs = {
                key: json.loads(value) if isinstance(value, str) else np.array(value).tolist()
                for key, value in item.attrs.items()
            }
            found[name] = [
                attrs,
                *([item.shape, item.dtype.kind, item[()].tolist()] if hasattr(item, "shape") else []),
            ]

        file.visititems(visit)
    return found


def test_the_psychopy_experiment_equals_pyramids(command, data):
    folder = data / "pyramid/psychopy"
    for suffix in ("jsonl", "hdf5", "nc"):
        arguments = (
            "-e",
            "hello_pyramid.yaml",
            "-P",
            ".",
            folder,
            "-r",
            "wide_reader.csv_file=session.csv",
            "-f",
            f"t.{suffix}",
        )
        assert "warning" not in command("convert", *arguments)[1]
    assert_same(contents("t.hdf5"), contents(folder / "expected.hdf5"), tolerance=0.008)
    for trial, theirs in zip(lines_of("t.jsonl"), lines_of(folder / "expected.jsonl"), strict=True):
        # Between two rows of the table, Pyramid draws its line from its last sample, and we from the last event.
        clicked, signal = (
            trial["text_events"]["clicked_name"]["timestamp_data"],
            trial["signals"]["mouse_position"],
        )
        for number, sample in enumerate(theirs["signals"]["mouse_position"]["signal_data"]):
            if not 0.011 < signal["first_sample_time"] + number / 60 < clicked[0] - 0.01:
                assert sample == pytest.approx(signal["signal_data"][number], abs=0.008)
                sample[:] = signal["signal_data"][number]
        assert_same(trial, theirs)
    ours = xs.experiment.read_trials("t.nc")["mouse_position/signal"].drop_vars("clock_offset")
    assert_close(ours.correct, [np.nan, *[1] * 8])
    for name in ("expected.jsonl", "expected.hdf5"):
        xr.testing.assert_allclose(
            xs.experiment.read_trials(folder / name)["mouse_position/signal"], ours, atol=0.008
        )


def test_the_smoothing_experiment_equals_pyramids(command, data):
    folder = data / "pyramid/smooth"
    assert command("convert", "-e", folder / "demo_experiment.yaml", "-f", "t.jsonl")[0] == 0
    assert_same(lines_of("t.jsonl"), lines_of(folder / "expected.jsonl"))


def test_the_two_sample_files_read_alike(data):
    tree, other = (
        xs.experiment.read_trials(data / f"pyramid/trial_files/sample_trials.{suffix}")
        for suffix in ("json", "hdf5")
    )
    xr.testing.assert_identical(tree, other)
    assert tree["long/events"].code[-1].item().endswith("😄")
    assert_close(tree["simple_signal/signal"][3, 0], [0, 1, 2, 3, 0, 5])
    assert json.loads(tree["trials/wrt"].dict[4].item()) == {"a": 1, "b": 2}
    assert_close(tree["trials/wrt"]["int"], [*[np.nan] * 4, 42, 42])


@pytest.mark.parametrize("suffix", [".jsonl", ".h5"])
def test_all_formats_hold_the_same(run, suffix):
    np.savetxt("ramp.csv", np.arange(80).reshape(40, 2), delimiter=",")
    Path("notes.csv").write_text("time,text\n1.5,größer\n", encoding="utf-8")
    readers = {
        "ramp": component("CsvSignalReader", csv_file="ramp.csv", sample_frequency=10, next_sample_time=0.03),
        "notes": component("CsvTextEventReader", csv_file="notes.csv", result_name="notes"),
    }
    run([(1, 1), (1.2, 2), (2, 1), (2.5, 2)], readers, wrt_buffer="codes", wrt_value=2)
    own = [
        lambda trial: {"time": trial.number, "a/b": "x" * trial.number, "mixed": [1, "a"][trial.number % 2]}
    ]
    xs.experiment.convert("lab.yaml", f"t{suffix}", enhancers=own)
    tree, stored = xs.experiment.trials("lab.yaml", enhancers=own), xs.experiment.read_trials(f"t{suffix}")
    assert set(tree) == set(stored)
    for name in tree:
        xr.testing.assert_allclose(
            stored[name].to_dataset(), tree[name].to_dataset().drop_vars("clock_offset", errors="ignore")
        )
    assert tree["trials/wrt"].time_value.values.tolist() == [0, 1, 2]


def test_trials_are_sorted_by_number(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        for number in (9999, 10_000, 1001):
            file.create_group(f"trial_{number:04}").attrs.update(
                start_time=number, end_time=number + 1, wrt_time=0
            )
    assert xs.experiment.read_trials(tmp_path / "t.h5")["trials/start"].values.tolist() == [
        1001,
        9999,
        10_000,
    ]


def test_broken_trial_files_are_named(run):
    run([(1, 1), (2, 1)])
    xs.experiment.convert("lab.yaml", "t.h5")
    for name, message in (("t.jsonl", "line 3: it is not one whole trial"), ("t.h5", "t.h5")):
        shutil.copy(name, "whole")
        with pytest.raises(ZeroDivisionError):
            xs.experiment.convert("lab.yaml", name, enhancers=[lambda trial: {"x": 1 / (2 - trial.number)}])
        assert Path(name).read_bytes() == Path("whole").read_bytes()
        Path(name).write_bytes(Path(name).read_bytes()[:-30])
        with pytest.raises(ValueError, match=message):
            xs.experiment.read_trials(name)
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("suffix", [".jsonl", ".h5", ".nc"])
def test_collecters_do_not_hold_the_trials(run, suffix):
    peaks, signal = (
        [],
        {
            "extra_buffers": {
                "line": {"reader_result_name": "codes", "transformers": [component("SparseSignal")]}
            }
        },
    )
    collecters = [component("SignalNormalizer", buffer_name="line"), component("SessionPercentageCollecter")]
    for n_trials in (5, 5, 50):
        run([(at, 1) for at in range(1, n_trials)], {"rig": signal}, collecters=collecters)
        tracemalloc.start()
        xs.experiment.convert("lab.yaml", f"t{suffix}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 0.3 * 45_000 * 8
