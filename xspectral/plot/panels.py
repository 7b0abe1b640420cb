"""Figures, panels, labels and colours that all plots share."""

import functools
import itertools
import math
import textwrap
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import xarray as xr

from ..core.kinds import (
    is_angle,
    is_complex,
    is_decibels,
    is_pairwise,
    is_power,
    is_pvalue,
    is_undirected,
    neutral_value,
)
from ..core.marks import deciding, joins_of, masked
from ..core.metadata import UNKNOWN_UNIT, name_of, unit_of
from ..core.text import listing
from .units import suit_units

P = ParamSpec("P")
R = TypeVar("R")

MAX_PANELS = 64


def literal(text: object) -> str:
    """Return text that matplotlib shows as it is, not as a formula."""
    return str(text).replace("$", r"\$")


def _blank_in_pauses(da: xr.DataArray) -> xr.DataArray:
    """Put a missing sample at each side of a pause, which lines and maps would else fill."""
    joins = joins_of(da)
    if len(joins) == 0 or "time" not in da.coords:
        return da
    times = da["time"].values
    steps = np.diff(times)
    step = np.sort(steps)[(len(steps) - len(joins)) // 2]
    after = joins[steps[joins - 1] > 3 * step]
    places = np.repeat(after, 2)
    index = np.insert(np.arange(len(times)), places, np.c_[after - 1, after].ravel())
    blank = xr.Variable("time", np.insert(np.zeros(len(times), bool), places, True))
    edges = np.c_[times[after - 1] + step, times[after] - step].ravel()
    padded = xr.Variable("time", np.insert(times, places, edges), da["time"].attrs)
    return masked(da.isel(time=index).assign_coords(time=padded), blank) if len(after) else da


def _given_axes(ax: Any) -> list[Any]:
    axes = list(np.ravel(ax))
    if not axes or not all(hasattr(item, "xaxis") for item in axes):
        raise TypeError(f"ax= takes matplotlib's axes, as from plt.subplots(), not {ax!r}.")
    return axes


def trustworthy(plot: Callable[Concatenate[xr.DataArray, P], R]) -> Callable[Concatenate[xr.DataArray, P], R]:
    """Keep excluded samples, and bad and stimulus channels, out of a figure, whose scale they would set."""

    @functools.wraps(plot)
    def draw(da: xr.DataArray, /, *args: P.args, **kwargs: P.kwargs) -> R:
        has_a_say = deciding(da)
        hidden: set[str] = set()
        for dim in has_a_say.dims:
            shown = has_a_say.any([other for other in has_a_say.dims if other != dim]).values
            if not shown.all():
                names = ("bad or stimulus channels",) if dim == "pair" else da[dim].values[~shown].tolist()
                da, hidden = da.isel({dim: shown}), hidden | set(map(str, names))
        if not (has_a_say := deciding(da)).all() and set(has_a_say.dims) <= set(da.dims):
            da = da.copy(data=da.variable.where(has_a_say).transpose(*da.dims).data)
        given = [] if kwargs.get("ax") is None else _given_axes(kwargs["ax"])
        others = [axis for ax in given[:1] for axis in ax.figure.figure.axes if axis not in given]
        is_raw = kwargs.get("style") == "stack"  # It shows what is marked, on a scale that passes over it.
        figure: Any = plot(_blank_in_pauses(da if is_raw else masked(da)), *args, **kwargs)
        suit_units(axis for axis in figure.axes if axis not in others)
        if hidden:
            axis = (given or figure.axes)[0]
            note = literal(f"not shown: {listing(sorted(hidden), 4)}")
            backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
            style = {"fontsize": "x-small", "color": "dimgrey", "va": "bottom", "bbox": backing}
            axis.text(0.01, 0.01, note, transform=axis.transAxes, **style)
        return figure

    return draw


def label_of(da: xr.DataArray, default: str = "value") -> str:
    """Return an axis label: the long name, with the unit if there is one."""
    name = name_of(da, default)
    unit = unit_of(da) if da.attrs.get("units") else "1"
    unit = unit.replace("^2", "²").replace("^3", "³")
    return literal(
        name if unit in ("1", "") else f"{name} ({UNKNOWN_UNIT if UNKNOWN_UNIT in unit else unit})"
    )


def wrapped(label: str) -> str:
    """Return a label in lines that fit beside a small panel."""
    if len(label) <= 34:
        return label
    name, opening, unit = label.rpartition(" (") if label.endswith(")") else (label, "", "")
    lines = textwrap.wrap(name, 30, break_long_words=False, break_on_hyphens=False)
    if len(lines[-1] + opening + unit) > 30 and unit:
        return "\n".join([*lines, f"({unit}"])
    return "\n".join(lines) + opening + unit


def plottable(coordinate: xr.DataArray) -> tuple[Any, str]:
    """Return the values of a coordinate for an axis, and its label."""
    if coordinate.dtype.kind == "m":
        return coordinate.values / np.timedelta64(1, "s"), f"{literal(coordinate.name)} (s)"
    if (
        coordinate.name in ("time", "lag")
        and coordinate.dtype.kind == "f"
        and "units" not in coordinate.attrs
    ):
        return coordinate.values, f"{coordinate.name} (s)"
    return coordinate.values, label_of(coordinate)


def pair_name(da: xr.DataArray, source: object, target: object) -> str:
    """Return the name of a pair, with an arrow only if its order matters."""
    return f"{source} {'–' if is_undirected(da) else '→'} {target}"


def describe(da: xr.DataArray, dims: Sequence[Hashable]) -> str:
    """Return the labels of one entry along ``dims``, for a title or a legend."""
    parts = []
    for dim in dims:
        if dim == "pair":
            parts.append(pair_name(da, da["source"].values, da["target"].values))
        elif dim == "estimator":
            parts.append(f"method {da[dim].values}")
        elif da[dim].dtype.kind in "OU":
            parts.append(str(da[dim].values))
        else:
            value = f"{da[dim].values:g}" if da[dim].dtype.kind == "f" else da[dim].values
            parts.append(f"{dim} {value} {da[dim].attrs.get('units', '')}".strip())
    return literal(", ".join(parts))


def entries(da: xr.DataArray, dims: Sequence[Hashable]) -> list[tuple[str, xr.DataArray]]:
    """Return each entry along ``dims``, with its description."""
    da = da.assign_coords({dim: np.arange(da.sizes[dim]) for dim in dims if dim not in da.coords})
    positions = itertools.product(*(range(da.sizes[dim]) for dim in dims))
    parts = (da.isel(dict(zip(dims, position, strict=True))) for position in positions)
    return [(describe(part, dims), part) for part in parts]


def facets(da: xr.DataArray, keep: Sequence[Hashable]) -> list[tuple[str, xr.DataArray]]:
    """Return a title and the data for each panel, which shows the dims ``keep``."""
    dims = [dim for dim in da.dims if dim not in keep]
    count = math.prod(da.sizes[dim] for dim in dims)
    if da.size == 0:
        raise ValueError(f"There is nothing to plot: the sizes are {dict(da.sizes)}. Check the selection.")
    if count > MAX_PANELS:
        raise ValueError(
            f"This would take {count} panels, over {MAX_PANELS}. Select or average along {dims} first."
        )
    if count > 1:
        return entries(da, dims)
    da = da.squeeze(dims)
    named = ["pair"] if is_pairwise(da) and da["source"].ndim + da["target"].ndim == 0 else []
    named += [dim for dim in ("channel", "triplet", "band") if dim in da.coords and not da[dim].ndim]
    told = (*named, "source", "target") if "pair" in named else named
    named += [str(dim) for dim in dims if dim in da.coords and dim not in told]
    return [(describe(da, named), da)]


def as_pair_list(da: xr.DataArray, diagonal: bool = False, symmetric: bool = False) -> xr.DataArray:
    """Return a result on one ``pair`` dim, without the pairs that say nothing new."""
    if not is_pairwise(da) or not {"source", "target"} & set(da.dims):
        return da
    da = da.expand_dims([end for end in ("source", "target") if end not in da.dims])
    sources, targets = da["source"].values.tolist(), da["target"].values.tolist()
    everything = list(itertools.product(range(len(sources)), range(len(targets))))
    mirrored = symmetric and sources == targets
    chosen = [
        (i, j) for i, j in everything if (diagonal or sources[i] != targets[j]) and not (mirrored and i > j)
    ]
    rows, columns = np.array(chosen or everything).T
    return da.isel(source=xr.Variable("pair", rows), target=xr.Variable("pair", columns))


def _show_once(figure: Any) -> None:
    """Show a cell's last value and close it, as a notebook would else show it again among the open figures."""
    import matplotlib.pyplot as plt
    from IPython.display import display

    del figure._ipython_display_
    display(figure)
    plt.close(figure)


def make_axes(
    count: int, ax: Any, columns: int = 0, size: tuple[float, float] = (4.4, 3.2)
) -> tuple[Any, list[Any]]:
    """Return a figure and ``count`` axes: new ones, the given ones, or parts of a single given one."""
    columns = columns or (count if count <= 3 else math.ceil(math.sqrt(count)))
    rows = math.ceil(count / columns)
    if ax is None:
        import matplotlib.pyplot as plt

        shrink = min(1.0, 4.2 / max(columns, rows)) * (1.3 if count == 1 else 1)
        figure = plt.figure(
            figsize=(size[0] * columns * shrink + 0.6, size[1] * rows * shrink), layout="constrained"
        )
        if "inline" in plt.get_backend():
            figure._ipython_display_ = functools.partial(_show_once, figure)  # type: ignore[attr-defined]
        return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    axes = list(np.ravel(ax))
    figure = axes[0].figure.figure
    if len(axes) == 1 and count > 1:
        axes[0].set_axis_off()
        cells = (divmod(number, columns) for number in range(count))
        boxes = (((c + 0.14) / columns, 1 - (r + 0.85) / rows, 0.72 / columns, 0.7 / rows) for r, c in cells)
        return figure, [axes[0].inset_axes(box) for box in boxes]
    if len(axes) < count:
        raise ValueError(
            f"This figure has {count} panels, but ax= has {len(axes)}. Give one axes, or {count}."
        )
    return figure, axes[:count]


def arranged(
    parts: list[xr.DataArray], keep: Sequence[Hashable], ax: Any, size: tuple[float, float] = (4.4, 3.2)
) -> tuple[Any, list[list[tuple[Any, xr.DataArray]]]]:
    """Return the figure and, for the magnitude and for the phase, each titled axes with its data."""
    sizes = {dim: length for dim, length in parts[0].sizes.items() if dim not in keep and length > 1}
    # The smallest dim that fits runs along each row, so that its entries line up in columns.
    if len(sizes) > 1:
        across = max(sizes, key=lambda dim: (sizes[dim] <= 8, sizes[dim] * (1 if sizes[dim] <= 8 else -1)))
        parts = [values.transpose(..., across) for values in parts]
    split = [facets(values, keep) for values in parts]
    count = len(split[0])
    columns = count if (len(parts) == 2 and 1 < count <= 4) or ("band" in sizes and count <= 6) else 0
    if len(sizes) > 1:
        columns = sizes[across] * (max(1, 8 // sizes[across]) if count > 12 * sizes[across] else 1)
    figure, axes = make_axes(count * len(parts), ax, columns or (8 if count * len(parts) > 36 else 0), size)
    groups = []
    for number, group in enumerate(split):
        own = axes[number * count : (number + 1) * count]
        for axis, (title, _) in zip(own, group, strict=True):
            axis.set_title(title)
        groups.append([(axis, values) for axis, (_, values) in zip(own, group, strict=True)])
    return figure, groups


def share_scales(group: Sequence[tuple[Any, xr.DataArray]]) -> None:
    """Give one scale to the panels whose channels have one unit."""
    first_of_unit: dict[str, Any] = {}
    for axis, values in group:
        unit = str(values["channel_units"].values) if "channel_units" in values.coords else ""
        if (first := first_of_unit.setdefault(unit, axis)) is not axis:
            axis.sharey(first)
            axis.autoscale(axis="y")


def name_units(group: Sequence[tuple[Any, xr.DataArray]]) -> None:
    """Label each panel with the unit of its channel, if those differ."""
    units = [str(values["channel_units"].values) for _, values in group if "channel_units" in values.coords]
    if len(set(units)) > 1:
        for (axis, _), unit in zip(group, units, strict=True):
            axis.set_ylabel(literal(unit))


def label_axes(axes: Sequence[Any], xlabel: str, ylabel: str) -> None:
    """Label panels that share their axes' meaning. A large grid on one scale is labelled only along its border."""
    from matplotlib.ticker import MaxNLocator

    is_large = len(axes) > 9 and axes[0].get_subplotspec() is not None
    has_one_scale = len({ax.get_ylim() for ax in axes}) == 1
    for number, ax in enumerate(axes):
        ax.set(xlabel=xlabel, ylabel=ylabel)
        if isinstance(ax.xaxis.get_major_locator(), MaxNLocator):  # Long tick labels would touch.
            ax.locator_params(axis="x", nbins=6)
        if not is_large:
            continue
        ax.title.set_fontsize("small")
        ax.tick_params(labelsize="x-small")
        ax.xaxis.label.set_fontsize("small")
        ax.yaxis.label.set_fontsize("small")
        place = ax.get_subplotspec()
        if number + place.get_gridspec().ncols < len(axes):
            ax.tick_params(labelbottom=False)
            ax.set_xlabel("")
        if has_one_scale and not place.is_first_col():
            ax.tick_params(labelleft=False)
            ax.set_ylabel("")


def add_caption(figure: Any, ax: Any, text: str) -> None:
    """Write below a figure, or below the axes that the user gave, what its marks and bands mean."""
    if not text:
        return
    style = {"fontsize": "small", "color": "0.25", "gid": "caption"}
    if ax is None:
        figure.supxlabel(literal(textwrap.fill(text, int(15 * figure.get_figwidth()))), **style)
        return
    axis = _given_axes(ax)[0]
    width = axis.get_position().width * figure.get_figwidth()
    above = axis.xaxis.label if axis.axison else "axes fraction"
    lines = literal(textwrap.fill(text, max(30, int(17 * width))))
    place = {"xycoords": ("axes fraction", above), "textcoords": "offset points", "ha": "center", "va": "top"}
    axis.annotate(lines, (0.5, 0), (0, -4), **place, **style)


def add_legend(ax: Any, **options: Any) -> None:
    """Add a legend of the labelled lines, whatever their labels start with."""
    lines = [
        line
        for line in ax.lines
        if line.get_label() and not line.get_label().startswith(("_child", "_level"))
    ]
    if lines:
        legend = ax.legend(lines, ["."] * len(lines), fontsize="small", framealpha=0.7, **options)
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set_text(line.get_label())
        for handle in legend.legend_handles:
            if (handle.get_linestyle(), handle.get_marker()) == ("None", "none"):  # It stands for a band.
                handle.set(linestyle="-", linewidth=6, alpha=0.25)


def colours(da: xr.DataArray) -> dict[str, Any]:
    """Return a colour map and limits that suit the quantity."""
    from matplotlib.colors import LogNorm, Normalize

    if is_angle(da):
        return {"cmap": "twilight", "norm": Normalize(-np.pi, np.pi)}
    values = da.values[np.isfinite(da.values)]
    if values.size == 0:
        return {"cmap": "viridis", "norm": Normalize(0, 1)}
    if (is_power(da) or is_pvalue(da)) and values.min() >= 0 and values.max() > 0:
        low = max(values[values > 0].min(), values.max() * 1e-6)
        if is_pvalue(da):  # The level of 0.05 is always on the scale.
            return {"cmap": "viridis_r", "norm": LogNorm(min(low, 0.01), 1)}
        return {"cmap": "viridis", "norm": LogNorm(low, values.max())}
    centre = neutral_value(da)
    if centre is None and is_decibels(da):  # Their zero is only that of the unit.
        return {"cmap": "viridis", "norm": Normalize(values.min(), values.max())}
    if centre is None and values.min() < 0:
        centre = 0.0
    if centre is not None:
        reach = float(np.abs(values - centre).max()) or 1.0
        return {"cmap": "RdBu_r", "norm": Normalize(centre - reach, centre + reach)}
    return {"cmap": "viridis", "norm": Normalize(0, float(values.max()) or 1.0)}


def polar_parts(da: xr.DataArray, part: str) -> list[xr.DataArray]:
    """Return a real result, or the magnitude, the phase or both of a complex one."""
    if not is_complex(da):
        return [da]
    name = name_of(da)
    magnitude = da.copy(data=np.abs(da.values)).assign_attrs(long_name=f"|{name}|")
    phase = da.copy(data=np.angle(da.values)).assign_attrs(long_name="phase", units="rad")
    return {"both": [magnitude, phase], "magnitude": [magnitude], "phase": [phase]}[part]
