import h5py
import numpy as np
import pytest
import scipy.io

import xspectral as xs
from tests.helpers import assert_close, no_compute


def save_mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=np.atleast_2d(array).T).attrs["MATLAB_class"] = b"double"
        file.create_dataset("label", data=np.ones((9, 1), np.uint16)).attrs["MATLAB_class"] = b"char"


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "a.mat": scipy.io.savemat,
    "b.MAT": save_mat73,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("shape", [(9,), (2, 9), (4, 2, 9)])
@pytest.mark.parametrize("chunks", [None, {"time": 4}])
def test_archives(tmp_path, rng, name, shape, chunks):
    values = rng.standard_normal(shape)
    WRITERS[name](tmp_path / name, {"lfp": values, "Fs": 250.0})
    with no_compute():
        da = xs.read(tmp_path / name, chunks=chunks)
    assert_close(da, values)
    assert da.time[1] == 1 / 250


def test_choosing_a_variable(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"rec": {"lfp": np.ones((2, 9)), "emg": np.zeros(9), "name": "x"}})
    with pytest.raises(ValueError, match=r"variable=.*rec\.lfp"):
        xs.read(tmp_path / "a.mat", 10)
    assert xs.read(tmp_path / "a.mat", 10, variable="rec.emg", dims=("time", "channel")).shape == (9, 1)


def test_the_rate_is_that_of_the_variables_own_struct(tmp_path):
    scipy.io.savemat(
        path := tmp_path / "a.mat", {"lfp": {"data": np.ones(9)}, "eye": {"data": np.ones(9), "fs": 50}}
    )
    assert xs.read(path, variable="eye.data").time[1] == 0.02
    with pytest.raises(ValueError, match="sampling_rate="):
        xs.read(path, variable="lfp.data")


def test_npy_needs_a_rate_and_plausible_axes(tmp_path):
    np.save(path := tmp_path / "a.npy", np.arange(200, dtype=">i2").reshape(100, 2))
    with pytest.raises(ValueError, match="sampling_rate="):
        xs.read(path)
    with pytest.raises(ValueError, match="dims="):
        xs.read(path, 10)
    for chunks in (None, 30):
        assert xs.read(path, 10, dims=("time", "channel"), chunks=chunks).sel(channel="ch1")[3] == 7


def test_broken_files_are_named(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, []], object))
    np.savez(tmp_path / "objects.npz", a=np.array([{}, []], object))
    np.save(cut := tmp_path / "cut.npy", np.ones(1000))
    cut.write_bytes(cut.read_bytes()[:500])
    for name in ("text.npy", "text.npz", "text.mat", "text.nc", "text.xyz"):
        (tmp_path / name).write_text("no array here")
    (tmp_path / "empty.nc").touch()
    for path in [*tmp_path.iterdir(), tmp_path / "absent.npy"]:
        with pytest.raises((OSError, ValueError), match=path.name):
            xs.read(path, 10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling_rate": 0}, "above zero"),
        ({"dims": ("time",)}, "one distinct name"),
        ({"channels": ["a"]}, "1 labels for 2"),
        ({"channels": ["a", "a"]}, "twice"),
    ],
)
def test_from_array_checks(options, message):
    with pytest.raises(ValueError, match=message):
        xs.from_array(np.zeros((2, 5)), **{"sampling_rate": 10, **options})


def test_masked_samples_are_nan():
    assert_close(xs.from_array(np.ma.array([1, 2], mask=[0, 1]), 1), [1, np.nan])


@pytest.mark.parametrize("chunks", [700, {"time": 1500, "channel": 2}])
def test_filters_that_read_their_overlap_from_the_file(tmp_path, rng, chunks):
    np.save(path := tmp_path / "a.npy", rng.integers(-99, 99, (3, 9000), np.int16))
    for stage in (
        lambda da: da.spec.resample(70),
        lambda da: da.spec.bandpass(10, 20),
        lambda da: da.spec.morlet([9]),
    ):
        assert_close(stage(xs.read(path, 100, chunks=chunks)), stage(xs.read(path, 100)), 1e-7)
