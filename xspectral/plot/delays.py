"""The peaks of delay curves, and whether they can be believed."""

from typing import Any

import numpy as np
import xarray as xr

from ..spec.measures.peaks import CLEAR, CONTRADICTED, IMPRECISE, UNCLEAR, peaks_of

_NOTES = {
    CLEAR: "",
    UNCLEAR: "?\nno clear peak",
    CONTRADICTED: "?\nthe two directions disagree",
    IMPRECISE: "?\nmay be over a sample off",
}


def with_verdicts(da: xr.DataArray) -> xr.DataArray:
    """Add the coordinate ``verdict`` to each curve."""
    return da.assign_coords(verdict=peaks_of(da, "lag").verdict)


def mark_peaks(axis: Any, lines: list[Any], da: xr.DataArray) -> None:
    """Mark the peak of each line, with any doubt of it."""
    verdicts = (
        da["verdict"]
        .broadcast_like(da.isel(lag=0, drop=True))
        .transpose(*(dim for dim in da.dims if dim != "lag"))
    )
    verdicts = verdicts.median("draw") if "draw" in verdicts.dims else verdicts
    each = (
        verdicts.values.ravel()
        if verdicts.size == len(lines)
        else [peaks_of(xr.DataArray(lines[0].get_ydata(), {"lag": da["lag"].values}), "lag").verdict.values]
    )
    written: set[str] = set()
    axis.margins(y=0.2)
    for line, verdict in zip(lines, each, strict=True):
        lags, strength = line.get_data()
        if np.isfinite(strength).any():
            peak, doubt = np.nanargmax(strength), _NOTES[int(np.ceil(verdict))]
            axis.plot(
                lags[peak], strength[peak], "v", color=line.get_color(), fillstyle="none" if doubt else "full"
            )
            if (text := f"{lags[peak] * 1e3:+.4g} ms{doubt}") not in written:
                side = -1 if lags[peak] > np.mean(lags) and doubt else 1
                style = {"fontsize": "small", "ha": "left" if side > 0 else "right"}
                axis.annotate(
                    text, (lags[peak], strength[peak]), (6 * side, 0), textcoords="offset points", **style
                )
                written.add(text)


def clear_peaks(da: xr.DataArray) -> xr.DataArray:
    """Return the lag of each peak that can be believed, and NaN for the others."""
    peaks = da.idxmax("lag").where(da["verdict"] == CLEAR).drop_attrs()
    return peaks.assign_attrs(
        long_name="delay at the peak; blank if unclear or directions disagree", units="s"
    )
