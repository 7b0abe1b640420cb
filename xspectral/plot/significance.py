"""Where a test found something, drawn on the effect itself."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.gaps import runs_of
from ..core.kinds import derived_attrs, is_contrast, is_pvalue
from ..core.types import Array
from .panels import plottable

LEVEL = 0.05
_P = "_p"


def as_effect(da: xr.DataArray) -> xr.DataArray:
    """Return the difference that a contrast tested, with its p-values as a coordinate; anything else as it is."""
    if not is_contrast(da):
        return da
    attrs = da.attrs | da["difference"].attrs | derived_attrs("difference", da)
    effect = xr.DataArray(
        da["difference"].variable, da.drop_vars(["difference", "t"]).coords, name="difference"
    )
    return effect.assign_coords({_P: da.variable}).assign_attrs(attrs)


def is_effect(da: xr.DataArray) -> bool:
    """Return whether ``da`` is what `as_effect` made of a contrast."""
    return _P in da.coords


def is_marked(da: xr.DataArray) -> bool:
    """Return whether a figure of ``da`` shows what is significant."""
    return _P in da.coords or is_pvalue(da)


def significant(da: xr.DataArray, *dims: Hashable) -> Array:
    """Return where p is at most `LEVEL`, on some dims."""
    return ((da[_P] if _P in da.coords else da) <= LEVEL).transpose(*dims).values


def anywhere_along(da: xr.DataArray, dims: Sequence[Hashable], summary: xr.DataArray) -> xr.DataArray:
    """Return a summary over some dims that is marked wherever any of its points is significant."""
    if not is_marked(da):
        return summary
    p = da[_P] if is_effect(da) else da
    return summary.assign_coords({_P: p.variable.fillna(1).min(dims)})


def _edges(centres: Array) -> Array:
    if len(centres) == 1:
        return np.repeat(centres, 2)
    halves = np.diff(centres) / 2
    return np.r_[centres[:1] - halves[:1], centres[:-1] + halves, centres[-1:] + halves[-1:]]


def outline(ax: Any, flags: Array, x: Array, y: Array) -> None:
    """Draw the border of the flagged cells ``(y, x)`` of a map."""
    from matplotlib.collections import LineCollection

    padded, xs, ys = np.pad(flags, 1), _edges(np.asarray(ax.convert_xunits(x))), _edges(y)
    upright, level = np.argwhere(np.diff(padded[1:-1], axis=1)), np.argwhere(np.diff(padded[:, 1:-1], axis=0))
    sides = [[(xs[column], ys[row]), (xs[column], ys[row + 1])] for row, column in upright]
    sides += [[(xs[column], ys[row]), (xs[column + 1], ys[row])] for row, column in level]
    ax.add_collection(
        LineCollection(sides, colors="black", linewidths=1.2, capstyle="projecting"), autolim=False
    )


def emphasise(ax: Any, da: xr.DataArray, x: Hashable, line: Any) -> None:
    """Thicken a curve of differences where it is significant."""
    if _P not in da.coords:
        return
    positions, flags = np.asarray(line.get_xdata(orig=False)), significant(da, x)
    alone = runs_of(flags)[:, 0][np.diff(runs_of(flags)).ravel() == 1]
    style = {"color": line.get_color(), "alpha": 0.45}
    if plottable(da[x])[0].dtype.kind in "OU":
        alone = np.flatnonzero(flags)
    else:
        ax.plot(positions, np.where(flags, da.values, np.nan), linewidth=5, solid_capstyle="round", **style)
    ax.plot(positions[alone], da.values[alone], "o", markersize=9, markeredgewidth=0, **style)


def mark_level(ax: Any, da: xr.DataArray) -> None:
    """Draw the level on an axis of p-values, or zero on that of an effect."""
    if is_effect(da):
        ax.axhline(0, color="grey", linewidth=0.5, label="_zero")
    if is_pvalue(da):
        ax.axhline(LEVEL, color="grey", linestyle="--", linewidth=1, label="_level")
        ax.update_datalim([(ax.dataLim.x0, 1.0)])
        ax.annotate(
            f"p = {LEVEL}",
            (1, LEVEL),
            xycoords=("axes fraction", "data"),
            ha="right",
            va="bottom",
            color="grey",
            fontsize="x-small",
        )


def label_with_level(label: str, da: xr.DataArray) -> str:
    """Return the label of an effect, below a line that says what is marked."""
    if not is_effect(da):
        return label
    return f"{'marked:' if (da[_P] <= LEVEL).any() else 'nowhere is'} p ≤ {LEVEL}\n{label}"
