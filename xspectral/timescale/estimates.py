"""Timescales that are read off an ACF or a spectrum, without a generative model."""

import uuid
from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from ..core import checks
from ..core.engine.blocks import map_rows
from ..core.kinds import is_amplitude, is_decibels, is_lag_curve, is_spectrum
from ..core.metadata import labelled, last_axes, option_dim, stage, unit_of
from ..core.schema import OPTION
from ..core.time.units import as_seconds, require_seconds
from ..core.types import AnyArray, Array, Range
from ..core.warning import warn
from ..spec.coefficients import frequencies, in_range
from ..spec.measures.scaling import amplitude_advice
from .acf import acf, tapered_spectrum
from .kernels import widths
from .kernels.aperiodic import MIN_FREQUENCIES, SpectralFit, fit_spectrum

_BASE, _PEAK = ("offset", "knee", "exponent", "floor"), ("freq", "height", "width")
_MAX_PEAKS = 32


def _acf_widths(kinds: list[str], lags: Array, flags: tuple[bool, bool], call: str, rows: Array) -> Array:
    found = np.array([[widths.acf_width(kind, lags, row, *flags) for kind in kinds] for row in rows])
    if "tau" in kinds and len(lags) > 1:
        taus = found[np.isfinite(rows[:, :2]).all(axis=1), kinds.index("tau")]
        if not (taus >= lags[1]).all():
            warn(
                "An exponential fit is under one sample, or is NaN since it ran into its bound: the ACF drops at once, "
                "or not at all. For noisy signals and spikes, try skip_zero_lag=True, wider bins, or "
                ".timescale.fit() with noise= or counts=. For a slow signal, take longer epochs.",
                once=call,
            )
    return found


def _spectral_fits(
    freqs: Array, used: Array, max_peaks: int, free_exponent: bool, call: str, rows: Array
) -> Array:
    out = np.full((len(rows), len(_BASE) + len(_PEAK) * max_peaks), np.nan)
    if (rows[:, used] < 0).any():
        warn(
            "A spectrum of power has no values below 0, so this fit is wrong. Pass it without a logarithm.",
            call,
        )
    for values, row in zip(out, rows, strict=True):
        if (fit := fit_spectrum(freqs[used], np.asarray(row[used], float), max_peaks, free_exponent)) is None:
            continue
        values[: len(_BASE) + fit.peaks.size] = *(getattr(fit, name) for name in _BASE), *fit.peaks.ravel()
        if fit.strays:
            warn(
                f"A Lorentzian with {max_peaks} peaks misses a spectrum between {freqs[used][0]:.3g} and "
                f"{freqs[used][-1]:.3g} Hz, so its knee may be far off. Keep freq_range= inside what the filters "
                "pass, or try free_exponent=True or a larger max_peaks=.",
                once=call,
            )
        elif np.isnan([fit.knee, fit.exponent]).any():
            warn(
                "A spectral fit ran into a bound, where it is NaN: the spectrum has no knee near the fitted range, or "
                "hardly falls. Widen freq_range=, or take longer epochs to reach lower frequencies.",
                once=call,
            )
    return out


def _fitted_spectra(
    curve: xr.DataArray, freq_range: Range | None, max_peaks: int, free_exponent: bool
) -> tuple[AnyArray, list[Hashable], Array]:
    """Return ``(..., parameter)``, the dims before that, and the frequencies that were fitted."""
    if is_decibels(curve):
        raise ValueError(
            "The fit takes a spectrum of power, not of decibels. Pass it before .spec.decibels()."
        )
    if is_amplitude(curve):
        warn(f"The fit takes a spectrum of power. {amplitude_advice(curve)}")
    freqs = frequencies(curve)
    if freq_range is None and len(freqs) > 2:
        freq_range = (
            1.5 * freqs[freqs > 0].min(),
            max(freqs.max() / 4, np.sort(freqs)[min(9, len(freqs) - 1)]),
        )
    used = in_range(freqs, "freq_range", freq_range)
    used = used[freqs[used] > 0]
    used = used[np.argsort(freqs[used])]
    if len(used) < MIN_FREQUENCIES:
        raise ValueError("A knee takes at least five frequencies. Widen freq_range=, or use longer epochs.")
    if checks.count("max_peaks", max_peaks, minimum=0) > _MAX_PEAKS:
        raise ValueError(
            f"max_peaks={max_peaks} is over the limit of {_MAX_PEAKS}. Fit a narrower freq_range=."
        )
    options = max_peaks, checks.flag("free_exponent", free_exponent), uuid.uuid4().hex
    data, others = last_axes(curve, "freq")
    size = len(_BASE) + len(_PEAK) * max_peaks
    return (
        map_rows(partial(_spectral_fits, freqs, used, *options), data, (size,), float, label="knee"),
        others,
        freqs[used],
    )


@stage
def spectral_fit(
    da: xr.DataArray, /, freq_range: Range | None = None, *, max_peaks: int = 2, free_exponent: bool = False
) -> xr.DataArray:
    """Return a spectrum's aperiodic part and its peaks.

    The spectrum is ``10 ** offset / (knee ** exponent + f ** exponent) + floor``, times ``10 **`` a Gaussian for
    each peak. The timescale is ``1 / (2 pi knee)``.

    Parameters
    ----------
    da : xarray.DataArray
        A signal, whose `spectrum` is fitted, or a spectrum of power.
    freq_range : (float, float), optional
        By default from the second frequency above 0 to a quarter of the highest. Keep it inside what filters pass.
    max_peaks : int
        How many peaks may be fitted. Only those that stand out of the noise are.
    free_exponent : bool
        Fit the exponent, between 0.5 and 8, instead of holding it at 2.

    Returns
    -------
    xarray.DataArray
        On ``parameter``: ``offset``, ``knee`` in Hz, ``exponent``, ``floor``, and by rising frequency ``peak1_freq``,
        ``peak1_height`` in powers of ten, ``peak1_width`` as an SD in Hz, and so on. A peak that was not found is
        NaN, and so, with a warning, is what ran into a bound.
    """
    checks.require_real(da)
    checks.refuse_dims(da, "parameter")
    curve = da if is_spectrum(da) else tapered_spectrum(da)
    values, others, freqs = _fitted_spectra(curve, freq_range, max_peaks, free_exponent)
    names = [*_BASE, *(f"peak{number + 1}_{part}" for number in range(max_peaks) for part in _PEAK)]
    units = [f"log10({unit_of(curve)})", "Hz", "1", unit_of(curve), *["Hz", "log10", "Hz"] * max_peaks]
    coords = {"parameter": names, "unit": ("parameter", units)}
    for name, freq in (("fitted_from", freqs[0]), ("fitted_to", freqs[-1])):
        coords[name] = ((), freq, {"units": "Hz"})  # type: ignore[assignment]
    description = ("spectral_fit", "spectral fit", ", ".join(units))
    return labelled(values, [*others, "parameter"], curve, description, coords, order=())


def as_spectral_fit(result: xr.DataArray) -> SpectralFit:
    """Return one entry of `spectral_fit` with named fields."""
    peaks = result.drop_sel(parameter=list(_BASE)).values.reshape(-1, len(_PEAK))
    return SpectralFit(*result.sel(parameter=list(_BASE)).values, peaks)  # type: ignore[call-arg]


@stage
def acw(
    da: xr.DataArray,
    /,
    kind: str | Sequence[str] = "acweuler",
    *,
    over: str | None = "epoch",
    max_lag: float | None = None,
    missing: str = "pairs",
    interpolate: bool = False,
    skip_zero_lag: bool = False,
    freq_range: Range | None = None,
    max_peaks: int = 2,
    free_exponent: bool = False,
) -> xr.DataArray:
    """Return a model-free timescale. All are too short on short epochs, which `fit` corrects.

    Parameters
    ----------
    da : xarray.DataArray
        A signal, an `acf`, or for ``"knee"`` a `spectrum`.
    kind : {"acw0", "acw50", "acweuler", "auc", "tau", "knee"} or list
        The first lag at which the ACF is at most 0, 1/2 or 1/e; its area up to acw0; an exponential fit
        up to 1.1 acw0; or ``1 / (2 pi f)`` at the knee of a Lorentzian. A list adds the dim ``kind``.
    over, max_lag, missing
        As in `acf`.
    interpolate : bool
        Place a crossing between two lags, not on the later one.
    skip_zero_lag : bool
        For ``"tau"``: fit ``A (exp(-t / tau) + B)`` without lag 0, which white noise inflates.
    freq_range, max_peaks, free_exponent
        For ``"knee"``, as in `spectral_fit`.

    Returns
    -------
    xarray.DataArray
        In seconds; NaN where the ACF never falls that far, and with a warning where a fit runs into a bound.
    """
    kinds, is_list = checks.kinds_of(da, kind, (*widths.ACF_KINDS, "knee"))
    checks.require_real(da)
    from_acf, found = [name for name in kinds if name != "knee"], {}
    if from_acf:
        curve = da if is_lag_curve(da) else acf(da, max_lag, missing=missing, over=over)
        require_seconds(curve["lag"], "The coordinate 'lag'")
        lags = as_seconds(curve["lag"].values)
        if "lag" not in curve.coords or lags[0] != 0:
            raise ValueError(
                "An ACF needs a 'lag' coordinate in seconds that starts at 0. "
                "Keep lag 0, and use skip_zero_lag=True to pass over it."
            )
        flags = checks.flag("skip_zero_lag", skip_zero_lag), checks.flag("interpolate", interpolate)
        data, others = last_axes(curve, "lag")
        values = map_rows(
            partial(_acf_widths, from_acf, lags, flags, uuid.uuid4().hex),
            data,
            (len(from_acf),),
            float,
            label="acw",
        )
        found = {name: values[..., slot] for slot, name in enumerate(from_acf)}
    if "knee" in kinds:
        curve = da if is_spectrum(da) else tapered_spectrum(da, over)
        fits, others, _ = _fitted_spectra(curve, freq_range, max_peaks, free_exponent)
        found["knee"] = 1 / (2 * np.pi * fits[..., _BASE.index("knee")])
    description = ("acw", "timescale" if is_list else f"timescale ({kind})", "s")
    result = labelled(np.stack([found[name] for name in kinds]), [OPTION, *others], da, description)
    return option_dim(result, "kind", kinds, is_list)
