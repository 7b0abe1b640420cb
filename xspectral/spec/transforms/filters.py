"""Filters, resampling and the time-frequency transforms made of filters."""

from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...core import checks
from ...core.blocks import map_overlapping, map_rows
from ...core.metadata import hertz, labelled, last_axes, same_quantity, stage, unit_of
from ...core.time_axis import time_variable
from ...core.types import Array
from ..kernels import filters
from .fourier import TRANSFORM_COORDS, signal_axis, transform_coords


def _below_nyquist(what: str, freq: float, rate: float) -> None:
    if freq >= rate / 2:
        raise ValueError(
            f"{what} reaches {freq:g} Hz; it must stay below the Nyquist frequency of {rate / 2:g} Hz."
        )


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
    _below_nyquist("The band", high or low or 0, axis.rate)
    sections, reach = filters.butterworth(low, high, checks.count("filter_order", filter_order), axis.rate)
    data, others = last_axes(da, "time")
    kernel = partial(filters.zero_phase, sections=sections, reach=reach, passes_level=low is None)
    filtered = map_overlapping(kernel, data, reach, float, label="bandpass")
    return labelled(filtered, [*others, "time"], da, same_quantity(da), order=da.dims)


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


@stage
def hilbert(da: xr.DataArray, /) -> xr.DataArray:
    """Return the analytic signal: its modulus is the envelope and its angle the phase.

    Parameters
    ----------
    da : xarray.DataArray
        A narrow-band signal on ``time``. Each channel is taken whole, whatever its chunks.

    Returns
    -------
    xarray.DataArray
        Complex, on the same dims. A flat channel, or one with a NaN, is NaN.
    """
    axis = signal_axis(da)
    data, others = last_axes(da, "time")
    values = map_rows(filters.analytic, data, (axis.size,), complex, label="hilbert")
    return labelled(
        values,
        [*others, "time"],
        da,
        ("hilbert", "analytic signal", unit_of(da)),
        drop=TRANSFORM_COORDS,
        order=da.dims,
    )


def _positive_numbers(name: str, values: Any) -> Array:
    array = np.atleast_1d(np.asarray(values))
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iuf" or not (array > 0).all():
        raise ValueError(f"{name} must be one or more numbers above zero, not {values!r}.")
    return np.array([checks.number(name, value) for value in array])


def _convolve(
    da: xr.DataArray, freqs: Array, convolver: filters.Convolver, rate: float, name: str
) -> xr.DataArray:
    data, others = last_axes(da, "time")
    values = map_overlapping(convolver, data, convolver.reach + 1, complex, added=freqs.shape, label=name)
    power = xr.Variable("freq", [np.vdot(kernel, kernel).real for kernel in convolver.kernels])
    coords = {"freq": hertz("freq", freqs), **transform_coords(rate, power)}
    return labelled(
        values,
        [*others, "freq", "time"],
        da,
        (name, f"{name} coefficients", unit_of(da)),
        coords,
        TRANSFORM_COORDS,
    )


@stage
def filterbank(
    da: xr.DataArray, /, freqs: ArrayLike | None = None, *, bandwidth: float = 2.0, filter_order: int = 2
) -> xr.DataArray:
    """Return the analytic signal in each of a row of zero-phase Butterworth bands.

    Parameters
    ----------
    da : xarray.DataArray
        A signal on ``time``. Beyond its ends, its first and last values are held.
    freqs : array_like, optional
        The centres in Hz; by default half a bandwidth apart, from ``bandwidth`` up to Nyquist.
    bandwidth : float
        The full width of each band in Hz.
    filter_order : int
        The order of one pass.

    Returns
    -------
    xarray.DataArray
        Complex, on ``freq`` and ``time``. A sine of amplitude A has modulus A at its frequency.
    """
    rate = signal_axis(da, "freq").rate
    bandwidth, order = checks.positive("bandwidth", bandwidth), checks.count("filter_order", filter_order)
    if freqs is None:
        freqs = np.arange(2, max(3, np.ceil(rate / bandwidth - 1 - 1e-9))) * bandwidth / 2
    centres = _positive_numbers("freqs", freqs)
    _below_nyquist("The highest band", centres.max() + bandwidth / 2, rate)
    if centres.min() <= bandwidth / 2:
        raise ValueError(
            f"The band at {centres.min():g} Hz reaches down to 0 Hz. Raise it, or lower bandwidth=."
        )
    kernels = [filters.analytic_band(centre, bandwidth, order, rate) for centre in centres]
    return _convolve(da, centres, filters.Convolver(kernels, hold_edges=True), rate, "filterbank")


@stage
def morlet(da: xr.DataArray, /, freqs: ArrayLike, n_cycles: ArrayLike = 7) -> xr.DataArray:
    """Return the Morlet wavelet transform.

    Parameters
    ----------
    da : xarray.DataArray
        A signal on ``time``. It counts as zero beyond its ends, so remove any large offset first.
    freqs : array_like
        Frequencies in Hz.
    n_cycles : float or array_like
        For all frequencies or for each: the wavelet's standard deviation is ``n_cycles / (2 pi f)`` s.

    Returns
    -------
    xarray.DataArray
        Complex, on ``freq`` and ``time``. A sine of amplitude A has modulus A at its frequency.
    """
    axis = signal_axis(da, "freq")
    centres, cycles = _positive_numbers("freqs", freqs), _positive_numbers("n_cycles", n_cycles)
    _below_nyquist("freqs", centres.max(), axis.rate)
    if len(cycles) not in (1, len(centres)):
        raise ValueError(
            f"n_cycles has {len(cycles)} values; give one, or one for each of {len(centres)} freqs."
        )
    cycles = np.broadcast_to(cycles, centres.shape)
    worst = np.argmax(cycles / centres)
    if cycles[worst] / centres[worst] > axis.size / axis.rate * (1 + 1e-9):
        raise ValueError(
            f"{cycles[worst]:g} cycles at {centres[worst]:g} Hz are longer than the signal's "
            f"{axis.size / axis.rate:g} s. Lower n_cycles, raise freqs, or transform before cutting epochs."
        )
    kernels = [filters.morlet_wavelet(*spec, axis.rate) for spec in zip(centres, cycles, strict=True)]
    return _convolve(da, centres, filters.Convolver(kernels, hold_edges=False), axis.rate, "morlet")
