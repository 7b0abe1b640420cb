"""One channel of a continuous signal, scanned piece by piece."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import dask
import numpy as np
import xarray as xr

from . import checks
from .blas import serial_blas
from .blocks import is_lazy
from .pairs import labels_of, positions
from .parallel import run_task
from .types import AnyArray, Array

Result = TypeVar("Result")


def one_channel(da: xr.DataArray, channel: Hashable | None, stage: str) -> xr.DataArray:
    """Return the named channel, or the first, of a real signal that has no other dims."""
    checks.require_real(da)
    checks.require_only(
        da, ("channel", "time"), f"{stage} would find a different number of events along each dim."
    )
    if channel is not None and "channel" not in da.dims:
        if "channel" not in da.coords or da["channel"].item() != channel:
            raise ValueError(f"The signal has no channel {channel!r}, and no 'channel' dim to choose from.")
    elif "channel" in da.dims:
        da = da.isel(channel=0 if channel is None else int(positions(labels_of(da), [channel], "channel")[0]))
    return da


def scan(function: Callable[[Array, int], Result], samples: AnyArray) -> list[Result]:
    """Return ``function(piece, index of its first sample)`` for consecutive pieces of a 1-D array."""

    def on_floats(piece: Array, start: int) -> Result:
        return run_task(function, np.asarray(piece, float), start)

    if not is_lazy(samples):
        with serial_blas:  # Once, not for each piece.
            return [on_floats(samples[at : at + 2**17], at) for at in range(0, len(samples), 2**17)]
    starts = np.cumsum((0, *samples.chunks[0])).tolist()
    pieces = zip(samples.to_delayed(), starts, samples.chunks[0], strict=False)
    return list(
        dask.compute(*(dask.delayed(on_floats)(piece, start) for piece, start, size in pieces if size))
    )
