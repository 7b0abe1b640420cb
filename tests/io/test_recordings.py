import sys

import numpy as np
import pytest
import scipy.io
import xarray as xr

import xspectral as xs
from tests.helpers import assert_close, no_compute

mne = pytest.importorskip("mne")
mne.set_log_level("error")


@pytest.fixture
def raw(rng):
    info = mne.create_info(["C3", "C4", "MEG 1"], 100.0, ["eeg", "eeg", "mag"])
    info["bads"] = ["C4"]
    return mne.io.RawArray(rng.standard_normal((3, 1000)), info, first_samp=250)


def test_from_mne_and_fif(raw, tmp_path):
    epochs = mne.Epochs(raw, np.array([[400, 0, 1], [700, 0, 2]]), {"a": 1, "b": 2}, -0.2, 0.5, preload=True)
    for name, obj in (("a_raw.fif", raw), ("a-epo.fif", epochs), ("a-ave.fif", epochs.average())):
        da = xs.from_mne(obj)
        assert_close(da, obj.get_data())
        assert_close(da.time, obj.times)
        assert da.bad.values.tolist() == [False, True, False]
        assert da.channel_units.values.tolist() == ["V", "V", "T"]
        obj.save(tmp_path / name)
        assert_close(xs.read(tmp_path / name, chunks={"time": 30}), da, 1e-6)
    assert xs.from_mne(epochs).condition.values.tolist() == ["a", "b"]
    with pytest.raises(TypeError, match="Raw, Epochs or Evoked"):
        xs.from_mne(np.zeros(3))


def test_eeglab(tmp_path, rng):
    values = rng.standard_normal((2, 300)).astype(np.float32)
    places = np.array([("Cz",), ("Pz",)], dtype=[("labels", "O")])
    fields = {"nbchan": 2, "trials": 1, "pnts": 300, "srate": 100.0, "xmin": 0.0, "xmax": 2.99, "event": []}
    scipy.io.savemat(tmp_path / "a.set", {"EEG": {**fields, "data": values, "chanlocs": places}})
    da = xs.read(tmp_path / "a.set")
    assert da.channel.values.tolist() == ["Cz", "Pz"]
    assert_close(da, values * 1e-6, 1e-6)


def test_brainvision_equals_fif(data):
    vhdr, fif = (xs.read(data / "formats" / name)[:26] for name in ("test.vhdr", "test_bin_raw.fif"))
    assert_close(vhdr, fif, 1e-6)


@pytest.mark.parametrize("name", ["test.edf", "test.bdf", "test.vhdr", "test_bin_raw.fif"])
def test_lazy_equals_eager(data, name):
    with no_compute():
        lazy = xs.read(data / "formats" / name, chunks={"time": 777, "channel": 20})
    xr.testing.assert_identical(lazy.compute(), xs.read(data / "formats" / name))


@pytest.mark.parametrize("name", ["test.edf", "test.bdf", "test_bin_raw.fif"])
def test_truncation_is_an_error(data, tmp_path, name):
    (tmp_path / name).write_bytes((data / "formats" / name).read_bytes()[:300_000])
    with pytest.raises(OSError, match=f"{name} is truncated"):
        xs.read(tmp_path / name)


def test_a_missing_extra_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne", None)
    (tmp_path / "a.edf").write_text("x")
    with pytest.raises(ImportError, match=r"pip install.*\[mne\]"):
        xs.read(tmp_path / "a.edf")
