"""Dask arrays over files. No file stays open, so they can go to any worker."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array as dsa
import numpy as np
from dask.base import tokenize
from numpy.typing import DTypeLike

from ..core import checks
from ..core.blocks import empty_like_meta
from ..core.types import AnyArray, Array

Chunks = Mapping[str, Any] | int | str | None
Index = tuple[slice, ...]


class UnreadableFileError(OSError, ValueError):
    """A file is broken, or is not what its name says."""


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Name the file in whatever error a library raises while it reads."""
    try:
        yield
    except (UnreadableFileError, MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:
        raise UnreadableFileError(
            f"{path} cannot be read as {kind}: {str(error).rstrip('.') or type(error).__name__}. It may be "
            "truncated or of another format."
        ) from error


def fingerprint(path: Path) -> tuple[int, int]:
    """Return what changes when a file is rewritten."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


class _FileArray:
    def __init__(
        self, path: Path, shape: Sequence[int], dtype: DTypeLike, load: Callable[[Index], Array]
    ) -> None:
        self.path, self.opened_as, self.load = path, fingerprint(path), load
        self.shape, self.dtype, self.ndim = tuple(shape), np.dtype(dtype), len(shape)

    def __getitem__(self, index: Any) -> Array:
        if fingerprint(self.path) != self.opened_as:
            raise UnreadableFileError(f"{self.path} has changed since it was opened lazily. Read it again.")
        index = index if isinstance(index, tuple) else (index,)
        index += (slice(None),) * (self.ndim - len(index))
        # Loaders read plain spans; steps and single positions are applied afterwards.
        picks = [range(size)[at] for size, at in zip(self.shape, index, strict=True)]
        runs = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        if all(runs):
            with reading(self.path, "it was when opened"):
                block = self.load(
                    tuple(slice(min(run[0], run[-1]), max(run[0], run[-1]) + 1) for run in runs)
                )
        else:
            block = np.empty([len(run) and abs(run[-1] - run[0]) + 1 for run in runs], self.dtype)
        rest = tuple(slice(None, None, pick.step) if isinstance(pick, range) else 0 for pick in picks)
        return np.asarray(block, self.dtype)[rest]


def chunks_by_dim(chunks: Chunks, dims: Sequence[Hashable]) -> dict[Hashable, Any]:
    """Return the chunk size of each dim. A bare size or ``"auto"`` is for ``epoch``, or else ``time``."""
    if not isinstance(chunks, Mapping) or not chunks:
        main = next((dim for dim in ("epoch", "time", *dims) if dim in dims), None)
        chunks = {str(main): "auto" if chunks == {} else chunks} if dims else {}
    for dim, size in chunks.items():
        if dim not in dims:
            raise ValueError(
                f"chunks= names {dim!r}, which is no dim of this file. {checks.suggestion(dim, dims)}"
            )
        if not isinstance(size, tuple) and size not in ("auto", -1):
            checks.count(f"chunks[{dim!r}]", size)
    return {dim: chunks.get(str(dim), -1) for dim in dims}


def file_array(
    path: Path,
    sizes: Mapping[Any, int],
    dtype: DTypeLike,
    load: Callable[[Index], Array],
    chunks: Chunks,
    variant: object = None,
) -> AnyArray:
    """Return a dask array whose blocks ``load`` reads. ``variant`` tells apart arrays of one file."""
    source = _FileArray(path, list(sizes.values()), np.dtype(dtype).newbyteorder("="), load)
    per_axis = tuple(chunks_by_dim(chunks, list(sizes)).values())
    name = "read-" + tokenize(str(path), source.opened_as, source.shape, per_axis, variant)
    meta = empty_like_meta(source.ndim, source.dtype)
    return dsa.from_array(source, per_axis, name=name, fancy=False, meta=meta)
