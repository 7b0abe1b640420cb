"""Signals as traces, one above the other."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.gaps import runs_of
from ..core.kinds import is_signal
from ..core.marks import excluded_of, joins_of, masked
from ..core.pairs import with_channel
from ..core.types import Array
from . import draw, panels
from .units import in_suitable_unit

_MAX_POINTS = 4000


def _envelope(times: Array, rows: Array) -> tuple[Array, Array]:
    """Return long rows as the lowest and the highest value of short spans, which look the same."""
    if len(times) <= _MAX_POINTS:
        return times, rows
    starts = np.linspace(0, len(times), _MAX_POINTS // 2, endpoint=False).astype(int)
    ends = np.stack([extreme.reduceat(rows, starts, axis=1) for extreme in (np.minimum, np.maximum)], axis=-1)
    return np.repeat(times[starts], 2), ends.reshape(len(rows), -1)


def _round_step(size: float) -> float:
    power = 10 ** np.floor(np.log10(size))
    return float(power * next(digit for digit in (1, 2, 5, 10) if digit * power >= size))


def _draw_stack(ax: Any, da: xr.DataArray) -> None:
    da = da.transpose("channel", "time")
    low, lower, middle, upper, high = draw.quantiles(
        masked(da).values.T.astype(float), (0.01, 0.25, 0.5, 0.75, 0.99)
    )
    # The quartiles hold against a long artefact that is not marked yet.
    ranges = np.where(upper > lower, np.minimum(high - low, 5 * (upper - lower)), high - low)
    units = np.broadcast_to(da.coords.get("channel_units", da.attrs.get("units", "")), len(da))
    steps, notes = np.ones(len(da)), []
    for unit in dict.fromkeys(units.tolist()):  # Channels of one unit share a scale, which no artefact sets.
        spans = ranges[(units == unit) & (ranges > 0)]
        steps[units == unit] = step = _round_step(np.median(spans)) if len(spans) else 1.0
        notes.append(in_suitable_unit(step, unit))
    times, label = panels.plottable(da["time"])
    shown, rows = _envelope(times, np.clip((da.values - middle[:, None]) / steps[:, None], -3, 3))
    ax.plot(
        shown,
        (rows - np.arange(len(da))[:, None]).T,
        color="black",
        linewidth=0.5,
        rasterized=rows.size > 10**5,
    )
    if (excluded := excluded_of(da)) is not None:
        for start, stop in runs_of(excluded.values if excluded.ndim == 1 else excluded.any("channel").values):
            ax.axvspan(times[start], times[min(stop, len(times) - 1)], color="C3", alpha=0.2, linewidth=0)
    for join in joins_of(da):
        ax.axvline(times[join], color="C0", linestyle="--", linewidth=1)
    draw.name_ticks(ax.yaxis, -np.arange(len(da)), da["channel"].values, 72)
    ax.set(xlabel=label, ylabel=panels.literal(f"channel, {' or '.join(notes)} apart"), ylim=(-len(da), 1))
    ax.margins(x=0)
    if times.dtype.kind == "f":
        ax.ticklabel_format(axis="x", useOffset=False)  # A device's clock may start anywhere.


def draw_stacks(da: xr.DataArray, ax: Any) -> Any:
    """Draw a trace for each channel, with excluded spans shaded and joins dashed."""
    if da.sizes.get("time") == 0:
        raise ValueError(
            "No time is selected. Not every clock starts at 0: see .time[0] of the whole signal."
        )
    if not is_signal(da) or da.size == 0:
        raise ValueError(f"style='stack' draws real signals on 'time', but the sizes are {dict(da.sizes)}.")
    da = with_channel(da, "")
    size = (7.0, max(2.4, 0.105 * min(da.sizes["channel"], 72) + 0.8))
    figure, (group,) = panels.arranged([da], ["channel", "time"], ax, size)
    for axis, values in group:
        _draw_stack(axis, values)
    return figure
