"""Event lists: times on the dim ``event``."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from . import schema
from .kinds import own_attr
from .metadata import extended_history, labelled
from .schema import TRIAL_ATTRS
from .time.units import require_seconds, without_zone
from .types import Array


def _checked_times(times: Any, name: str) -> Array:
    require_seconds(times, name)
    values = np.atleast_1d(without_zone(times))
    if values.dtype == object and values.ndim == 1:
        values = xr.Variable("event", values).values  # Converts datetime objects.
    if values.ndim != 1 or values.dtype.kind not in "iufmM":
        remedy = (
            "Convert them with .astype(float) or pandas.to_datetime"
            if values.ndim == 1
            else "Give one column"
        )
        raise ValueError(
            f"{name} must be a list of times (seconds, timedeltas or datetimes), but has shape {values.shape} "
            f"and dtype {values.dtype}. {remedy}."
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} has no time for event {np.argmin(np.isfinite(values))}. Drop it, or fill it in."
        )
    return values if values.dtype.kind in "mM" else values.astype(float)


def event_list(times: ArrayLike, codes: ArrayLike | None = None) -> xr.DataArray:
    """Make an event list.

    Parameters
    ----------
    times : array_like
        Seconds, timedeltas or datetimes. Their order is kept.
    codes : array_like, optional
        A number or a text for each event.

    Returns
    -------
    xarray.DataArray
        The times on the dim ``event``, with the coordinate ``code`` if there are codes.

    Examples
    --------
    >>> events = xs.event_list([1.0, 1.5, 3.0], codes=["start", "cue", "start"])
    >>> events[events.code == "start"].values
    array([1., 3.])
    """
    values = _checked_times(times, "times")
    coords = {}
    if codes is not None:
        if np.shape(codes) != values.shape:
            raise ValueError(
                f"codes has shape {np.shape(codes)}; give one for each of the {len(values)} times."
            )
        coords["code"] = ("event", np.asarray(codes))
    like = xr.DataArray(attrs={"history": extended_history("", "event_list", {})})
    return labelled_events(values, like, coords)


def labelled_events(
    times: Array, like: xr.DataArray, coords: dict[Any, Any], attrs: dict[str, Any] | None = None
) -> xr.DataArray:
    """Return an event list with the coordinates and attrs of ``like`` that still apply."""
    if alignment := own_attr(like, "alignment"):
        attrs = {"alignment": alignment, **(attrs or {})}
    events = labelled(times, ["event"], like, ("events", "event time", "s"), coords, attrs=attrs)
    if times.dtype.kind in "mM":
        del events.attrs["units"]
    return events


def as_events(events: Any, name: str) -> xr.DataArray:
    """Return an event list in memory, from one or from plain times."""
    if not isinstance(events, xr.DataArray):
        return event_list(_checked_times(events, name))
    if "time" in events.dims and events.name != "time":
        raise ValueError(
            f"{name} is a signal, but must be a list of times. Use .sync.edges() or .events.detect()."
        )
    values = _checked_times(events, name)
    if events.ndim == 0:
        events = events.drop_vars("event", errors="ignore").expand_dims("event")
    if events.dims != ("event",):
        events = events.drop_vars(events.dims, errors="ignore").rename({events.dims[0]: "event"})
    return events.copy(data=values)


def is_detected(amplitude: xr.Variable | xr.DataArray) -> bool:
    """Return whether a coordinate ``amplitude`` is that of a detection, and not a column of the user's."""
    return bool(amplitude.attrs.get("long_name") == "amplitude")


def per_epoch(events: xr.DataArray, chosen: Array) -> dict[Hashable, xr.Variable]:
    """Return the coordinates of the chosen events, on ``epoch``. None of them passes for one of the library's."""
    coords: dict[Hashable, xr.Variable] = {}
    for name, coord in events.coords.variables.items():
        if coord.dims != ("event",) or name in ("event", "epoch", "time", "channel", "lag"):
            continue
        attrs = dict(coord.attrs)
        if name in schema.TRIAL_COORDS or (name == "amplitude" and not is_detected(coord)):
            attrs[schema.IS_COLUMN] = 1
        is_a_mark = name in (*schema.MARKS, *schema.PADDING_COORDS)
        coords[f"{schema.SET_ASIDE}{name}" if is_a_mark else name] = xr.Variable(
            "epoch", coord.values[chosen], attrs
        )
    return coords


def trial_attrs(first: Array, last: Array, has_wrt: Array) -> dict[str, Any]:
    """Return what events in trials must know of every trial, of those without an event too: its span about time 0."""
    columns = (
        np.round(first, 9),
        np.round(np.where(np.isnan(last), np.inf, last), 9),
        has_wrt.astype(np.int64),
    )
    short = (values[0] if len(np.unique(values)) == 1 else values for values in columns)
    return {"n_trials": len(first), **dict(zip(TRIAL_ATTRS, short, strict=True))}


def trials_of(events: xr.DataArray) -> tuple[Array, Array, Array]:
    """Return what `trial_attrs` was given. Where that is lost, the trials have no ends."""
    size = max(int(events.attrs.get("n_trials", 1)), int(events["epoch"].values.max(initial=0)) + 1)
    is_known = size == events.attrs.get("n_trials") and set(TRIAL_ATTRS) <= set(events.attrs)
    columns = [events.attrs[name] for name in TRIAL_ATTRS] if is_known else [-np.inf, np.inf, 1]
    first, last, has_wrt = (np.broadcast_to(values, size) for values in columns)
    return first, last, has_wrt.astype(bool)
