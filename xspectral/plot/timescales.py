"""Figures of autocorrelations, posteriors and predictive checks."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..core.checks import require_array
from ..core.kinds import is_lag_curve, is_posterior, is_prediction, is_signal
from ..timescale import acf, predict
from ..timescale.kernels import widths
from . import marks, panels, spectral

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@panels.trustworthy
def plot(da: xr.DataArray, /, data: xr.DataArray | None = None, *, ax: Any = None) -> "Figure":
    """Draw an ACF with its direct fit, a spectrum, timescales, a posterior or a predictive check.

    Parameters
    ----------
    da : xarray.DataArray
        A signal, whose ACF is drawn, or the result of a ``.timescale`` stage. A lazy one is computed.
    data : xarray.DataArray, optional
        With a posterior: the signal that was fitted, to draw the predictive check instead.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    require_array(da, "plot.timescale")
    if data is not None:
        da = predict(da, data, seed=0)
    da = (acf(da) if is_signal(da) else da).compute()
    if is_prediction(da):
        return _predictive_check(da, ax)
    if is_posterior(da):
        return _posterior(da if "parameter" in da.dims else da.expand_dims("parameter"), ax)
    return _acf(da, ax) if is_lag_curve(da) else spectral.plot(da, ax=ax)


def _acf(da: xr.DataArray, ax: Any) -> Any:
    figure, (axis,) = panels.make_axes(1, ax)
    rows, lags = da.transpose(..., "lag").values.reshape(-1, da.sizes["lag"]), da["lag"].values
    shown = slice(2 * int(np.median([widths.fitted_lag_count(row) for row in rows])))
    lines = marks.draw_curves(axis, da.isel(lag=shown), "lag", legend=False)
    for line, row in zip(lines, rows, strict=True) if len(lines) == len(rows) else ():
        tau = widths.acf_width("tau", lags, row, skip_zero_lag=False, interpolate=False)
        axis.plot(lags[shown], np.exp(-lags[shown] / tau), "--", color=line.get_color(), linewidth=1)
        name = "" if line.get_label().startswith("_child") else f"{line.get_label()}: "
        line.set_label(f"{name}direct fit (dashed) τ = {tau * 1e3:.3g} ms")
    axis.axhline(0, color="grey", linewidth=0.5)
    axis.set(xlabel="lag (s)", ylabel=panels.label_of(da))
    panels.add_legend(axis)
    return figure


def _posterior(da: xr.DataArray, ax: Any) -> Any:
    figure, axes = panels.make_axes(da.sizes["parameter"], ax)
    for axis, (name, values) in zip(axes, panels.entries(da, ["parameter"]), strict=True):
        unit = values["unit"].item() if "unit" in values.coords else "1"
        label = name if unit == "1" else f"{name} ({panels.literal(unit)})"
        others = [dim for dim in values.dims if dim not in ("draw", "stat")]
        fits = panels.entries(values, others)
        if "draw" in values.dims and len(fits) <= 4 and "step" not in others:
            _histograms(axis, fits, label)
        else:
            _intervals(axis, fits, others, label)
    return figure


def _histograms(axis: Any, fits: list[tuple[str, xr.DataArray]], label: str) -> None:
    for number, (name, draws) in enumerate(fits):
        if draws.notnull().all():
            low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975])
            axis.hist(draws.values, bins=30, density=True, color=f"C{number}", alpha=0.5)
            axis.axvline(
                middle, color=f"C{number}", label=f"{name} {middle:.3g} [{low:.3g}, {high:.3g}]".strip()
            )
    axis.set(xlabel=label, ylabel="posterior density")
    axis.locator_params(axis="x", nbins=5)
    axis.margins(y=0.15)
    panels.add_legend(axis)


def _intervals(axis: Any, fits: list[tuple[str, xr.DataArray]], dims: list[Any], label: str) -> None:
    bounds = [
        marks.quantiles(fit.values, (0.025, 0.5, 0.975))
        if "draw" in fit.dims
        else fit.sel(stat=["lower", "mean", "upper"])
        for _, fit in fits
    ]
    (low, middle, high), places = np.array(bounds).T, np.arange(len(fits))
    axis.vlines(places, low, high)
    axis.plot(places, middle, ".")
    ticks = places[:: -(-len(fits) // 22)]
    names = [fits[tick][0].removeprefix(f"{dims[0]} " if len(dims) == 1 else "") for tick in ticks]
    axis.set_xticks(ticks, names, fontsize="small", rotation=90 if len("".join(names)) > 30 else 0)
    axis.set(xlabel=panels.literal(", ".join(map(str, dims))), ylabel=f"{label}, with its interval")


def _predictive_check(da: xr.DataArray, ax: Any) -> Any:
    along = "lag" if "lag" in da.dims else "freq"
    groups = panels.facets(da, ["draw", along])
    figure, axes = panels.make_axes(len(groups), ax)
    reach = float(da["fitted_to"].fillna(0).max()) or np.inf
    for axis, (title, check) in zip(axes, groups, strict=True):
        check = check.sel(lag=slice(0, 1.5 * reach)) if along == "lag" else check.isel(freq=slice(1, None))
        marks.draw_line(axis, check, along, label="model, with 95% band")
        axis.plot(check[along], check["observed"], color="black", linewidth=1, label="data")
        if np.isfinite(check["p_value"]):
            axis.axvspan(
                check["fitted_from"].item(), check["fitted_to"].item(), color="grey", alpha=0.1, linewidth=0
            )
            if along == "freq":
                axis.set(xscale="log", yscale="log")
        verdict = f"p = {check['p_value'].item():.2f}"
        axis.set_title(
            f"{title}: {verdict}" if title else verdict, color="C3" if check["p_value"] < 0.02 else "black"
        )
    if len(groups) <= 16:
        panels.add_legend(axes[0])
    panels.label_axes(axes, panels.plottable(da[along])[1], panels.label_of(da))
    return figure
