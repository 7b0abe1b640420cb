"""Filters that keep or remove a band."""

from functools import partial

import xarray as xr

from ...core import checks
from ...core.blocks import map_overlapping
from ...core.metadata import labelled, last_axes, same_quantity, stage
from ..kernels import filters
from .common import below_nyquist, signal_axis


@stage
def bandpass(
    da: xr.DataArray, /, low: float | None, high: float | None, *, filter_order: int = 4
) -> xr.DataArray:
    """Filter with a Butterworth filter run forwards and backwards, so without a phase shift.

    Parameters
    ----------
    da : xarray.DataArray
        A signal on ``time``.
    low, high : float or None
        The edges in Hz, where the amplitude is halved. None leaves that side open.
    filter_order : int
        The order of one pass.

    Returns
    -------
    xarray.DataArray
        The filtered signal. A NaN spreads as far as the filter rings, and no further.
    """
    axis = signal_axis(da)
    low = None if low is None or checks.number("low", low) == 0 else checks.positive("low", low)
    high = None if high is None else checks.positive("high", high)
    if (low is None and high is None) or (low and high and low >= high):
        raise ValueError(
            f"low={low} and high={high} leave no band. Give low < high, or None for one of them."
        )
    below_nyquist("The band", high or low or 0, axis.rate)
    sections, reach = filters.butterworth(low, high, checks.count("filter_order", filter_order), axis.rate)
    data, others = last_axes(da, "time")
    kernel = partial(filters.zero_phase, sections=sections, reach=reach, passes_level=low is None)
    filtered = map_overlapping(kernel, data, reach, float, label="bandpass")
    return labelled(filtered, [*others, "time"], da, same_quantity(da), order=da.dims)
