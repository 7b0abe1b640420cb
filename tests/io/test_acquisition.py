"""Acquisition systems, against Neo's own result and the numbers that were written."""

import pickle

import numpy as np
import pytest

import xspectral as xs
from tests.helpers import assert_close, read_both_ways
from tests.io import vendor_files

neo = pytest.importorskip("neo")
pytestmark = pytest.mark.filterwarnings("error::xspectral.XspectralWarning")


@pytest.fixture
def samples(rng):
    return rng.integers(-2000, 2000, (2048, 3)).astype("<i2")


@pytest.mark.parametrize(
    ("write", "reader", "volts", "start"),
    [
        (vendor_files.open_ephys, "OpenEphysBinaryIO", 0.195e-6, 2),
        (vendor_files.neuralynx, "NeuralynxIO", 1e-3 / 32768, 10),
        (vendor_files.blackrock, "BlackrockIO", 0.25e-6, 0),
        (vendor_files.intan, "IntanIO", 0.195e-6, 0),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning:neo", "ignore::DeprecationWarning")
def test_signals_are_neos_in_volts(tmp_path, samples, write, reader, volts, start):
    path = write(tmp_path, samples)
    da = read_both_ways(path)
    assert_close(da, samples.T * volts, 1e-6)
    assert (da.units, da.time[0], da[:, :1024].spec.fft().sampling_rate) == ("V", start, 2000)
    options = {"gap_tolerance_ms": 1} if reader == "NeuralynxIO" else {}
    segments = (
        getattr(neo.io, reader)(str(path), **options)
        .read_block(signal_group_mode="group-by-same-units")
        .segments
    )
    assert_close(
        da, np.concatenate([segment.analogsignals[0].rescale("V").magnitude for segment in segments]).T, 1e-5
    )
    assert_close(pickle.loads(pickle.dumps(xs.read(path, chunks=500))), da, 0)


def test_spikeglx(tmp_path, samples):
    samples[:, 2] = np.arange(2048) // 600 % 2
    path = vendor_files.spikeglx(tmp_path, samples)
    theirs = neo.io.SpikeGLXIO(str(tmp_path)).read_block().segments[0].analogsignals[0]
    for source in (path, path.with_suffix(".meta"), tmp_path):
        da = read_both_ways(source)
        assert_close(da[:2], samples.T[:2] * 5 / 32768)
        assert_close(da[:2], theirs.rescale("V").magnitude.T[:2], 1e-6)
        assert_close(da[2], samples[:, 2], 0)
    assert da.spec.pick().channel.values.tolist() == ["XA0", "XA1"]
    assert_close(xs.read_events(path, stream="XD0"), da.time.values[[600, 1200, 1800]])

    vendor_files.spikeglx(tmp_path, samples[:100], name="other_g0_t0.nidq")
    assert xs.read(path).sizes["time"] == 2048


def test_pauses_are_stretches(tmp_path, samples):
    da = xs.read(vendor_files.neuralynx(tmp_path, samples) / "CSC2.ncs")
    assert (da.channel.item(), np.bincount(da.stretch).tolist()) == ("CSC2", [1024, 1024])
    assert_close(da.time[[1023, 1024]], [10.5115, 13.512])
    (folder := tmp_path / "open ephys").mkdir()
    for recording, first in ((1, 0), (2, 10_000)):
        vendor_files.open_ephys(folder, samples, first, recording)
    da = read_both_ways(folder)
    assert (da.time[2048], da.stretch[2047], da.stretch[2048]) == (5, 0, 1)


def test_plexon(tmp_path, samples):
    path = vendor_files.plexon(tmp_path, samples)
    da = read_both_ways(path)
    assert_close(da, samples.T * 5 / 32768 / 2000)
    assert (np.bincount(da.stretch).tolist(), da.time[1024]) == ([1024, 1024], 2.512)
    assert_close(xs.read_events(path, kind="spikes"), [0.1, 0.3])
    words = xs.read_events(path, kind="triggers")
    assert (words.item(), words.code.item()) == (pytest.approx(0.2), 7)
    with pytest.raises(ValueError, match="kind="):
        xs.read_events(path)


@pytest.mark.parametrize(
    ("write", "pattern"),
    [
        (vendor_files.spikeglx, "*.bin"),
        (vendor_files.open_ephys, "continuous.dat"),
        (vendor_files.blackrock, "*.ns3"),
        (vendor_files.intan, "*.rhd"),
        (vendor_files.plexon, "*.plx"),
        (vendor_files.neuralynx, "CSC2.ncs"),
    ],
)
def test_samples_that_are_cut_short_are_refused(tmp_path, samples, write, pattern):
    path = write(tmp_path, samples)
    lazy, file = xs.read(path, chunks=500), next(tmp_path.rglob(pattern))
    file.write_bytes(file.read_bytes()[:-1200])
    with pytest.raises(ValueError, match=f"{file.name}.*truncated"):
        xs.read(path)
    with pytest.raises(ValueError, match=f"{file.name} has changed"):
        lazy.compute()


def test_phy_is_parsed_and_not_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spikes = xs.read_events(vendor_files.phy(tmp_path))
    assert_close(spikes, [0.01, 0.02, 0.05])
    assert (spikes.code.values.tolist(), spikes.group.values.tolist()) == ([4, 0, 4], ["good", "", "good"])
    assert not (tmp_path / "ran").exists()
    with pytest.raises(ValueError, match="read_events"):
        xs.read(tmp_path)


def test_a_recipe_takes_folders_and_watches_their_files(tmp_path, samples):
    for name in ("a", "b"):
        (tmp_path / "data" / name).mkdir(parents=True)
        vendor_files.open_ephys(tmp_path / "data" / name, samples)
    (tmp_path / "data/empty").mkdir()
    (recipe := tmp_path / "recipe.yaml").write_text(
        "inputs: data/*\nsteps: [spec.psd]\noutput: '{name}.nc'\n"
    )
    assert xs.batch.run(recipe).status.tolist() == ["done", "done"]
    (2 * samples).tofile(next(tmp_path.glob("data/b/**/continuous.dat")))
    assert xs.batch.run(recipe).status.tolist() == ["skipped", "done"]
    assert_close(xs.read(tmp_path / "b.nc"), 4 * xs.read(tmp_path / "a.nc"))
