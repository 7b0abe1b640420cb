"""Curves, maps and channel matrices, each drawn into one panel."""

import textwrap
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.kinds import is_angle, is_pvalue
from ..core.types import Array
from . import significance
from .panels import add_legend, entries, label_of, literal, plottable

MAX_NAMED_LINES = 10


def quantiles(values: Array, shares: Sequence[float]) -> Array:
    """Return quantiles along the first axis, silently NaN where all values are."""
    is_empty = np.isnan(values).all(axis=0)
    return np.where(is_empty, np.nan, np.nanquantile(np.where(is_empty, 0, values), shares, axis=0))


def name_ticks(axis: Any, places: Array, names: Array, most: int) -> None:
    """Name places along an axis, as many as stay legible."""
    every = max(1, -(-len(names) // most))
    count, is_across = len(names[::every]), axis.axis_name == "x"
    size = "medium" if count <= 8 else "small" if count <= 22 else "xx-small" if count <= 40 else 5
    long = sum(len(str(name)) + 2 for name in names) > 45
    axis.set_ticks(
        places[::every],
        [literal(name) for name in names[::every]],
        fontsize=size,
        rotation=90 * (is_across and long),
    )


def wrapped(label: str) -> str:
    """Return a label in lines that fit beside a small panel."""
    return (
        textwrap.fill(label, 34, break_long_words=False, break_on_hyphens=False) if len(label) > 40 else label
    )


def add_colour_bar(figure: Any, image: Any, axes: Sequence[Any], da: xr.DataArray) -> None:
    """Add the colours of some panels."""
    label = significance.label_with_level(wrapped(label_of(da)), da)
    bar = figure.colorbar(image, ax=axes, label=label, aspect=20 if len(axes) < 9 else 50)
    if is_pvalue(da):
        bar.ax.axhline(significance.LEVEL, color="black")
        bar.set_ticks([significance.LEVEL], labels=[f"{significance.LEVEL}"], minor=True)


def draw_curves(ax: Any, da: xr.DataArray, x: Hashable, legend: bool = True) -> list[Any]:
    """Draw a line per entry of the other dims, or their spread if they are many; ``draw`` gives a band."""
    positions = plottable(da[x])[0]
    others = [dim for dim in da.dims if dim not in (x, "draw")]
    n_lines = int(np.prod([da.sizes[dim] for dim in others]))
    if n_lines > MAX_NAMED_LINES and not significance.is_effect(da):
        rows = da.transpose(..., x).values.reshape(-1, len(positions))
        low, middle, high = quantiles(rows, (0.05, 0.5, 0.95))
        if len(rows) <= 256:
            ax.plot(positions, rows.T, color="C0", alpha=0.2, linewidth=0.6)
        else:
            ax.fill_between(positions, low, high, color="C0", alpha=0.3, linewidth=0)
        band = "" if len(rows) <= 256 else ", and 5 to 95%"
        lines = ax.plot(
            positions, middle, "k" if len(positions) > 1 else "ko", label=f"median of {len(rows)}{band}"
        )
    else:
        lines = [draw_line(ax, part, x, label=name) for name, part in entries(da, others)]
    if legend and len(lines) <= MAX_NAMED_LINES:
        add_legend(ax)
    if is_named := da[x].dtype.kind in "OU":
        name_ticks(ax.xaxis, np.arange(len(positions)), positions, 64)
    # Dots at the ends stay whole.
    ax.margins(x=0.02 if is_named or is_angle(da) or len(positions) < 3 else 0)
    significance.mark_level(ax, da)
    return lines


def draw_line(ax: Any, da: xr.DataArray, x: Hashable, **style: Any) -> Any:
    """Draw one curve, or the median and the 95% band of its draws."""
    positions = plottable(da[x])[0]
    if is_angle(da) or da[x].dtype.kind in "OU" or len(positions) == 1:
        style |= {"marker": ".", "linestyle": "none"}  # Lines would join wraps, or unrelated labels.
        positions = [literal(label) for label in positions] if da[x].dtype.kind in "OU" else positions
    if "draw" not in da.dims:
        (line,) = ax.plot(positions, da.values, **style)
        significance.emphasise(ax, da, x, line)
        return line
    low, middle, high = quantiles(da.transpose("draw", x).values, (0.025, 0.5, 0.975))
    (line,) = ax.plot(positions, middle, **style)
    ax.fill_between(positions, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    return line


def draw_map(ax: Any, da: xr.DataArray, x: Hashable, y: Hashable, scale: dict[str, Any]) -> Any:
    """Draw a plane of values."""
    is_named = y in ("channel", "pair")
    da = da.sortby([dim for dim in (x, y)[: 2 - is_named] if dim in da.coords]).transpose(y, x)
    xs, ys = plottable(da[x])[0], -np.arange(da.sizes[y]) if is_named else plottable(da[y])[0]
    if is_named:
        name_ticks(ax.yaxis, ys, da[y].values, 40)
    mesh = ax.pcolormesh(xs, ys, da.values, shading="nearest", rasterized=True, **scale)
    if significance.is_marked(da):
        significance.outline(ax, significance.significant(da, y, x), xs, ys)
    return mesh


def draw_matrix(ax: Any, da: xr.DataArray, scale: dict[str, Any]) -> Any:
    """Draw sources by targets, naming as many channels as stay legible."""
    image = ax.imshow(
        da.transpose("source", "target").values, interpolation="nearest", aspect="auto", **scale
    )
    if significance.is_marked(da):
        flags = significance.significant(da, "source", "target")
        significance.outline(ax, flags, *(np.arange(size, dtype=float) for size in flags.shape[::-1]))
    for axis, dim in ((ax.xaxis, "target"), (ax.yaxis, "source")):
        ticks = np.arange(0, da.sizes[dim], -(-da.sizes[dim] // 22))
        axis.set_ticks(ticks, [literal(label) for label in da[dim].values[ticks]], fontsize="small")
        axis.set_label_text(dim)
    ax.tick_params(axis="x", labelrotation=90 if da.sizes["target"] > 6 else 0)
    return image


def off_diagonal(da: xr.DataArray) -> xr.DataArray:
    """Return a matrix with NaN for a channel with itself, which would take the whole colour range."""
    return da.where(da["source"] != da["target"]).assign_attrs(da.attrs) if da["source"].size > 1 else da
