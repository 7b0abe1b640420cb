"""Where a test found something, drawn on the effect itself."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.counts import count_of
from ..core.gaps import runs_of
from ..core.kinds import derived_attrs, effect_name, is_pvalue, own_attr
from ..core.schema import RESULT_COORDS
from ..core.types import Array
from .groups import count_in_words, with_band

LEVEL = 0.05
_P = "_p"
_CORRECTIONS = {
    "none": "uncorrected",
    "max": "corrected by the maximum statistic",
    "fdr": "corrected for the false discovery rate",
    "cluster": "corrected by clusters",
    "tfce": "corrected by TFCE",
    "network": "corrected by networks",
}


def as_effect(da: xr.DataArray) -> xr.DataArray:
    """Return the effect that a test found, with its p-values as a coordinate; anything else as it is."""
    if not is_pvalue(da) or (name := effect_name(da)) is None:
        return da
    attrs = da.attrs | da[name].attrs | derived_attrs("F" if name == "F" else "difference", da)
    others = da.drop_vars(RESULT_COORDS["pvalue"], errors="ignore").coords
    effect = xr.DataArray(da[name].variable, others, name=name).assign_coords({_P: da.variable})
    if "lower" in da.coords and "upper" in da.coords:
        effect = with_band(effect, da["lower"].variable, da["upper"].variable)
    return effect.assign_attrs(attrs)


def in_words(da: xr.DataArray) -> str:
    """Return for a caption what a figure of a test marks, with its correction and its n."""
    if not is_pvalue(da):
        return ""
    details = [_CORRECTIONS.get(str(own_attr(da, "correction")), "")]
    if effect_name(da) is not None and "n" in da.coords:
        what = da["n"].attrs.get("long_name", "").removeprefix("number of ")
        details.append(count_in_words(da["n"].where(da.notnull(), 0), what))
    elif not {"t", "F"} & set(da.coords) and (count := count_of(da, "n_averaged")) is not None:
        details.append(count_in_words(count, "averages"))
    verdict = f"Marked: p ≤ {LEVEL}" if (da <= LEVEL).any() else f"Nowhere is p ≤ {LEVEL}"
    if effect_name(da) is None and (da <= LEVEL).any():
        verdict = f"The line is at p = {LEVEL}"
    return f"{verdict} ({', '.join(filter(None, details))})." if any(details) else f"{verdict}."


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


def underline(ax: Any, parts: Sequence[xr.DataArray], x: Hashable, lines: Sequence[Any]) -> None:
    """Draw a bar below the curves of effects where each is significant, or a star below a dot."""
    found = [(part, line) for part, line in zip(parts, lines, strict=True) if is_effect(part)]
    found = [(part, line) for part, line in found if significant(part, x).any()]
    step = min(0.03, 0.2 / max(len(found), 1))
    for row, (part, line) in enumerate(found):
        positions = np.asarray(line.get_xdata(orig=False))
        flags = significant(part, x)
        style = {"color": line.get_color(), "transform": ax.get_xaxis_transform(), "gid": "significant"}
        if line.get_linestyle() == "None":
            ax.plot(positions[flags], np.full(flags.sum(), 0.03 + row * step), "*", **style)
            continue
        for ends in _edges(positions)[runs_of(flags)]:
            ax.plot(ends, [0.025 + row * step] * 2, linewidth=3, solid_capstyle="butt", scalex=False, **style)
    if found:
        ax.margins(y=0.1 + len(found) * step)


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
