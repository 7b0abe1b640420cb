import errno
import os
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, noise, wait_until

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


def recipe(steps="[spec.psd]", inputs="in/*.nc", output="out/{stem}.nc", more=""):
    Path("recipe.yaml").write_text(f"inputs: '{inputs}'\nsteps: {steps}\noutput: '{output}'\n{more}")
    return "recipe.yaml"


@pytest.fixture
def inputs(command):
    for seed, name in enumerate("abc"):
        xs.save(noise(8, 2, 64, seed=seed), f"in/{name}.nc")


def test_the_example_recipes(command, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples", ignore=shutil.ignore_patterns("data", "results"))
    runpy.run_path(str(tmp_path / "examples/make_data.py"))
    for path in (tmp_path / "examples").glob("*.yaml"):
        assert "\n3 done\n" in command("run", path)[1]
    results, pair = tmp_path / "examples/results", xs.read("examples/data/pair1.nc")
    assert len(list(results.glob("*.png"))) == 12
    expected = pair.spec.coherence(["total", "lagged"]).spec.bands({"alpha": (8, 13), "beta": (13, 30)})
    assert_close(xs.read(results / "pair1_coherence.nc"), expected)
    expected = pair.spec.fft("hamming").spec.bicoherence(freq1=(1, 40), freq2=(1, 40)).mean("channel")
    assert_close(xs.read(results / "pair1_bicoherence.nc"), expected)
    rdcs = xs.read(results / "bursts1_rdcs.nc").max("time")
    assert rdcs.sel(source="x", target="y") > 3 * rdcs.sel(source="y", target="x")
    posterior = xs.read(results / "rest1_posterior.nc")
    assert posterior.mean() == pytest.approx(0.02, rel=0.2)
    assert (posterior.recipe, posterior.xspectral_version) == (
        (EXAMPLES / "abc.yaml").read_text(),
        xs.__version__,
    )


def test_a_rerun_redoes_only_what_changed(command, inputs):
    assert "3 done" in command("run", recipe())[1]
    assert "3 skipped" in command("run", recipe(more="chunks: 3  # changes no number"))[1]
    xs.save(noise(8, 2, 64, seed=9), "in/b.nc")
    Path("out/c.nc").write_bytes(Path("out/c.nc").read_bytes()[:3000])
    assert "1 skipped, 2 to do" in command("run", recipe(), "--check")[1]
    assert "2 done, 1 skipped" in command("run", recipe())[1]
    assert_close(xs.read("out/b.nc"), xs.read("in/b.nc").spec.psd())
    assert "3 done" in command("run", recipe("[spec.coherence]"))[1]
    assert "3 done" in command("run", "recipe.yaml", "--force")[1]


def test_outputs_are_not_taken_for_inputs(command, inputs):
    command("run", recipe(output="in/{stem}_psd.nc"))
    assert "\n3 skipped\n" in command("run", "recipe.yaml")[1]


def test_side_files_and_selection(command, tmp_path):
    xs.save(noise(2, 1000), "in/a.nc")
    steps = """
  - read_events: {path: 'in/{stem}.csv'}
  - sel: {code: go}
    as: starts
  - sync.trials: {start: {use: starts}, window: [0, 1]}
    from: input
  - spec.psd
  - sel: {freq: {start: 5, stop: 20}, channel: [ch1]}
  - idxmax: {dim: freq}
"""
    for times in ([1, 4], [2, 6]):
        Path("in/a.csv").write_text("time,code\n3,stop\n" + "".join(f"{t},go\n" for t in times))
        assert "1 done" in command("run", recipe(steps))[1]
        spectrum = xs.read("in/a.nc").sync.trials(times, window=(0, 1)).spec.psd()
        assert xs.read("out/a.nc").item() == spectrum[1, 5:21].idxmax("freq")
    assert xs.read("out/a.nc").units == "Hz"


def test_a_range_of_times_is_half_open_and_nothing_is_no_result(command, inputs):
    command("run", recipe("[{sel: {time: {start: 0.1, stop: 0.3}}}]"))
    assert xs.read("out/a.nc").sizes["time"] == 20
    assert "freq has nothing in" in command("run", recipe("[spec.psd, {sel: {freq: {start: 80}}}]"))[1]


def test_a_bad_recording_stops_no_other(command, inputs):
    command("run", recipe())
    earlier = xs.read("out/b.nc")
    Path("in/b.nc").write_bytes(Path("in/b.nc").read_bytes()[:5000])
    code, output = command("run", recipe("[spec.coherence]"))
    assert code == 1
    assert "b.nc cannot be read" in output
    assert "2 done, 1 failed" in output
    xr.testing.assert_identical(xs.read("out/b.nc"), earlier)


def test_a_disk_that_fills_is_named(command, inputs, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    command("run", recipe())
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    monkeypatch.setattr(os, "fsync", full)
    code, output = command("run", recipe("[spec.coherence]"))
    assert code == 1
    assert f"No space left on the disk for {Path('out/a.nc').absolute()}" in output
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"steps": "[spec.coherance]"},
            "step 1: 'spec.coherance' is not known. Did you mean 'spec.coherence'",
        ),
        ({"steps": "[psd]"}, "Did you mean 'spec.psd'"),
        (
            {"steps": "[spec.psd, {spec.segment: {lenght: 2}}]"},
            "step 2: spec.segment: it has no argument 'lenght'. Did you mean 'length'",
        ),
        ({"steps": "[{spec.segment: {length: 2 s}}]"}, "length must be a number"),
        ({"steps": "[{spec.delay: {antisym: no}}]"}, "true or false"),
        ({"steps": "[{spec.bandpass: {low: 1}}]"}, "needs the argument 'high'"),
        ({"steps": "[{spec.psd: , from: raw}]"}, "no earlier step is named 'raw'"),
        ({"steps": "[{spec.coherence: {kind: [total, laged]}}]"}, "Did you mean 'lagged'"),
        ({"steps": "[{events.snapshots: {events: bursts}}]"}, "{use: bursts}"),
        ({"steps": "[os.system]"}, "not known"),
        ({"steps": "[{timescale.fit: {prior: {tau: {test: []}}}}]"}, "a prior is written as"),
        ({"more": "read: {samplingrate: 1}"}, "Did you mean 'sampling_rate'"),
        ({"more": "figures: a.png"}, "Did you mean 'figure'"),
        ({"output": "out/all.nc"}, "would both write"),
        ({"output": "in/{stem}.nc"}, "overwrite an input"),
        ({"output": "out/{stem.__class__}.nc"}, "has the field"),
        ({"inputs": "nothing/*.nc"}, "no file matches"),
    ],
)
def test_a_wrong_recipe_is_refused_before_any_work(command, inputs, options, message):
    code, output = command("run", recipe(**options))
    assert code == 2
    assert message in output
    assert not Path("out").exists()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_a_stopped_command_is_finished_by_a_rerun(command, stop):
    for number in range(4):
        xs.save(noise(40, 2, 64, seed=number), f"in/{number}.nc")
    # The third save stalls halfway, so the signal surely finds a file half written.
    stalling = (
        "import itertools, os, time, xspectral.cli\n"
        "calls = itertools.count()\n"
        "os.fsync = lambda _: next(calls) == 2 and (open('stalled', 'w').close(), time.sleep(100))\n"
        "xspectral.cli.main()"
    )
    process = subprocess.Popen([sys.executable, "-c", stalling, "run", recipe(), "--jobs", "1"])
    try:
        wait_until(lambda: Path("stalled").exists() or process.poll() is not None)
    finally:
        process.send_signal(getattr(signal, stop))
    assert process.wait(30) == (130 if stop == "SIGINT" else -9)
    assert len(list(Path("out").iterdir())) == (2 if stop == "SIGINT" else 4)  # With the part and its claim.
    assert "2 done, 2 skipped" in command("run", "recipe.yaml")[1]
    assert sorted(path.name for path in Path("out").iterdir()) == [f"{number}.nc" for number in range(4)]
    assert np.isfinite(xs.read("out/2.nc")).all()


def test_cleaning_in_a_recipe(command):
    da = noise(3, 3000).assign_coords(channel_type=("channel", ["eeg", "eeg", "stim"]))
    da[0, 1500] = 99
    xs.save(da.drop_isel(time=range(700, 900)), "in/a.nc")
    Path("in/a.csv").write_text("onset,duration,type\n20,1.5,blink\n")
    steps = """
  - read_events: {path: 'in/{stem}.csv'}
    as: blinks
  - sync.regrid: {max_gap: 1}
    from: input
  - spec.pick: {kind: eeg}
  - spec.notch: {freq: 20, width: 2}
  - spec.rereference: {to: bipolar}
  - events.mark: {spans: {use: blinks}, peak_to_peak: {eeg: 50}}
  - events.mark: {spans: [[1, 2]], margin: 0.1}
    as: clean
  - events.detect: {threshold: 2, robust: true, min_duration: 0.01}
    as: peaks
  - events.snapshots: {events: {use: peaks}}
    from: clean
  - events.reject: {peak_to_peak: {eeg: 8}}
"""
    assert "1 done" in command("run", recipe(steps, more="chunks: 500"))[1]
    clean = (
        xs.read("in/a.nc")
        .sync.regrid(max_gap=1)
        .spec.pick("eeg")
        .spec.notch(20, width=2)
        .spec.rereference("bipolar")
    )
    clean = clean.events.mark([(20, 21.5)], peak_to_peak={"eeg": 50}).events.mark([(0.9, 2.1)])
    expected = clean.events.snapshots(clean.events.detect(2, robust=True)).events.reject(peak_to_peak=8)
    assert_close(xs.read("out/a.nc"), expected, 1e-8)
