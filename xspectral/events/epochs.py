"""Snapshots of a signal around events, and rejection of bad ones."""

import dask
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..core import checks
from ..core.blocks import is_lazy
from ..core.cutting import cut_windows
from ..core.event_lists import as_events, per_epoch
from ..core.metadata import labelled, last_axes, same_quantity, stage
from ..core.time_axis import time_axis
from ..core.times import time_variable
from ..core.types import Range
from .detection import detect
from .kernels.lags import take_epochs, with_lags


@stage
def snapshots(
    da: xr.DataArray,
    /,
    events: ArrayLike | None = None,
    *,
    window: Range = (-0.2, 0.2),
    order: int = 0,
    lag_step: int = 1,
    border: str = "drop",
) -> xr.DataArray:
    """Cut a snapshot around each event: ``x(onset + time - lag)``.

    Parameters
    ----------
    da : xarray.DataArray
        A continuous signal. Of a lazy one, only the chunks that hold a snapshot are read.
    events : event list or array_like of times, optional
        By default ``da.events.detect()``. Each is taken at its nearest sample.
    window : (float, float)
        ``[start, stop)`` in seconds from the event.
    order : int
        The number of lags. They are a read-only view of the samples, and take no memory.
    lag_step : int
        Samples between lags.
    border : {"drop", "nan"}
        What to do with a snapshot that, with its lags, runs off the recording.

    Returns
    -------
    xarray.DataArray
        On ``epoch``, ``channel``, ``time`` and, if ``order > 0``, ``lag``. ``epoch`` is the position in the
        event list and has its coordinates and ``onset``; the attr ``n_dropped`` counts those left out.

    Examples
    --------
    >>> xs.simulate.transient_events(seed=0).events.snapshots(order=2).dims
    ('epoch', 'channel', 'time', 'lag')
    """
    order, step = checks.count("order", order, minimum=0), checks.count("lag_step", lag_step)
    checks.one_of("border", border, ("drop", "nan"))
    checks.require_real(da)
    checks.refuse_dims(da, "epoch", *["lag"] * (order > 0))
    axis = time_axis(da)
    span = axis.window(window)
    length = len(span) + order * step
    if length > axis.size and border == "drop":
        raise ValueError(
            f"window={window!r} takes {length} samples, and the recording has {axis.size}. It is in seconds."
        )
    listed = detect(da) if events is None else as_events(events, "events")
    centres = axis.nearest(listed.values)
    if len(centres) and not ((centres + span.stop > 0) & (centres + span.start < axis.size)).any():
        raise ValueError(
            f"None of the events ({listed.values.min()} to {listed.values.max()}) is within the recording "
            f"({axis.stamps[0]} to {axis.stamps[-1]}). Give times on its clock, not sample numbers."
        )
    starts = centres + span.start - order * step
    kept = np.flatnonzero(((starts >= 0) & (starts + length <= axis.size)) | (border == "nan"))

    data, others = last_axes(da, "time")
    values, dims = cut_windows(data, starts[kept], length), [*others, "epoch", "time"]
    coords = {
        **per_epoch(listed, kept),
        "epoch": kept,
        "onset": time_variable("epoch", axis.times_of(centres[kept]), "onset"),
        "time": time_variable("time", np.array(span) / axis.rate),
    }
    if order:
        values, dims = with_lags(values, order, step), [*dims, "lag"]
        coords["lag"] = time_variable("lag", np.arange(order + 1) * step / axis.rate, "lag")
    return labelled(
        values, dims, da, same_quantity(da), coords, attrs={"n_dropped": len(centres) - len(kept)}
    )


@stage
def reject(
    da: xr.DataArray,
    /,
    below: float | None = None,
    *,
    above: float | None = None,
    peak_to_peak: float | None = None,
) -> xr.DataArray:
    """Keep the epochs that stay within bounds and hold no NaN, in every channel and lag.

    Parameters
    ----------
    da : xarray.DataArray
        Epochs or snapshots.
    below, above : float, optional
        An epoch with a value below the one or above the other is dropped. In the data's unit.
    peak_to_peak : float, optional
        So is one in which a channel spans more than this.

    Returns
    -------
    xarray.DataArray
        The remaining epochs, with their coordinates. The attr ``n_rejected`` counts the others.
    """
    checks.require_dims(da, "epoch", "time", remedy="Cut epochs first, with .events.snapshots().")
    checks.require_real(da)
    low = -np.inf if below is None else checks.number("below", below)
    high = np.inf if above is None else checks.number("above", above)
    span = np.inf if peak_to_peak is None else checks.positive("peak_to_peak", peak_to_peak)
    if low >= high:
        raise ValueError(
            f"below={below} and above={above} would reject everything: below is the lower bound."
        )
    within = [dim for dim in ("time", "lag") if dim in da.dims]
    values = da.variable.transpose("epoch", ..., *within)
    axes = tuple(range(-len(within), 0))
    extremes = (
        dask.compute(values.data.min(axis=axes), values.data.max(axis=axes))
        if da.size
        else [np.zeros(len(values))] * 2
    )
    least, most = (np.asarray(extreme, float) for extreme in extremes)
    good = (least >= low) & (most <= high) & (most - least <= span) & np.isfinite(most - least)
    kept = np.flatnonzero(good.all(axis=tuple(range(1, good.ndim))))

    data = (
        take_epochs(values.data, kept) if "lag" in da.dims and not is_lazy(values.data) else values.data[kept]
    )
    coords = dict(da.coords.to_dataset().isel(epoch=kept, missing_dims="ignore").coords.variables)
    attrs = {"n_rejected": da.sizes["epoch"] - len(kept)}
    return labelled(data, values.dims, da, same_quantity(da), coords, attrs=attrs, order=da.dims)
