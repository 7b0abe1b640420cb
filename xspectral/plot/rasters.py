"""Event lists as rows of ticks."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.event_lists import is_detected
from ..core.time.units import as_seconds
from . import draw, panels


def _by_trial(events: xr.DataArray, ax: Any) -> Any:
    """Draw a row of ticks for each trial, in a panel for each of a few codes."""
    codes: Any = np.unique(events["code"]) if "code" in events.coords else []
    parts = (
        {f"code {code}": events[events["code"] == code] for code in codes}
        if 1 < len(codes) <= 12
        else {"": events}
    )
    n_trials = int(events.attrs.get("n_trials", events["epoch"].values.max(initial=0) + 1))
    if np.size(ax) == 1 and ax is not None:
        parts = {"": events}
    figure, axes = panels.make_axes(len(parts), ax)
    for axis, (title, part) in zip(axes, parts.items(), strict=True):
        axis.plot(
            part.values, part["epoch"].values, "|", color="black", markersize=np.clip(150 / n_trials, 1, 8)
        )
        axis.set(title=panels.literal(title), ylim=(-0.5, n_trials - 0.5))
        axis.yaxis.get_major_locator().set_params(integer=True)
        if axis is not axes[0]:
            axis.sharex(axes[0])
    panels.label_axes(axes, "time (s)", "trial")
    return figure


def draw_event_list(events: xr.DataArray, ax: Any) -> Any:
    """Draw each event at its amplitude, or at its code."""
    if "epoch" in events.coords:
        return _by_trial(events, ax)
    figure, (axis,) = panels.make_axes(1, ax, size=(6.5, 2.6))
    if "amplitude" in events.coords and is_detected(events["amplitude"]):
        height = events["amplitude"]
    elif "code" in events.coords:
        height = events["code"]
    else:
        height = xr.DataArray(np.arange(events.size), name="event number")
    values = [panels.literal(code) for code in height.values] if height.dtype.kind in "OU" else height.values
    times = events.values if events.dtype.kind == "M" else as_seconds(events.values)
    if height.name == "code" and len(codes := np.unique(height)) <= 400:
        axis.plot(
            times,
            np.searchsorted(codes, height),
            "|",
            color="black",
            markersize=np.clip(120 / max(len(codes), 1), 1, 12),
        )
        draw.name_ticks(axis.yaxis, np.arange(len(codes)), codes, 22)
        axis.set_ylim(-0.6, max(len(codes), 1) - 0.4)
    else:
        axis.plot(times, values, ".")
    axis.set(xlabel="time" if events.dtype.kind == "M" else "time (s)", ylabel=panels.label_of(height))
    return figure
