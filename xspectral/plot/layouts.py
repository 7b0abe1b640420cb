"""Curves, maps or matrices, chosen by the dims of a result."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.kinds import (
    condition_dims,
    is_angle,
    is_cross_frequency,
    is_delay,
    is_power,
    is_pvalue,
    is_symmetric,
)
from ..core.schema import ORDERED_DIMS
from . import delays, draw, groups, panels, significance

_PLANES = (("freq1", "freq2"), ("time", "freq"), ("time", "freq1"), ("time", "freq2"))
_LINE_DIMS: tuple[str, ...] = (
    "kind",
    "measure",
    "estimator",
    "antisym",
    "component",
    "band",
    "channel",
    "taper",
    "epoch",
    "draw",
)
#: Beyond this many pairs, a matrix takes the place of a panel each.
_MAX_PAIR_PANELS = 20


def draw_suitably(da: xr.DataArray, part: str, hue: str | None, ax: Any) -> Any:
    """Draw curves, maps or matrices, by the dims."""
    single = [dim for dim in ("freq1", "freq2", "freq") if da.sizes.get(dim) == 1]
    da = da.squeeze(single) if "time" in da.dims else da
    da = delays.with_verdicts(da) if is_delay(da) and "lag" in da.dims and not groups.has_band(da) else da
    plane = next((dims for dims in _PLANES if set(dims) <= set(da.dims)), ())
    along: tuple[str, ...] = plane or next(
        ((dim,) for dim in ("lag", "freq", "freq1", "freq2", "time", "phase") if dim in da.dims), ()
    )
    is_matrix = "source" in da.dims and "target" in da.dims
    if is_matrix and not along:
        return _matrices([draw.off_diagonal(values) for values in panels.polar_parts(da, part)], ax)
    symmetric = is_symmetric(da)
    listed = panels.as_pair_list(
        da, diagonal=is_cross_frequency(da) or "phase" in da.dims, symmetric=symmetric
    )
    if is_cross_frequency(da) and "pair" in listed.dims and listed.notnull().any():
        listed = listed.dropna("pair", how="all")
    if is_matrix and listed.sizes["pair"] > _MAX_PAIR_PANELS:
        return _overview(panels.polar_parts(da, "phase" if part == "phase" else "magnitude")[0], along, ax)
    if (
        len(along) == 1
        and not plane
        and significance.is_effect(listed)
        and listed.sizes.get("channel", 0) > draw.MAX_NAMED_LINES
    ):
        plane = (along[0], "channel")  # So many curves would hide which of them are significant.
    # Their sizes differ a hundredfold.
    if plane and is_cross_frequency(da) and listed.sizes.get("kind") == 2:
        name = listed.attrs.get("long_name")
        return _maps(
            [
                kind.assign_attrs(long_name=f"{name} ({title})")
                for title, kind in panels.entries(listed, ["kind"])
            ],
            plane,
            ax,
        )
    if plane:
        return _maps(panels.polar_parts(listed, part), plane, ax)
    if not along:
        if not listed.dims and groups.has_band(listed):
            listed = listed.expand_dims({" ": [""]}).assign_coords(
                {
                    name: (" ", listed[name].values[None])
                    for name in listed.coords
                    if str(name).startswith("_")
                }
            )
        if not listed.dims:
            raise ValueError("A single number makes no figure. Keep a dim such as 'freq' or 'channel'.")
        named = [dim for dim in ("channel", "pair") if listed.sizes.get(dim, 0) > draw.MAX_NAMED_LINES]
        named += ["band"] * (listed.sizes.get("band", 0) > 1)
        along = (
            named[0]
            if named
            else str(max(listed.dims[::-1], key=lambda dim: (listed.sizes[dim] > 1, dim != hue))),
        )
        if along == ("pair",):
            listed = listed.assign_coords(
                pair=[
                    panels.pair_name(listed, x, y)
                    for x, y in zip(listed["source"].values, listed["target"].values, strict=True)
                ]
            )
    lines = _LINE_DIMS
    if hue is not None:
        lines = (hue, "draw")
    elif (
        groups.has_band(listed)
        and math.prod(listed.sizes.get(dim, 1) for dim in lines if dim not in along) > 3
    ):
        is_few = listed.size // listed.sizes[along[0]] <= panels.MAX_PANELS
        lines = () if is_few else lines  # So many bands would hide one another.
    return curves(panels.polar_parts(listed, part), along[0], ax, lines)


def _maps(parts: list[xr.DataArray], plane: tuple[str, ...], ax: Any) -> Any:
    figure, grids = panels.arranged(parts, list(plane), ax)
    for values, group in zip(parts, grids, strict=True):
        scale, axes = panels.colours(values), [axis for axis, _ in group]
        images = [draw.draw_map(axis, data, plane[0], plane[1], scale) for axis, data in group]
        panels.label_axes(axes, *(panels.plottable(values[dim])[1] for dim in plane))
        draw.add_colour_bar(figure, images[0], axes, values)
    return figure


def _matrices(parts: list[xr.DataArray], ax: Any) -> Any:
    figure, grids = panels.arranged(parts, ["source", "target"], ax, size=(4.4, 4.0))
    for values, group in zip(parts, grids, strict=True):
        scale = panels.colours(values)
        images = [draw.draw_matrix(axis, data, scale) for axis, data in group]
        draw.add_colour_bar(figure, images[0], [axis for axis, _ in group], values)
    return figure


def curves(parts: list[xr.DataArray], x: str, ax: Any, lines: Sequence[str] = _LINE_DIMS) -> Any:
    """Draw curves along ``x``: a line per entry of the dims ``lines``, and a panel for the others."""
    keep: list[Hashable] = [x, *lines, *condition_dims(parts[0]) * _is_single(parts[0], lines)]
    if (np.size(ax) == len(parts) and ax is not None) or parts[0].sizes.get("pair", 0) > _MAX_PAIR_PANELS:
        keep = list(parts[0].dims)
    figure, grids = panels.arranged(parts, keep, ax)
    for values, group in zip(parts, grids, strict=True):
        for number, (axis, data) in enumerate(group):
            if number:
                axis.sharey(group[0][0])
            _draw_curves(axis, data, x, legend=number == 0)
        _scale(group[0][0], values)  # After all panels, since a limit that is set no longer follows the data.
        label = panels.wrapped(panels.label_of(values))
        panels.label_axes([axis for axis, _ in group], panels.plottable(values[x])[1], label)
    return figure


def _is_single(da: xr.DataArray, lines: Sequence[str]) -> bool:
    """Return whether a panel would hold one curve, so that conditions can share it."""
    return all(da.sizes.get(dim, 1) == 1 for dim in lines if dim != "draw")


def _draw_curves(axis: Any, data: xr.DataArray, x: str, legend: bool) -> None:
    lines = draw.draw_curves(axis, data, x, legend)
    if is_delay(data) and x == "lag" and "verdict" in data.coords:
        delays.mark_peaks(axis, lines, data)


def _scale(axis: Any, values: xr.DataArray) -> None:
    if (is_power(values) or is_pvalue(values)) and (values > 0).any() and not (values < 0).any():
        axis.set_yscale("log")
        if is_power(values):
            axis.set_ylim(bottom=max(axis.get_ylim()[0], float(values.max()) * 1e-8))


def _overview(da: xr.DataArray, along: tuple[str, ...], ax: Any) -> Any:
    """Draw many pairs as a matrix, beside their spread or the strongest one."""
    own_pairs = is_cross_frequency(da)
    da = da if own_pairs else draw.off_diagonal(da)
    if is_delay(da) and along == ("lag",) and "verdict" in da.coords:
        return _matrices([delays.clear_peaks(da)], ax)
    how = "largest" if own_pairs else "mean"
    if is_angle(da):
        how, pointer = "circular mean", da.copy(data=np.exp(1j * da.values)).mean(along)
        summary = pointer.copy(data=np.angle(pointer.values)).assign_attrs(da.attrs)
    else:
        summary = (da.max(along) if own_pairs else da.mean(along)).assign_attrs(da.attrs)
    summary = significance.anywhere_along(da, along, summary)
    summary.attrs["long_name"] = f"{how} {da.attrs.get('long_name', da.name)}"
    if da.ndim > 2 + len(along):
        return _matrices([summary], ax)
    figure, (left, right) = panels.make_axes(2, ax, size=(5.6, 4.6))
    _matrices([summary], left)
    left.set_title(f"{how} over {' and '.join(along)}" + "; marked if anywhere" * significance.is_marked(da))
    if len(along) == 1:
        pairs = panels.as_pair_list(da.drop_vars(groups.BAND, errors="ignore"), symmetric=is_symmetric(da))
        curves([pairs], along[0], right)
    else:
        row, column = np.unravel_index(
            np.argmax(summary.transpose("source", "target").fillna(-np.inf).values),
            (da.sizes["source"], da.sizes["target"]),
        )
        _maps([da.isel(source=row, target=column)], along, right)
        right.set_title(f"strongest: {right.get_title()}")
    return figure


def has_curves(da: xr.DataArray) -> bool:
    """Return whether ``da`` is drawn along an axis, where it can have a band, and not in colours."""
    is_matrix = da.sizes.get("source", 1) * da.sizes.get("target", 1) > _MAX_PAIR_PANELS
    n_axes = sum(da.sizes.get(dim, 1) > 1 for dim in ORDERED_DIMS)
    return n_axes < 2 and not is_matrix and (n_axes == 1 or not {"source", "target"} <= set(da.dims))
