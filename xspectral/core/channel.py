"""One channel of a continuous signal, scanned piece by piece."""

import itertools
from collections.abc import Callable, Hashable
from typing import TypeVar

import dask
import numpy as np
import xarray as xr

from . import checks
from .engine.blocks import is_lazy
from .engine.threads import run_task, serial_blas
from .marks import deciding_channels, masked
from .pairs import labels_of, positions
from .types import AnyArray, Array

Result = TypeVar("Result")


def one_channel(da: xr.DataArray, channel: Hashable | None, stage: str) -> xr.DataArray:
    """Return the named channel, or the first good one, of a real signal; its excluded samples are NaN."""
    checks.require_real(da)
    checks.require_only(
        da, ("channel", "time"), f"{stage} would find a different number of events along each dim."
    )
    if channel is not None and "channel" not in da.dims:
        if "channel" not in da.coords or da["channel"].item() != channel:
            raise ValueError(
                f"The signal has no channel {channel!r}, and no 'channel' dim to choose from. "
                "Name none, or pass all channels."
            )
    elif "channel" in da.dims:
        found = (
            np.flatnonzero(deciding_channels(da))
            if channel is None
            else positions(labels_of(da), [channel], "channel")
        )
        da = da.isel(channel=int(found[0]))
    return masked(da)


def scan(function: Callable[[Array, int], Result], samples: AnyArray, joins: Array) -> list[list[Result]]:
    """Return for each stretch ``function(piece, index of its first sample)`` of its consecutive pieces."""

    def on_floats(piece: Array, start: int) -> list[tuple[int, Result]]:
        first, last = np.searchsorted(joins, [start, start + len(piece) - 1], "right")
        parts = zip(
            np.split(np.asarray(piece, float), joins[first:last] - start),
            [start, *joins[first:last]],
            strict=True,
        )
        return [
            (int(first) + number, run_task(function, part, int(at)))
            for number, (part, at) in enumerate(parts)
        ]

    if is_lazy(samples):
        starts = np.cumsum((0, *samples.chunks[0])).tolist()
        pieces = zip(samples.to_delayed(), starts, samples.chunks[0], strict=False)
        found = dask.compute(
            *(dask.delayed(on_floats)(piece, start) for piece, start, size in pieces if size)
        )
    else:
        with serial_blas:  # Once, not for each piece.
            found = [on_floats(samples[at : at + 2**17], at) for at in range(0, len(samples), 2**17)]
    stretches: list[list[Result]] = [[] for _ in range(len(joins) + 1)]
    for number, result in itertools.chain.from_iterable(found):
        stretches[number].append(result)
    return stretches
