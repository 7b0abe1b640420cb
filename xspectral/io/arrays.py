"""Signals in NumPy and MATLAB files, which do not say what their axes are."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core import checks
from ..core.deferred import scipy
from ..core.memory import require_memory
from ..core.signals import from_array
from ..core.types import Array
from .lazy import Chunks, Index, UnreadableFileError, file_array, fingerprint, reading

_RATE_NAMES = {"fs", "sfreq", "srate", "sampling_rate", "sample_rate", "samplingrate", "fsample"}
_MATLAB_NUMBERS = {
    "double",
    "single",
    "logical",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
}


@dataclass(frozen=True)
class _Stored:
    """A numeric array in a file."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[Index], Array]

    def whole(self) -> Array:
        return self.load(tuple(slice(0, size) for size in self.shape))


def _in_memory(array: Array) -> _Stored:
    return _Stored(array.shape, array.dtype, array.__getitem__)


def _load_npy(path: Path, index: Index) -> Array:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])


def _npy_arrays(path: Path) -> dict[str, _Stored]:
    with open(path, "rb") as file:
        np.lib.format.read_magic(file)
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    return {"array": _Stored(mapped.shape, mapped.dtype, partial(_load_npy, path))}


def _npz_arrays(path: Path) -> dict[str, _Stored]:
    found = {}
    with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                found[name] = _in_memory(np.asarray(archive[name]))
            except ValueError as error:
                if "pickle" not in str(error):  # Pickled entries are passed over, never loaded.
                    raise
    return found


def _fields(prefix: str, struct: dict[str, Any]) -> Iterator[tuple[str, _Stored]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _fields(f"{prefix}{name}.", value)
        elif isinstance(value, np.ndarray | int | float) and not name.startswith("__"):
            yield prefix + name, _in_memory(np.asarray(value))


def _load_hdf5(path: Path, name: str, axes: list[int], index: Index) -> Array:
    import h5py

    with h5py.File(path, "r") as file:
        full: list[Any] = [0] * file[name].ndim
        for axis, span in zip(axes, index, strict=True):
            full[axis] = span
        return np.asarray(file[name][tuple(full)]).T


def _mat_arrays(path: Path) -> dict[str, _Stored]:
    import h5py

    if not h5py.is_hdf5(path):
        return dict(_fields("", scipy.io.loadmat(path, simplify_cells=True)))
    found = {}

    def visit(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", "double")
        numeric = (kind.decode() if isinstance(kind, bytes) else kind) in _MATLAB_NUMBERS
        if (
            isinstance(item, h5py.Dataset)
            and numeric
            and not name.startswith("#")
            and "MATLAB_empty" not in item.attrs
        ):
            # HDF5 holds MATLAB's axes in reverse.
            axes = [axis for axis in reversed(range(item.ndim)) if item.shape[axis] != 1]
            shape = tuple(item.shape[axis] for axis in axes)
            found[name.replace("/", ".")] = _Stored(shape, item.dtype, partial(_load_hdf5, path, name, axes))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


_READERS = {
    ".npy": (_npy_arrays, "a NumPy array"),
    ".npz": (_npz_arrays, "a NumPy archive"),
    ".mat": (_mat_arrays, "a MATLAB file"),
}
SUFFIXES = tuple(_READERS)


@lru_cache(maxsize=1)
def _arrays_of(path: Path, version: object) -> dict[str, _Stored]:
    return _READERS[path.suffix.lower()][0](path)


def _load_again(path: Path, name: str, index: Index) -> Array:
    """Read a block from the file, so that a graph holds no values even where a format loads only whole."""
    return np.array(_arrays_of(path, fingerprint(path))[name].load(index))


def _rate(path: Path, arrays: dict[str, _Stored], variable: str) -> float:
    """Return the rate that lies beside a variable, or in a struct that holds it."""
    place = variable
    while place:
        place = place.rpartition(".")[0]
        rates = {
            float(item.whole().item())
            for name, item in arrays.items()
            if name.rpartition(".")[0] == place
            and name.rpartition(".")[2].lower() in _RATE_NAMES
            and np.prod(item.shape) == 1
        }
        if len(rates) == 1:
            return rates.pop()
    raise ValueError(f"{path} does not give one sampling rate. Pass sampling_rate= in Hz.")


def read_array(
    path: Path, sampling_rate: float | None, variable: str | None, dims: Sequence[str] | None, chunks: Chunks
) -> xr.DataArray:
    """Return the signal in a .npy, .npz or .mat file."""
    suffix = path.suffix.lower()
    with reading(path, _READERS[suffix][1]):
        arrays = {
            name: item for name, item in _READERS[suffix][0](path).items() if item.dtype.kind in "biufc"
        }
    signals = [name for name, item in arrays.items() if np.prod(item.shape) > 1]
    if not signals:
        raise UnreadableFileError(
            f"{path} holds no array of numbers. Cell arrays and pickled objects are not read."
        )
    if variable not in signals and (variable is not None or len(signals) > 1):
        raise ValueError(
            f"{path}: name one of its arrays with variable=. {checks.suggestion(variable, signals)}"
        )
    variable = variable or signals[0]
    stored, rate = arrays[variable], sampling_rate or _rate(path, arrays, variable)

    shape = stored.shape
    if dims is None and len(shape) > 1 and shape[-2] > shape[-1] and (len(shape) == 2 or shape[-2] > 512):
        raise ValueError(
            f"{path} has shape {shape}, which would be {shape[-2]} channels of {shape[-1]} samples. Name its "
            "axes, as in dims=('time', 'channel')."
        )
    if suffix == ".mat" and dims is not None and len(dims) == len(shape) + 1 and "channel" in dims:
        # MATLAB's axes of length one were dropped; the one of a single channel comes back.
        rest = [dim for dim in dims if dim != "channel"]
        return read_array(path, rate, variable, rest, chunks).expand_dims(channel=["ch0"]).transpose(*dims)
    template = from_array(np.broadcast_to(0.0, shape), rate, dims)
    if chunks is not None:
        load = partial(_load_again, path, variable)
        return template.copy(data=file_array(path, template.sizes, stored.dtype, load, chunks, variable))
    require_memory(shape, stored.dtype, "Read it lazily with chunks='auto'.")
    with reading(path, _READERS[suffix][1]):
        return template.copy(data=stored.whole().astype(stored.dtype.newbyteorder("="), copy=False))
