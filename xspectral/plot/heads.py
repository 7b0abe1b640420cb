"""Maps of the head."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.deferred import scipy
from ..core.kinds import is_angle, is_pairwise
from ..core.pairs import diagonal_of
from ..core.positions import flattened, positions_of
from ..core.schema import POSITIONS
from ..core.types import Array
from . import draw, panels, significance

_HEAD_RADIUS, _PIXELS = 0.095, 120
_USUAL_CENTRE = np.array([0, 0.015, 0.04])
#: With fewer channels, nothing is known of the space between them.
_FEWEST = 8
_IS_SEED = "_is_seed"


def about_the_vertex(positions: Array) -> Array:
    """Return the flat map about the centre of the sphere that fits the electrodes."""
    known, centre = positions[np.isfinite(positions).all(axis=1)], _USUAL_CENTRE
    if len(known) >= _FEWEST:
        fitted = np.linalg.lstsq(np.c_[2 * known, np.ones(len(known))], (known**2).sum(axis=1))[0][:3]
        centre = fitted if np.linalg.norm(fitted - centre) < 0.06 else centre
    directions = positions - centre
    return flattened(_HEAD_RADIUS * directions / np.linalg.norm(directions, axis=1, keepdims=True))


def reach_of(places: Array) -> float:
    """Return the radius of a head that holds all electrodes."""
    return float(max(_HEAD_RADIUS, 1.06 * np.nanmax(np.hypot(*places.T))))


def draw_outline(ax: Any, radius: float) -> None:
    """Draw a head from above, in a panel without axes."""
    angles = np.linspace(0, 2 * np.pi, 100)
    ear = np.linspace(-np.pi / 2, np.pi / 2, 20)
    parts = [(np.cos(angles), np.sin(angles)), (np.array([-0.12, 0, 0.12]), np.array([0.993, 1.14, 0.993]))]
    parts += [(side * (0.985 + 0.08 * np.cos(ear)), 0.17 * np.sin(ear)) for side in (-1, 1)]
    for x, y in parts:
        ax.plot(radius * x, radius * y, color="black", linewidth=0.8)
    ax.set(xlim=(-1.16 * radius, 1.16 * radius), ylim=(-1.05 * radius, 1.16 * radius), aspect="equal")
    ax.set_axis_off()


def _draw_head(ax: Any, da: xr.DataArray, places: Array, scale: dict[str, Any]) -> Any:
    from matplotlib.colors import LogNorm

    known = np.isfinite(places).all(axis=1) & np.isfinite(da.values)
    is_log = isinstance(scale["norm"], LogNorm)
    known &= da.values > 0 if is_log else True
    points, values = places[known], da.values[known]
    seeds = places[
        np.broadcast_to(da.coords.get(_IS_SEED, False), len(places)) & np.isfinite(places).all(axis=1)
    ]
    reach = reach_of(places)
    if (
        len(np.unique(points, axis=0)) == len(points) >= _FEWEST
        and not is_angle(da)
        and np.linalg.matrix_rank(points - points[0]) == 2
    ):
        axis = np.linspace(-reach, reach, _PIXELS)
        grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        field = scipy.interpolate.RBFInterpolator(points, np.log(values) if is_log else values)(grid)
        field = np.clip(np.exp(field) if is_log else field, values.min(), values.max())
        tree = scipy.spatial.KDTree(np.r_[points, seeds])
        # Nothing is drawn far from any electrode.
        field[
            tree.query(grid)[0] > max(0.55 * _HEAD_RADIUS, 1.2 * np.median(tree.query(points, 2)[0][:, 1]))
        ] = np.nan
        image = ax.imshow(
            field.reshape(_PIXELS, -1),
            origin="lower",
            extent=[-reach, reach] * 2,
            interpolation="bilinear",
            **scale,
        )
        image.set_clip_path(_disc(ax, reach))
        ax.plot(*points.T, ".", color="black", markersize=2)
    else:
        image = ax.scatter(*points.T, c=values, s=220, edgecolors="black", linewidths=0.5, **scale)
    if significance.is_marked(da):
        found = places[significance.significant(da, "channel")]
        ax.plot(*found.T, "o", color="white", markeredgecolor="black", markersize=5)
    if len(seeds):
        ax.plot(*seeds.T, "*", color="gold", markeredgecolor="black", markersize=13)
    draw_outline(ax, reach)
    return image


def _disc(ax: Any, radius: float) -> Any:
    from matplotlib.patches import Circle

    return Circle((0, 0), radius, transform=ax.transData)


def of_one_end(da: xr.DataArray, end: str, dim: str) -> xr.DataArray:
    """Return pairs along ``dim`` as the channels at their ``"source"`` or ``"target"``, with the positions."""
    labels = np.broadcast_to(da[end].values, da.sizes[dim])
    places = {f"{end}_{name}": name for name in POSITIONS if f"{end}_{name}" in da.coords}
    return (
        da.drop_vars([end, dim], errors="ignore")
        .rename({dim: "channel", **places})
        .assign_coords(channel=labels)
    )


def _seed_maps(da: xr.DataArray) -> xr.DataArray:
    """Return the pairs of one channel, or of a few, as values of their partners."""
    counts = {end: len(np.unique(da[end])) for end in ("source", "target")}
    seed, other = sorted(counts, key=counts.__getitem__)
    if counts[seed] > (1 if "pair" in da.dims else 8) or counts[other] < 2:
        raise ValueError(
            "style='scalp' draws the pairs of one seed channel. Select it with .sel(source=...), or draw all "
            "pairs with style='links'."
        )
    is_seed = diagonal_of(da)
    da = da.copy(data=da.variable.where(~is_seed).transpose(*da.dims).data).assign_coords({_IS_SEED: is_seed})
    da = of_one_end(da, other, "pair" if "pair" in da.dims else other)
    if "pair" in da[seed].dims or "channel" in da[seed].dims:
        da = da.assign_coords({seed: da[seed].values[0]})
    da = da if seed in da.dims else da.expand_dims(seed)
    return da.assign_coords({seed: [f"{seed} {label}" for label in da[seed].values]})


def refuse_long_dims(da: xr.DataArray, style: str) -> None:
    """Refuse values that would need a head for each frequency or time."""
    if long := [dim for dim in ("freq", "time", "lag", "epoch") if da.sizes.get(dim, 0) > 16]:
        when = " before the test, since p-values have no mean" if significance.is_marked(da) else ""
        raise ValueError(
            f"style={style!r} draws a head for each {long[0]!r}. Select some, or average or use .spec.bands(){when}."
        )


def draw_heads(da: xr.DataArray, ax: Any) -> Any:
    """Draw a head for each entry of the dims beside ``channel``, all on one scale."""
    if is_pairwise(da):
        da = _seed_maps(da)
    if "channel" not in da.dims:
        raise ValueError(
            f"style='scalp' draws a value per channel, but the dims are {da.dims}. Keep 'channel'."
        )
    places = about_the_vertex(positions_of(da))
    if np.isnan(places).all():
        raise ValueError("style='scalp' needs the channels' positions. Chain .spec.locate() first.")
    refuse_long_dims(da, "scalp")
    figure, (group,) = panels.arranged([da], ["channel"], ax, size=(2.9, 2.9))
    scale = panels.colours(da)
    images = [_draw_head(axis, values, places, scale) for axis, values in group]
    draw.add_colour_bar(figure, images[0], [axis for axis, _ in group], da)
    return figure
