"""Figures of fitted models beside their data: the fit, and each of its terms."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import require_array
from ..core.kinds import is_spectrum
from ..core.types import Array
from ..timescale import predict
from ..timescale.acf import tapered_spectrum
from ..timescale.inference.problem import Design, Sampler, centred
from ..timescale.model.terms import Model, autocovariance
from ..timescale.predicting import final, matching, model_of
from ..timescale.spectral_fits import as_spectral_fit
from . import draw, panels

_TERM = {"linestyle": "--", "linewidth": 1}


def _finish(axes: list[Any], xlabel: str, ylabel: str) -> None:
    if len(axes) <= 16:
        panels.add_legend(axes[0])
    panels.label_axes(axes, xlabel, ylabel)


def _on_log_axes(axis: Any, power: Array, low: float, high: float) -> None:
    """Show a spectrum somewhat beyond the fitted range, on a scale that weak terms do not stretch."""
    freqs = axis.lines[0].get_xdata()
    shown = (freqs >= low / 3) & (freqs <= high * 1.6) & (power > 0)
    if shown.sum() > 1:
        axis.set(xscale="log", yscale="log", xlim=freqs[shown][[0, -1]])
        axis.set_ylim(max(power[shown].min() / 5, power[shown].max() * 1e-8), power[shown].max() * 2.5)


def _terms(model: Model, parameters: Array, check: xr.DataArray, along: str) -> dict[str, Array]:
    """Return each term's part of the predicted summary."""
    predicted, is_acf = check.median("draw").values, along == "lag"
    size, step = len(predicted) if is_acf else 2 * len(predicted) - 2, float(check[along][1])
    design = Design(model, "acf" if is_acf else "psd", 1 / step if is_acf else step * size, size)
    weights = Sampler(design, np.packbits(np.ones((1, size), bool), axis=1), size).lag_weights
    terms = model.terms(np, parameters, design.rate)
    parts = np.array([centred(autocovariance(np, [term], size), weights) for term in terms])
    if is_acf:  # Counts lower all lags but the first alike.
        parts *= predicted[1] / parts[:, 1].sum() if model.counts else 1 / parts[:, 0].sum()
    elif model.counts:
        return {}
    else:
        parts = np.fft.rfft(parts).real
        parts *= predicted[1:].sum() / parts[:, 1:].sum()
    return {term.label: part for term, part in zip(terms, parts, strict=True)} if len(terms) > 1 else {}


def draw_posterior_on_data(posterior: xr.DataArray, data: xr.DataArray, ax: Any) -> Any:
    """Draw what a posterior predicts, with its terms at its median and the fit's own p-value."""
    prediction, posterior = predict(posterior, data, seed=0).compute(), final(posterior)
    if "p_value" in posterior.coords:
        prediction = prediction.assign_coords(p_value=posterior["p_value"].variable)
    return draw_predictions(prediction, ax, posterior)


def draw_predictions(da: xr.DataArray, ax: Any, posterior: xr.DataArray | None = None) -> Any:
    """Draw simulated summaries as a band, and the data's as a line."""
    along = "lag" if "lag" in da.dims else "freq"
    groups = panels.facets(da, ["draw", along])
    figure, axes = panels.make_axes(len(groups), ax)
    reach, dims = (
        float(da["fitted_to"].fillna(0).max()) or np.inf,
        [d for d in da.dims if d not in ("draw", along)],
    )
    shown = da["lag"].values <= 1.5 * reach if along == "lag" else da["freq"].values > 0
    if along == "lag" and shown.sum() > 2 and (da["observed"].isel(lag=1) < 0.3).all():
        shown[0] = False  # For counts, lag 0 would leave the rest a flat line.
    for axis, (title, check), at in zip(
        axes, groups, np.ndindex(*(da.sizes[dim] for dim in dims)), strict=True
    ):
        places, low, high = check[along].values[shown], check["fitted_from"].item(), check["fitted_to"].item()
        axis.plot(places, check["observed"][shown], color="black", linewidth=1, label="data")
        draw.draw_line(axis, check.isel({along: shown}), along, label="model, with 95% band", color="C0")
        if check.notnull().any():
            axis.axvspan(low, high, color="grey", alpha=0.1, linewidth=0)
            if posterior is not None:
                middle = posterior.isel(dict(zip(dims, at, strict=True))).median("draw").values
                terms = _terms(model_of(posterior, "plot"), middle, check, along)
                for number, (name, values) in enumerate(terms.items(), 1):
                    axis.plot(places, values[shown], color=f"C{number}", label=name, **_TERM)
            if along == "freq":
                _on_log_axes(axis, check["observed"].values[shown], low, high)
        p_value = check["p_value"].item()
        verdict = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
        axis.set_title(f"{title}: {verdict}" if title else verdict, color="C3" if p_value < 0.02 else "black")
    _finish(axes, panels.plottable(da[along])[1], panels.label_of(da))
    return figure


def draw_spectral_fits(da: xr.DataArray, data: xr.DataArray | None, ax: Any) -> Any:
    """Draw each fit with its aperiodic part, its floor and its peaks, on the data's spectrum if that is given."""
    groups, low, high = panels.facets(da, ["parameter"]), da["fitted_from"].item(), da["fitted_to"].item()
    figure, axes = panels.make_axes(len(groups), ax)
    freqs, observed, label = np.geomspace(low, high, 400), [None] * len(groups), "power"
    if data is not None:
        require_array(data, "data=")
        curve = data if is_spectrum(data) else tapered_spectrum(data)
        curve = (
            matching(curve, da, along="freq")
            .transpose(*da.isel(parameter=0).dims, "freq")
            .sortby("freq")
            .compute()
        )
        observed, label = [part for _, part in panels.facets(curve, ["freq"])], panels.label_of(curve)  # type: ignore[misc]
    for axis, (title, values), points in zip(axes, groups, observed, strict=True):
        fit = as_spectral_fit(values)
        aperiodic, gains = fit.lorentzian(freqs) + fit.floor, fit.gains(freqs)
        power = total = aperiodic * gains.prod(axis=0)
        if points is not None:
            points = points.isel(freq=points["freq"].values > 0)
            axis.plot(points["freq"], power := points.values, color="black", linewidth=0.8, label="data")
        axis.plot(freqs, total, color="C0", linewidth=2, label="fit")
        axis.plot(
            freqs, fit.lorentzian(freqs), color="C1", label="Lorentzian" if fit.knee else "power law", **_TERM
        )
        if fit.floor:
            axis.plot(freqs, np.full(len(freqs), fit.floor), color="C2", label="floor", **_TERM)
        for number, gain in enumerate(gains):
            axis.plot(
                freqs, aperiodic * (gain - 1), color=f"C{number + 3}", label=f"peak {number + 1}", **_TERM
            )
        _on_log_axes(axis, power, low, high)
        knee = f"knee {fit.knee:.3g} Hz" if fit.knee > 0 else "no knee"
        knee = f"exponent {fit.exponent:.3g}" if fit.knee == 0 else knee
        axis.set_title(f"{title}: {knee}" if title else knee)
    _finish(axes, "frequency (Hz)", label)
    return figure


def draw_scores(da: xr.DataArray, ax: Any) -> Any:
    """Draw the score of each model, a dot for each fit, and how often it is the best."""
    figure, (axis,) = panels.make_axes(1, ax)
    rows = da.transpose("model", ...).values.reshape(da.sizes["model"], -1)
    places, spread = np.arange(len(rows)), np.linspace(-0.25, 0.25, rows.shape[1] + 2)[1:-1]
    axis.plot(places[:, None] + spread, rows, "o", color="C0", alpha=1 if rows.shape[1] < 5 else 0.5)
    axis.axhline(-3, color="grey", linestyle=":")
    wins = [f"\nbest in {np.sum(row == 0)} of {len(row)}" * (len(row) > 1) for row in rows]
    axis.set_xticks(
        places, [panels.literal(name) + text for name, text in zip(da["model"].values, wins, strict=True)]
    )
    axis.set_yscale("symlog", linthresh=3)
    axis.set(xlim=(-0.5, len(rows) - 0.5), xlabel="model", ylabel=panels.label_of(da))
    axis.set_ylim(top=1)
    axis.set_title("below the dotted line, a model is clearly worse", fontsize="small")
    return figure
