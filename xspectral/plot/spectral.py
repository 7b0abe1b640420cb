"""Figures of the results of ``.spec``."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..core import checks
from ..core.engine.resources import require_memory
from ..core.kinds import (
    condition_dims,
    is_angle,
    is_cross_frequency,
    is_delay,
    is_power,
    is_pvalue,
    is_spatial_filters,
    is_symmetric,
)
from ..core.positions import positions_of
from ..core.schema import MEASURE
from . import delays, draw, heads, panels, significance, traces

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLANES = (("freq1", "freq2"), ("time", "freq"), ("time", "freq1"), ("time", "freq2"))
_LINE_DIMS = (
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


@panels.trustworthy
def plot(da: xr.DataArray, /, *, ax: Any = None, part: str = "both", style: str | None = None) -> "Figure":
    """Draw a result in the way that suits it.

    Spectra, coherence and delays are curves, with the peak of a delay marked, and a note if it does not stand
    out or the reverse pair contradicts it. Bispectra, comodulograms
    and time-frequency results are maps. There is a panel per channel or pair; more than 20 pairs become
    a channel matrix. A ``draw`` dim becomes a 95% band. A `contrast` is drawn as its difference, with what is
    significant outlined or thickened. Of `spatial_filters`, the first six patterns are drawn, on heads if the
    channels have positions.

    Parameters
    ----------
    da : xarray.DataArray
        A signal, or the result of a ``.spec`` stage. A lazy one is computed.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw. A single axes is divided if there are several panels.
    part : {"both", "magnitude", "phase"}
        What to show of complex values.
    style : {None, "scalp", "stack"}
        ``"scalp"`` draws maps of the head, for a value per channel and band; it needs positions, as from `locate`.
        ``"stack"`` draws a signal's channels one above the other, with its marks shaded.

    Returns
    -------
    matplotlib.figure.Figure
    """
    checks.require_array(da, "plot.spec")
    checks.one_of("part", part, ("both", "magnitude", "phase"))
    require_memory(da.shape, da.dtype, "Select what to plot first.")
    if checks.one_of("style", style, (None, "scalp", "stack")) == "stack":
        if is_pvalue(da):
            raise ValueError("style='stack' draws signals. Leave it out to see what is significant.")
        return traces.draw_stacks(da.compute(), ax)
    if is_spatial_filters(da):
        return _patterns(da.compute(), style, ax)
    da = significance.as_effect(da.compute())
    if style == "scalp":
        return heads.draw_heads(panels.polar_parts(da, "phase" if part == "phase" else "magnitude")[0], ax)
    single = [dim for dim in ("freq1", "freq2", "freq") if da.sizes.get(dim) == 1]
    da = da.squeeze(single) if "time" in da.dims else da
    da = delays.with_verdicts(da) if is_delay(da) and "lag" in da.dims else da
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
        if not listed.dims:
            raise ValueError("A single number makes no figure. Keep a dim such as 'freq' or 'channel'.")
        named = [dim for dim in ("channel", "pair") if listed.sizes.get(dim, 0) > draw.MAX_NAMED_LINES]
        named += ["band"] * (listed.sizes.get("band", 0) > 1)
        along = (named[0] if named else str(max(listed.dims[::-1], key=lambda dim: listed.sizes[dim] > 1)),)
        if along == ("pair",):
            listed = listed.assign_coords(
                pair=[
                    panels.pair_name(listed, x, y)
                    for x, y in zip(listed["source"].values, listed["target"].values, strict=True)
                ]
            )
    return curves(panels.polar_parts(listed, part), along[0], ax)


def _patterns(filters: xr.DataArray, style: str | None, ax: Any) -> Any:
    filters = (filters if "component" in filters.dims else filters.expand_dims("component")).isel(
        component=slice(6)
    )
    patterns = filters.copy(data=filters["pattern"].broadcast_like(filters).values).drop_vars("pattern")
    patterns = patterns.rename("pattern").assign_attrs({"long_name": "pattern", MEASURE: "pattern"})
    if "ratio" in filters.coords and set(filters["ratio"].dims) <= {"component"}:
        both = zip(filters["component"].values, np.atleast_1d(filters["ratio"]), strict=True)
        patterns["component"] = [f"component {number}, ratio {ratio:.3g}" for number, ratio in both]
    if style == "scalp" or np.isfinite(positions_of(patterns)).any():
        return heads.draw_heads(patterns, ax)
    return curves([patterns], "channel", ax, lines=["component"])


def _maps(parts: list[xr.DataArray], plane: tuple[str, ...], ax: Any) -> Any:
    figure, groups = panels.arranged(parts, list(plane), ax)
    for values, group in zip(parts, groups, strict=True):
        scale, axes = panels.colours(values), [axis for axis, _ in group]
        images = [draw.draw_map(axis, data, plane[0], plane[1], scale) for axis, data in group]
        panels.label_axes(axes, *(panels.plottable(values[dim])[1] for dim in plane))
        draw.add_colour_bar(figure, images[0], axes, values)
    return figure


def _matrices(parts: list[xr.DataArray], ax: Any) -> Any:
    figure, groups = panels.arranged(parts, ["source", "target"], ax)
    for values, group in zip(parts, groups, strict=True):
        scale = panels.colours(values)
        images = [draw.draw_matrix(axis, data, scale) for axis, data in group]
        draw.add_colour_bar(figure, images[0], [axis for axis, _ in group], values)
    return figure


def curves(parts: list[xr.DataArray], x: str, ax: Any, lines: Sequence[str] = _LINE_DIMS) -> Any:
    """Draw curves along ``x``: a line per entry of the dims ``lines``, and a panel for the others."""
    keep: list[Hashable] = [x, *lines, *condition_dims(parts[0]) * _is_single(parts[0], lines)]
    if (np.size(ax) == len(parts) and ax is not None) or parts[0].sizes.get("pair", 0) > _MAX_PAIR_PANELS:
        keep = list(parts[0].dims)
    figure, groups = panels.arranged(parts, keep, ax)
    for values, group in zip(parts, groups, strict=True):
        for number, (axis, data) in enumerate(group):
            if number:
                axis.sharey(group[0][0])
            _draw_curves(axis, data, x, legend=number == 0)
        _scale(group[0][0], values)  # After all panels, since a limit that is set no longer follows the data.
        label = significance.label_with_level(draw.wrapped(panels.label_of(values)), values)
        panels.label_axes([axis for axis, _ in group], panels.plottable(values[x])[1], label)
    return figure


def _is_single(da: xr.DataArray, lines: Sequence[str]) -> bool:
    """Return whether a panel would hold one curve, so that conditions can share it."""
    return all(da.sizes.get(dim, 1) == 1 for dim in lines if dim != "draw")


def _draw_curves(axis: Any, data: xr.DataArray, x: str, legend: bool) -> None:
    lines = draw.draw_curves(axis, data, x, legend)
    if is_delay(data) and x == "lag":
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
    if is_delay(da) and along == ("lag",):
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
    left.set_title(f"{how} over {' and '.join(along)}")
    if len(along) == 1:
        curves([panels.as_pair_list(da, symmetric=is_symmetric(da))], along[0], right)
    else:
        row, column = np.unravel_index(
            np.argmax(summary.transpose("source", "target").fillna(-np.inf).values),
            (da.sizes["source"], da.sizes["target"]),
        )
        _maps([da.isel(source=row, target=column)], along, right)
        right.set_title(f"strongest: {right.get_title()}")
    return figure
