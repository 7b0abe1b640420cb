"""What an array is, by the names of the schema. What several stages or figures ask of it is answered here.

Each answer holds for a file of any release, and after a selection.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from . import schema


def _on_result(da: xr.DataArray, *names: str) -> bool:
    """Return whether ``da`` has these coordinates, other than as labels of its epochs."""
    return all(name in da.coords and da.coords.variables[name].dims != ("epoch",) for name in names)


def measure_name(da: xr.DataArray) -> str:
    """Return the name that the library gave to a result, whatever it is called now; nothing for a signal."""
    if is_event_list(da):
        return "clock" if is_clock(da) else "events"
    name = str(da.attrs.get(schema.MEASURE, da.name)).partition(" ")[0]
    if name in schema.MEASURES or name in schema.RESULT_ATTRS:
        return name
    if is_cross_spectrum(da):
        return "csd"
    return "posterior" if is_posterior(da) else ""


def own_attr(da: xr.DataArray, key: str, default: Any = None) -> Any:
    """Return an attr that this kind of result has from the library. A user's attr of that name is not seen."""
    if key in schema.RESULT_ATTRS.get(measure_name(da), ()):
        return da.attrs.get(key, default)
    return default


def own_coords(da: xr.DataArray, *names: str) -> dict[str, xr.Variable]:
    """Return those of some coordinates that ``da`` has from the library, and not from a column of its events."""
    coords = da.coords.variables
    return {
        name: coords[name] for name in names if name in coords and schema.IS_COLUMN not in coords[name].attrs
    }


def options_of(da: xr.DataArray) -> list[str]:
    """Return which forms of its measure a result holds, such as the kinds of coherence."""
    if option := str(da.attrs.get(schema.MEASURE, "")).partition(" ")[2]:
        return [option]
    if "kind" in schema.RESULT_ATTRS.get(measure_name(da), ()) and _on_result(da, "kind"):
        return [str(kind) for kind in np.ravel(da.coords.variables["kind"])]
    if schema.MEASURE not in da.attrs and own_attr(da, "symmetric"):
        return [schema.SYMMETRIC]
    return [str(own_attr(da, "kind", ""))]


def measures_of(da: xr.DataArray) -> list[schema.Measure]:
    """Return what the schema knows of each form that a result holds."""
    name = measure_name(da)
    usual = schema.MEASURES.get(name, schema.Measure())
    return [schema.MEASURES.get(f"{name} {option}", usual) for option in options_of(da)]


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
    return is_event_list(da) and _on_result(da, "local", "residual") and "drift_ppm" in da.attrs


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
    return _on_result(da, "source", "target") and "channel" not in da.dims and "event" not in da.dims


def is_cross_spectrum(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds complex values for pairs of channels."""
    return is_complex(da) and is_pairwise(da)


def is_cross_frequency(da: xr.DataArray) -> bool:
    """Return whether ``da`` relates two frequencies, so that a channel with itself says something."""
    return _on_result(da, "freq1")


def is_symmetric(da: xr.DataArray) -> bool:
    """Return whether exchanging source and target leaves a measure's modulus as it is."""
    return options_of(da) == [schema.SYMMETRIC] or all(measure.is_symmetric for measure in measures_of(da))


def derived_attrs(name: str, da: xr.DataArray) -> dict[str, Any]:
    """Return the attrs that make a test or a baseline as symmetric as ``da``. Parts of a complex measure are not."""
    if is_pairwise(da) and is_symmetric(da) and measure_name(da) not in ("coherency", "csd"):
        return {schema.MEASURE: f"{name} {schema.SYMMETRIC}"} | ({"symmetric": 1} if name == "pvalue" else {})
    return {schema.MEASURE: name}


def is_undirected(da: xr.DataArray) -> bool:
    """Return whether exchanging source and target leaves the values themselves as they are."""
    return is_symmetric(da) and not is_complex(da) and not is_angle(da)


def is_interval(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds both ends of an interval."""
    return da.sizes.get("bound") == 2


def is_angle(da: xr.DataArray) -> bool:
    """Return whether the values lie on the circle."""
    return bool(da.attrs.get("units") == "rad")


def is_power(da: xr.DataArray) -> bool:
    """Return whether ``da`` is a power spectral density."""
    return da.name == "psd"


def is_amplitude(da: xr.DataArray) -> bool:
    """Return whether the unit is that of a signal, not of its square. An arbitrary one is so only after a transform."""
    unit = str(da.attrs.get("units") or "1")
    if unit in ("1", "%", "nat") or any(sign in unit for sign in "2²W"):
        return False
    return "a.u." not in unit or "window_power" in da.coords or measure_name(da) != "" or da.name == "hilbert"


def is_decibels(da: xr.DataArray) -> bool:
    """Return whether the values are logarithms of a power, or of a ratio."""
    return str(da.attrs.get("units")).startswith("dB")


def is_induced(da: xr.DataArray) -> bool:
    """Return whether ``da`` is the power of epochs without their mean."""
    return options_of(da) == ["induced"]


def is_over_baseline(da: xr.DataArray) -> bool:
    """Return whether the values were divided by their baseline."""
    return measure_name(da) in ("baseline_db", "baseline_ratio", "baseline_percent")


def is_pvalue(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds p-values."""
    return da.name == "pvalue"


def is_contrast(da: xr.DataArray) -> bool:
    """Return whether ``da`` holds p-values with the effect that they test."""
    return is_pvalue(da) and effect_name(da) is not None


def effect_name(da: xr.DataArray) -> str | None:
    """Return the coordinate of a test that holds its effect: the estimate, or for several conditions F."""
    has_t = "t" in da.coords
    return next(
        (name for name in ("difference", "slope", "F") if name in da.coords and has_t != (name == "F")), None
    )


def is_delay(da: xr.DataArray) -> bool:
    """Return whether ``da`` is the strength of time delays, or a cross-correlation."""
    return da.name in ("delay", "cross_correlation")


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
    return "observed" in da.coords and bool({"lag", "freq"} & set(da["observed"].dims))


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
    return "pattern" in da.coords and "channel" in da["pattern"].dims and "component" in da.coords


def neutral_value(da: xr.DataArray) -> float | None:
    """Return the value that means no effect, for a measure that strays to both sides of it."""
    if da.attrs.get("units") == "dB":
        return 0.0
    nulls = {measure.null for measure in measures_of(da)}
    return nulls.pop() if len(nulls) == 1 else None


def drawn_by(da: xr.DataArray) -> str:
    """Return the method that made the draws of ``da``, if it is known."""
    draw = da.coords.variables.get("draw")
    return "" if draw is None else str(draw.attrs.get(schema.DRAWN_BY, ""))


def pass_band(da: xr.DataArray) -> tuple[float, float]:
    """Return the edges in Hz of what the filters before this result have passed."""
    low, high = schema.PASS_BAND
    return float(da.attrs.get(low, 0)), float(da.attrs.get(high, np.inf))


def recording_dims(da: xr.DataArray) -> list[Hashable]:
    """Return the dims along which ``da`` holds several recordings or conditions, each with its own epochs."""
    return [dim for dim in da.dims if dim not in schema.DIM_ORDER + schema.DIMS or dim in condition_dims(da)]


def condition_dims(da: xr.DataArray) -> list[str]:
    """Return the dims that `split` has made."""
    coords = da.coords.variables
    flagged = coords[schema.INDEPENDENT].dims if schema.INDEPENDENT in coords else ()
    return [
        str(dim)
        for dim in da.dims
        if dim in flagged or (dim in coords and coords[dim].attrs.get(schema.INDEPENDENT))
    ]
