"""Event lists as signals."""

import math
from typing import Any

import numpy as np
import xarray as xr

from ..core import checks
from ..core.even_times import EvenTimes
from ..core.event_lists import as_events
from ..core.memory import require_memory
from ..core.metadata import labelled, stage
from ..core.times import seconds_between, shifted, time_variable


def _edge(name: str, value: Any, origin: Any) -> float:
    return float(seconds_between(origin, as_events(value, name).values).item())


@stage
def counts(da: xr.DataArray, /, bin_width: float, start: Any = None, *, stop: Any = None) -> xr.DataArray:
    """Count events in bins, which makes spikes a signal.

    Parameters
    ----------
    da : xarray.DataArray
        An event list. One from `trials` is counted in each trial.
    bin_width : float
        Seconds per bin.
    start, stop : float or datetime, optional
        The span ``[start, stop)``, in whole bins. By default from the multiple of ``bin_width`` at or before
        the first event, up to the bin of the last. To join the counts to a signal, give that signal's span.

    Returns
    -------
    xarray.DataArray
        On ``channel``, with one for each ``code``, and ``time``, which is the start of each bin.

    Examples
    --------
    >>> xs.event_list([0.1, 0.15, 0.3], ["a", "a", "b"]).events.counts(0.1, 0).values
    array([[0., 2., 0., 0.],
           [0., 0., 0., 1.]])
    """
    events, rate = as_events(da, "The input"), 1 / checks.positive("bin_width", bin_width)
    if events.size == 0 and (start is None or stop is None):
        raise ValueError("There are no events, so nothing says which times to count. Give start= and stop=.")
    is_dated = events.dtype.kind == "M"
    origin = events.values.min().astype("M8[s]") if is_dated and events.size else np.float64(0)
    seconds = seconds_between(origin, events.values)
    slack = 1e-6 + 4 * np.spacing(np.abs(seconds).max(initial=0)) * rate  # Times on an edge round either way.
    first = (
        math.floor(seconds.min() * rate + slack) / rate if start is None else _edge("start", start, origin)
    )
    bins = np.floor((seconds - first) * rate + slack).astype(np.int64)
    size = (
        int(bins.max()) + 1
        if stop is None
        else math.floor((_edge("stop", stop, origin) - first) * rate + slack)
    )
    if size < 1:
        raise ValueError(
            f"start={start!r} and stop={stop!r} leave no bin of {bin_width!r} s that could hold an event."
        )

    codes = events["code"].values if "code" in events.coords else np.full(events.size, "events")
    labels, channel = np.unique(np.broadcast_to(codes, events.size), return_inverse=True)
    labels = labels if len(labels) else np.array(["events"])
    in_trials = "epoch" in events.coords and events["epoch"].dims == ("event",)
    epoch = events["epoch"].values.astype(np.int64) if in_trials else np.zeros(events.size, np.int64)
    shape = (
        max(int(events.attrs.get("n_trials", 1)) * in_trials, int(epoch.max(initial=0)) + 1),
        len(labels),
        size,
    )
    require_memory(shape, float, "Widen bin_width=, or narrow start= and stop=.")
    values, inside = np.zeros(shape), (bins >= 0) & (bins < size)
    np.add.at(values, (epoch[inside], channel[inside], bins[inside]), 1)

    times = EvenTimes.of(first, rate, size)[:]
    coords = {"channel": labels, "time": time_variable("time", shifted(origin, times))}
    coords |= {"epoch": np.arange(shape[0])} if in_trials else {}
    dims = ["epoch", "channel", "time"][not in_trials :]
    return labelled(
        values if in_trials else values[0], dims, events, ("counts", "events per bin", "1"), coords
    )
