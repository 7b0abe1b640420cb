"""Maps of the head."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.deferred import scipy
from ..core.kinds import is_angle
from ..core.positions import flattened, positions_of
from ..core.types import Array
from . import draw, panels, significance

_HEAD_RADIUS, _PIXELS = 0.095, 120
_USUAL_CENTRE = np.array([0, 0.015, 0.04])
#: With fewer channels, nothing is known of the space between them.
_FEWEST = 8


def _about_the_vertex(positions: Array) -> Array:
    """Return the flat map about the centre of the sphere that fits the electrodes."""
    known, centre = positions[np.isfinite(positions).all(axis=1)], _USUAL_CENTRE
    if len(known) >= _FEWEST:
        fitted = np.linalg.lstsq(np.c_[2 * known, np.ones(len(known))], (known**2).sum(axis=1))[0][:3]
        centre = fitted if np.linalg.norm(fitted - centre) < 0.06 else centre
    directions = positions - centre
    return flattened(_HEAD_RADIUS * directions / np.linalg.norm(directions, axis=1, keepdims=True))


def _draw_outline(ax: Any, radius: float) -> None:
    angles = np.linspace(0, 2 * np.pi, 100)
    ear = np.linspace(-np.pi / 2, np.pi / 2, 20)
    parts = [(np.cos(angles), np.sin(angles)), (np.array([-0.12, 0, 0.12]), np.array([0.993, 1.14, 0.993]))]
    parts += [(side * (0.985 + 0.08 * np.cos(ear)), 0.17 * np.sin(ear)) for side in (-1, 1)]
    for x, y in parts:
        ax.plot(radius * x, radius * y, color="black", linewidth=0.8)


def _draw_head(ax: Any, da: xr.DataArray, places: Array, scale: dict[str, Any]) -> Any:
    from matplotlib.colors import LogNorm

    known = np.isfinite(places).all(axis=1) & np.isfinite(da.values)
    is_log = isinstance(scale["norm"], LogNorm)
    known &= da.values > 0 if is_log else True
    points, values = places[known], da.values[known]
    reach = max(_HEAD_RADIUS, 1.06 * np.nanmax(np.hypot(*places.T)))
    if (
        len(np.unique(points, axis=0)) == len(points) >= _FEWEST
        and not is_angle(da)
        and np.linalg.matrix_rank(points - points[0]) == 2
    ):
        axis = np.linspace(-reach, reach, _PIXELS)
        grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        field = scipy.interpolate.RBFInterpolator(points, np.log(values) if is_log else values)(grid)
        field = np.clip(np.exp(field) if is_log else field, values.min(), values.max())
        tree = scipy.spatial.KDTree(points)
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
    _draw_outline(ax, reach)
    ax.set(xlim=(-1.16 * reach, 1.16 * reach), ylim=(-1.05 * reach, 1.16 * reach), aspect="equal")
    ax.set_axis_off()
    return image


def _disc(ax: Any, radius: float) -> Any:
    from matplotlib.patches import Circle

    return Circle((0, 0), radius, transform=ax.transData)


def draw_heads(da: xr.DataArray, ax: Any) -> Any:
    """Draw a head for each entry of the dims beside ``channel``, all on one scale."""
    if "channel" not in da.dims:
        raise ValueError(
            f"style='scalp' draws a value per channel, but the dims are {da.dims}. Select one source."
        )
    places = _about_the_vertex(positions_of(da))
    if np.isnan(places).all():
        raise ValueError("style='scalp' needs the channels' positions. Chain .spec.locate() first.")
    if long := [dim for dim in ("freq", "time", "lag", "epoch") if da.sizes.get(dim, 0) > 16]:
        when = " before the test, since p-values have no mean" if significance.is_marked(da) else ""
        raise ValueError(
            f"style='scalp' draws a head for each {long[0]!r}. Select some, or average or use .spec.bands(){when}."
        )
    figure, (group,) = panels.arranged([da], ["channel"], ax, size=(2.9, 2.9))
    scale = panels.colours(da)
    images = [_draw_head(axis, values, places, scale) for axis, values in group]
    draw.add_colour_bar(figure, images[0], [axis for axis, _ in group], da)
    return figure
