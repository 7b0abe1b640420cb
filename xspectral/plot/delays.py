"""The peaks of delay curves, and whether they can be believed."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.types import Array

#: A peak stands out if it is this many times as high as anything outside its own slopes.
_STANDS_OUT = 1.5
_CLEAR, _UNCLEAR, _CONTRADICTED = range(3)
_NOTES = {_CLEAR: "", _UNCLEAR: "?\nno clear peak", _CONTRADICTED: "?\nthe two directions disagree"}


def _peak(strength: Array) -> tuple[float, float, bool]:
    """Return the position of a curve's peak, its half-width at half its height, and whether it stands out."""
    if not np.isfinite(strength).all():
        return np.nan, np.nan, False
    top = int(np.argmax(strength))
    rivals, widths = [], []
    for side in (strength[top::-1], strength[top:]):
        widths.append(int(np.argmax(np.r_[side < side[0] / 2, True])))
        rivals += side[widths[-1] :].tolist()
    at_an_end = top in (0, len(strength) - 1)
    return top, max(widths), bool(rivals) and not at_an_end and strength[top] > _STANDS_OUT * max(rivals)


def with_verdicts(da: xr.DataArray) -> xr.DataArray:
    """Add the coordinate ``verdict`` to each curve. The reverse pair should peak at minus its lag."""
    along = da.transpose(..., "lag")
    found = np.array([_peak(row) for row in along.values.reshape(-1, da.sizes["lag"])]).T
    top, width, is_clear = (
        along.isel(lag=0, drop=True).copy(data=row.reshape(along.shape[:-1])) for row in found
    )
    lags = da["lag"].values
    lag = top.copy(data=np.interp(top.values, np.arange(len(lags)), lags))
    verdict = xr.where(is_clear > 0, _CLEAR, _UNCLEAR)
    dims = [dim for dim in ("source", "target", "pair") if dim in da.dims]
    if dims and "source" in da.coords and "target" in da.coords and len(lags) > 1:
        ends = [
            end.transpose(*dims).values.ravel().tolist() for end in xr.broadcast(da["source"], da["target"])
        ]
        place = {pair: number for number, pair in enumerate(zip(*ends, strict=True))}
        reverse = np.array([place.get((y, x), -1) for x, y in zip(*ends, strict=True)])
        own = lag.transpose(..., *dims)
        flat = own.values.reshape(-1, len(reverse))
        apart = own.copy(data=np.where(reverse < 0, 0, np.abs(flat + flat[:, reverse])).reshape(own.shape))
        verdict = verdict.where(
            (verdict != _CLEAR) | ~(apart > (width + 0.5) * abs(lags[1] - lags[0])), _CONTRADICTED
        )
    return da.assign_coords(verdict=verdict.variable)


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
        else [_CLEAR if _peak(lines[0].get_ydata())[2] else _UNCLEAR]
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
    peaks = da.idxmax("lag").where(da["verdict"] == _CLEAR).drop_attrs()
    return peaks.assign_attrs(
        long_name="delay at the peak; blank if unclear or directions disagree", units="s"
    )
