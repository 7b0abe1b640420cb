"""A change of the sampling rate."""

from fractions import Fraction
from functools import partial

import numpy as np
import xarray as xr

from ...core import checks
from ...core.blocks import map_overlapping
from ...core.metadata import labelled, last_axes, same_quantity, stage
from ...core.times import time_variable
from ..kernels import filters
from .common import signal_axis


@stage
def resample(da: xr.DataArray, /, rate: float) -> xr.DataArray:
    """Change the sampling rate with a polyphase anti-aliasing filter.

    Parameters
    ----------
    da : xarray.DataArray
        A signal on ``time``.
    rate : float
        The new rate in Hz. Its ratio to the old one is rounded to a fraction with terms up to 20,000,
        and the new ``time`` holds the rate that results.

    Returns
    -------
    xarray.DataArray
        The signal from the same first time.
    """
    axis = signal_axis(da)
    wanted = checks.positive("rate", rate) / axis.rate
    ratio = Fraction(min(wanted, 1 / wanted)).limit_denominator(20_000)
    up, down = ratio.as_integer_ratio()[:: 1 if wanted <= 1 else -1]
    if ratio == 0 or axis.size * up <= down:
        raise ValueError(
            f"rate={rate!r} Hz is too far from the present {axis.rate:g} Hz for {axis.size} samples."
        )
    data, others = last_axes(da, "time")
    kernel = partial(filters.polyphase, up=up, down=down, taps=filters.polyphase_taps(up, down))
    reach = (10 * max(up, down) + 2 * down) // up + 2
    values = map_overlapping(kernel, data, reach, float, ratio=(up, down), label="resample")
    times = axis.after_start(np.arange(values.shape[-1]) / (axis.rate * up / down))
    coords = {"time": time_variable("time", times)}
    return labelled(values, [*others, "time"], da, same_quantity(da), coords, order=da.dims)
