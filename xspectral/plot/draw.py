"""Curves, maps and channel matrices, each drawn into one panel."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.kinds import is_angle, is_pvalue, is_undirected
from ..core.types import Array
from . import significance
from .groups import BAND, ONLY_A_BAND, has_band
from .panels import add_legend, entries, label_of, literal, plottable, wrapped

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


def add_colour_bar(figure: Any, image: Any, axes: Sequence[Any], da: xr.DataArray) -> None:
    """Add the colours of some panels."""
    label = wrapped(label_of(da))
    bar = figure.colorbar(image, ax=axes, label=label, aspect=20 if len(axes) < 9 else 50)
    if is_pvalue(da):
        bar.ax.axhline(significance.LEVEL, color="black")
        bar.set_ticks([significance.LEVEL], labels=[f"{significance.LEVEL}"], minor=True)


def draw_curves(ax: Any, da: xr.DataArray, x: Hashable, legend: bool = True) -> list[Any]:
    """Draw a line per entry of the other dims, or their spread if they are many; ``draw`` gives a band."""
    positions = plottable(da[x])[0]
    others = [dim for dim in da.dims if dim not in (x, "draw")]
    n_lines = int(np.prod([da.sizes[dim] for dim in others]))
    if n_lines > MAX_NAMED_LINES and not significance.is_effect(da) and not has_band(da):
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
        parts = entries(da, others)
        shifts = np.linspace(-0.3, 0.3, len(parts) + 2)[1:-1] * has_band(da)
        lines = [
            draw_line(ax, part, x, shift, label=name)
            for (name, part), shift in zip(parts, shifts, strict=True)
        ]
        significance.underline(ax, [part for _, part in parts], x, lines)
    if legend and len(lines) <= MAX_NAMED_LINES:
        add_legend(ax)
    if is_named := da[x].dtype.kind in "OU":
        name_ticks(ax.xaxis, np.arange(len(positions)), positions, 64)
    # Dots at the ends stay whole.
    ax.margins(x=0.02 if is_named or is_angle(da) or len(positions) < 3 else 0)
    significance.mark_level(ax, da)
    return lines


def draw_line(ax: Any, da: xr.DataArray, x: Hashable, shift: float = 0.0, **style: Any) -> Any:
    """Draw one curve with its band. At named places it is dots with bars, moved aside by ``shift``."""
    is_named = da[x].dtype.kind in "OU"
    positions = np.arange(da.sizes[x]) + shift if is_named else plottable(da[x])[0]
    is_dotted = (
        is_named or is_angle(da) or len(positions) == 1
    )  # Lines would join wraps, or unrelated labels.
    if is_dotted:
        style |= {"marker": ".", "linestyle": "none"}
    if ONLY_A_BAND in da.attrs:
        # It takes no colour from the cycle, so the estimate that is drawn next gets the same one.
        n_before = sum(line.get_gid() == "band" for line in ax.lines)
        style = {"color": f"C{n_before}"} | style | {"marker": "none", "linestyle": "none", "gid": "band"}
    middle = da.values
    band = [da[name].values for name in BAND] if has_band(da) else []
    if "draw" in da.dims:
        middle, *band = quantiles(da.transpose("draw", x).values, (0.5, 0.025, 0.975))
    (line,) = ax.plot(positions, middle, **style)
    if band and is_dotted:
        ax.vlines(positions, *band, color=line.get_color(), linewidth=1, gid="band")
    elif band:
        ax.fill_between(positions, *band, color=line.get_color(), alpha=0.25, linewidth=0, gid="band")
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


def _is_mirrored(da: xr.DataArray) -> bool:
    """Return whether each half of a matrix repeats the other."""
    if not is_undirected(da) or not np.array_equal(da["source"], da["target"]) or len(da) < 2:
        return False
    return bool(np.allclose(da.values, da.values.T, atol=0, equal_nan=True))


def draw_matrix(ax: Any, da: xr.DataArray, scale: dict[str, Any]) -> Any:
    """Draw sources by targets, or one triangle if the pairs have no direction."""
    da = da.transpose("source", "target")
    is_half = _is_mirrored(da)
    shown = np.tri(len(da)) > 0 if is_half else np.ones(da.shape, bool)
    image = ax.imshow(np.where(shown, da.values, np.nan), interpolation="nearest", aspect="auto", **scale)
    if significance.is_marked(da):
        flags = significance.significant(da, "source", "target") & shown
        significance.outline(ax, flags, *(np.arange(size, dtype=float) for size in flags.shape[::-1]))
    for axis, dim in ((ax.xaxis, "target"), (ax.yaxis, "source")):
        ticks = np.arange(0, da.sizes[dim], -(-da.sizes[dim] // 22))
        axis.set_ticks(ticks, [literal(label) for label in da[dim].values[ticks]], fontsize="small")
        axis.set_label_text("channel" if is_half else dim)
    ax.spines[["top", "right"]].set_visible(not is_half)
    ax.tick_params(axis="x", labelrotation=90 if da.sizes["target"] > 6 else 0)
    return image


def off_diagonal(da: xr.DataArray) -> xr.DataArray:
    """Return a matrix with NaN for a channel with itself, which would take the whole colour range."""
    return da.where(da["source"] != da["target"]).assign_attrs(da.attrs) if da["source"].size > 1 else da
