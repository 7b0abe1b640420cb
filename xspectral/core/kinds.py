"""What an array is. What several stages or figures ask of its name and attrs is answered here.

Each answer comes from the dims, coordinates, name and attrs that results have always had, so it holds
for a file of any release, and after a selection.
"""

import re

import xarray as xr

#: The attr of a dim of conditions, along which epochs of the same number are no pairs.
INDEPENDENT = "independent_groups"
#: Results that have a sign, whatever their values happen to be.
_SIGNED = (
    "phase_slope",
    "net_granger",
    "pattern",
    "amplitude_coupling",
    "var_coefficients",
    "baseline_percent",
    "baseline_zscore",
    "difference",
)
_SYMMETRIC = ("coherence", "comodulation", "coherency", "csd", "multivariate_coherence")
_DIRECTED_KINDS = (None, "dpli", "gpdc", "pdc", "dtf", "tort", "mvl")


def is_complex(da: xr.DataArray) -> bool:
    """Return whether the values are complex: coefficients, or a measure that keeps its phase."""
    return da.dtype.kind == "c"


def is_signal(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds real values of channels along time."""
    return "time" in da.dims and not is_complex(da)


def is_epoched(da: xr.DataArray) -> bool:
    """Return whether ``da`` is cut into epochs, whose times count from a zero of their own."""
    return "epoch" in da.dims


def is_event_list(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds times of events, not samples."""
    return "event" in da.dims and "time" not in da.dims


def is_clock(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds the matched pulses of two clocks."""
    return is_event_list(da) and "residual" in da.coords


def is_coefficients(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds what a transform gave, not yet multiplied or averaged."""
    return is_complex(da) and "window_power" in da.coords


def is_fourier(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds coefficients at the bins of a Fourier transform, of epochs or of windows."""
    return is_complex(da) and "n_fft" in da.coords


def is_time_frequency(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds complex values along time, at one frequency or several."""
    return is_complex(da) and "time" in da.dims


def is_pairwise(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds values for pairs of channels, or for one pair."""
    return "source" in da.coords and "target" in da.coords


def is_cross_spectrum(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds complex values for pairs of channels."""
    return is_complex(da) and is_pairwise(da) and "channel" not in da.dims


def is_cross_frequency(da: xr.DataArray) -> bool:
    """Return whether ``da`` relates two frequencies, so that a channel with itself says something."""
    return "freq1" in da.coords


def is_symmetric(da: xr.DataArray) -> bool:
    """Return whether exchanging source and target leaves a measure's modulus as it is."""
    return (
        bool(da.attrs.get("symmetric"))
        or da.name in _SYMMETRIC
        or da.attrs.get("kind") not in _DIRECTED_KINDS
    )


def symmetry_attrs(da: xr.DataArray) -> dict[str, int]:
    """Return the attr that lets a test of a real measure be as symmetric as the measure. Parts of a csd are not."""
    is_kept = is_pairwise(da) and is_symmetric(da) and da.name not in ("coherency", "csd")
    return {"symmetric": 1} if is_kept else {}


def is_angle(da: xr.DataArray) -> bool:
    """Return whether the values lie on the circle."""
    return bool(da.attrs.get("units") == "rad")


def is_power(da: xr.DataArray) -> bool:
    """Return whether ``da`` is a power spectral density."""
    return da.name == "psd"


def is_decibels(da: xr.DataArray) -> bool:
    """Return whether the values are logarithms of a power, or of a ratio."""
    return str(da.attrs.get("units")).startswith("dB")


def is_induced(da: xr.DataArray) -> bool:
    """Return whether ``da`` is the power of epochs without their mean."""
    return str(da.attrs.get("long_name")).startswith("induced")


def is_over_baseline(da: xr.DataArray) -> bool:
    """Return whether the values were divided by their baseline."""
    return da.name in ("baseline_db", "baseline_ratio", "baseline_percent")


def is_pvalue(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds p-values."""
    return da.name == "pvalue"


def is_contrast(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds p-values with the effect that they test."""
    return is_pvalue(da) and "difference" in da.coords and "t" in da.coords


def is_delay(da: xr.DataArray) -> bool:
    """Return whether ``da`` is the strength of time delays."""
    return da.name == "delay"


def is_lag_curve(da: xr.DataArray) -> bool:
    """Return whether ``da`` runs along lags, and not along time as snapshots do."""
    return "lag" in da.dims and "time" not in da.dims


def is_spectrum(da: xr.DataArray) -> bool:
    """Return whether ``da`` runs along frequencies, and not along time."""
    return "freq" in da.dims and "time" not in da.dims


def is_posterior(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds draws of parameters, or their statistics."""
    return "parameter" in da.coords and bool({"draw", "stat"} & set(da.dims))


def is_prediction(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds a model's simulated summaries beside the observed one."""
    return "observed" in da.coords


def is_spectral_fit(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds all parameters of a spectrum's aperiodic part."""
    return "parameter" in da.dims and {"offset", "knee", "exponent", "floor"} <= set(
        da["parameter"].values.tolist()
    )


def is_comparison(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds the scores of models."""
    return da.name == "comparison" and "model" in da.dims


def is_spatial_filters(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds weights of channels, with their patterns."""
    return "pattern" in da.coords and "channel" in da.dims


def neutral_value(da: xr.DataArray) -> float | None:
    """Return the value that means no effect, for a measure that strays to both sides of it."""
    if da.name == "baseline_ratio":
        return 1.0
    if da.name in _SIGNED or da.attrs.get("units") == "dB":
        return 0.0
    return 0.5 if da.attrs.get("kind") == "dpli" else None


def pass_bands(da: xr.DataArray) -> list[tuple[float, float]]:
    """Return the edges of the band-pass filters that a signal's history names."""
    calls = re.findall(
        r"(?m)^spec\.bandpass\(low=([\d.e+-]+|None), high=([\d.e+-]+|None)", str(da.attrs.get("history"))
    )
    return [(float(low.replace("None", "0")), float(high.replace("None", "inf"))) for low, high in calls]


def condition_dims(da: xr.DataArray) -> list[str]:
    """Return the dims that `split` has made."""
    return [
        str(dim) for dim in da.dims if dim in da.coords and da.coords.variables[dim].attrs.get(INDEPENDENT)
    ]
