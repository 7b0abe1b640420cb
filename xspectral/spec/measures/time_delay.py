"""Time delays between channels, from their bispectra."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...core import checks
from ...core.engine.blocks import map_rows
from ...core.metadata import option_dim, stage
from ...core.pairs import select_pairs
from ...core.schema import OPTION
from ...core.time.units import time_variable
from ...core.types import Labels, Over, PairList, Range
from ..coefficients import coefficients_of, frequencies, integer_bins, named_bands
from ..kernels.delay import Delay, lag_strength


@stage
def delay(
    da: xr.DataArray,
    /,
    method: int | Sequence[int] = 1,
    *,
    antisym: bool | Sequence[bool] = False,
    bands: Mapping[str, Range] | None = None,
    max_lag: float | None = None,
    over: Over = "epoch",
    source: Labels = None,
    target: Labels = None,
    pairs: PairList = None,
) -> xr.DataArray:
    """Return the strength of each time delay between channels. ``.idxmax("lag")`` is the delay.

    Gaussian noise has no bispectrum, so it does not move the peak; the signal must be skewed.

    Parameters
    ----------
    da : xarray.DataArray
        Signals, which are transformed with ``n_fft = 2n + 1``, or uncropped `fft` or `stft` coefficients.
    method : {1, 2, 3, 4} or list
        1 and 2 use phases alone, 3 and 4 amplitudes too; 2 and 4 use the target's own bispectrum as well
        as the source's. A list adds the dim ``estimator``.
    antisym : bool or list
        Remove the false peak at lag 0 that a source shared by both channels causes. A list adds the dim ``antisym``.
    bands : mapping, optional
        Names and closed ranges in Hz, as in ``{"beta": (13, 30)}``. Adds the dim ``band``.
    max_lag : float, optional
        Keep only lags up to this many seconds.
    over : {"epoch", "time", ("epoch", "time"), None}
        What is averaged.
    source, target : label or list of labels, optional
        Narrow the channels on that dim.
    pairs : list of (label, label), optional
        Only these pairs, on one ``pair`` dim.

    Returns
    -------
    xarray.DataArray
        On ``source``, ``target`` and ``lag``. At a positive lag the source leads. A channel with itself is NaN.

    Examples
    --------
    >>> signal = xs.simulate.delayed_pair(delay=0.05, seed=0)
    >>> float(signal.spec.delay().idxmax("lag").sel(source="x", target="y"))
    0.05
    """
    methods, is_list = checks.some_of("method", method, (1, 2, 3, 4))
    forms, has_forms = checks.flags("antisym", antisym)
    adds = {"lag": True, "estimator": is_list, "antisym": has_forms, "band": bands is not None}
    da, chosen = select_pairs(da, source, target, pairs, [dim for dim in adds if adds[dim]])
    coefficients = replace(coefficients_of(da, over, pad_for_lags=True), product="triple")
    rate = coefficients.scalar("sampling_rate")
    n_fft = int(coefficients.scalar("n_fft"))
    if not np.array_equal(integer_bins(coefficients)[0], np.arange(n_fft // 2 + 1)):
        raise ValueError(
            "delay needs the coefficients at all frequencies, and these are cropped. Pass them whole, and "
            "choose frequencies with bands={'name': (low, high)}."
        )
    if any(forms):
        coefficients = coefficients.require_average("An antisymmetrised delay")

    coords: dict[Any, Any] = chosen.coords(da)
    limits = np.array([[0, n_fft // 2 + 1]])
    if bands is not None:
        members, labels = named_bands(frequencies(coefficients.da), bands, rate / 2)
        if min(map(len, members)) < 2:
            raise ValueError("Each of bands= needs at least two frequencies. Widen it, or use longer epochs.")
        limits = np.array([(bins[0], bins[-1] + 1) for bins in members])
        coords = coords | labels
    lags = np.arange(n_fft) - n_fft // 2
    if max_lag is not None:
        lags = lags[np.abs(lags) <= math.floor(checks.positive("max_lag", max_lag) * rate + 1e-6)]
    coords["lag"] = time_variable("lag", lags / rate, "lag")

    span = range(int(limits.min()), int(limits.max()))
    coefficients.require_room((chosen.size, len(span), len(methods), len(limits)), complex)
    to_lags = partial(lag_strength, first_bin=span.start, n_fft=n_fft, lags=lags)
    found = []
    for form in forms:
        measure = Delay(*chosen.flat(), tuple(map(int, methods)), form, limits, n_fft, span, span)
        spectra, batch = coefficients.run(
            measure.tiles(coefficients.tile_budget), ["channel", "freq"], complex, "delay"
        )
        spectra = spectra.reshape((*spectra.shape[:-3], chosen.size, len(span), len(methods), len(limits)))
        found.append(
            chosen.unflatten(map_rows(to_lags, np.moveaxis(spectra, -3, -1), lags.shape, float), len(batch))
        )
    strength = found[0]
    dims = [*batch, *chosen.dims, OPTION, "band", "lag"]
    if has_forms:
        strength = np.stack(found)
        dims.insert(0, "antisym")
        coords["antisym"] = forms
    if bands is None:
        strength = strength[..., 0, :]
        dims.remove("band")
    result = coefficients.label(strength, dims, ("delay", "delay strength", "1"), coords)
    return option_dim(result, "estimator", methods, is_list)
