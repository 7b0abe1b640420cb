"""Curves, maps and channel matrices, each drawn into one panel."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.kinds import is_angle
from ..core.types import Array
from .panels import add_legend, entries, literal, plottable

MAX_NAMED_LINES = 10


def quantiles(values: Array, shares: Sequence[float]) -> Array:
    """Return quantiles along the first axis, silently NaN where all values are."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanquantile(values, shares, axis=0)


def draw_curves(ax: Any, da: xr.DataArray, x: Hashable, legend: bool = True) -> list[Any]:
    """Draw a line per entry of the other dims, or their spread if they are many; ``draw`` gives a band."""
    positions = plottable(da[x])[0]
    others = [dim for dim in da.dims if dim not in (x, "draw")]
    n_lines = int(np.prod([da.sizes[dim] for dim in others]))
    if n_lines > MAX_NAMED_LINES:
        rows = da.transpose(..., x).values.reshape(-1, len(positions))
        low, middle, high = quantiles(rows, (0.05, 0.5, 0.95))
        if len(rows) <= 256:
            ax.plot(positions, rows.T, color="C0", alpha=0.2, linewidth=0.6)
        else:
            ax.fill_between(positions, low, high, color="C0", alpha=0.3, linewidth=0)
        band = "" if len(rows) <= 256 else ", and 5 to 95%"
        lines = ax.plot(positions, middle, color="black", label=f"median of {len(rows)}{band}")
    else:
        lines = [draw_line(ax, part, x, label=name) for name, part in entries(da, others)]
    if legend:
        add_legend(ax)
    ax.margins(x=0)
    return lines


def draw_line(ax: Any, da: xr.DataArray, x: Hashable, **style: Any) -> Any:
    """Draw one curve, or the median and the 95% band of its draws."""
    positions = plottable(da[x])[0]
    if is_angle(da) or da[x].dtype.kind in "OU":
        style |= {"marker": ".", "linestyle": "none"}  # Lines would join wraps, or unrelated labels.
        positions = [literal(label) for label in positions] if da[x].dtype.kind in "OU" else positions
    if "draw" not in da.dims:
        return ax.plot(positions, da.values, **style)[0]
    low, middle, high = quantiles(da.transpose("draw", x).values, (0.025, 0.5, 0.975))
    (line,) = ax.plot(positions, middle, **style)
    ax.fill_between(positions, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    return line


def draw_map(ax: Any, da: xr.DataArray, x: Hashable, y: Hashable, scale: dict[str, Any]) -> Any:
    """Draw a plane of values."""
    da = da.sortby([dim for dim in (x, y) if dim in da.coords]).transpose(y, x)
    return ax.pcolormesh(
        plottable(da[x])[0], plottable(da[y])[0], da.values, shading="nearest", rasterized=True, **scale
    )


def draw_matrix(ax: Any, da: xr.DataArray, scale: dict[str, Any]) -> Any:
    """Draw sources by targets, naming as many channels as stay legible."""
    image = ax.imshow(
        da.transpose("source", "target").values, interpolation="nearest", aspect="auto", **scale
    )
    for axis, dim in ((ax.xaxis, "target"), (ax.yaxis, "source")):
        ticks = np.arange(0, da.sizes[dim], -(-da.sizes[dim] // 22))
        axis.set_ticks(ticks, [literal(label) for label in da[dim].values[ticks]], fontsize="small")
        axis.set_label_text(dim)
    ax.tick_params(axis="x", labelrotation=90 if da.sizes["target"] > 6 else 0)
    return image


def off_diagonal(da: xr.DataArray) -> xr.DataArray:
    """Return a matrix with NaN for a channel with itself, which would take the whole colour range."""
    return da.where(da["source"] != da["target"]).assign_attrs(da.attrs) if da["source"].size > 1 else da
