"""Timescales from generative models, by ABC or ADVI."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..core import checks
from ..core.blocks import map_rows
from ..core.epochs import onset_gaps
from ..core.metadata import labelled, last_axes, stage
from ..core.seeds import resolve_seed
from ..core.time_axis import TimeAxis, time_axis
from ..core.times import as_seconds, seconds_between
from ..core.types import AnyArray, Array, Range
from ..core.warning import warn
from ..spec.coefficients import in_range
from .kernels.abc import Rules
from .kernels.problem import Design
from .kernels.processes import PARAMETERS, UNITS
from .kernels.summaries import valid_samples
from .measures import averaged_dims, lag_count, mean_summary, unbroken
from .running import Fitter

_MIN_SAMPLES = 16


def _pack(rows: Array) -> Array:
    return np.packbits(valid_samples(np.asarray(rows, float)), axis=1)


def packed_masks(da: xr.DataArray, others: list[Hashable], over: str | None) -> AnyArray:
    """Return which samples are present, as bits ``(*others, epoch, byte)``."""
    pooled = averaged_dims(da, over)
    data = last_axes(da, *others, *pooled, "time")[0]
    masks = map_rows(_pack, data, (-(-da.sizes["time"] // 8),), np.uint8, label="mask")
    return masks if pooled else masks[..., None, :]


def _checked_priors(prior: Mapping[str, Any] | None, model: str) -> dict[str, Any]:
    if prior is None:
        return {}
    example = "as in {'tau': scipy.stats.uniform(0.005, 0.1)}"
    if not isinstance(prior, Mapping):
        raise TypeError(f"prior must map names to frozen SciPy distributions, {example}.")
    for name, distribution in prior.items():
        checks.one_of("A parameter in prior", name, PARAMETERS[model])
        if not hasattr(getattr(distribution, "dist", None), "pdf"):
            raise TypeError(f"prior[{name!r}] must be a frozen, continuous SciPy distribution, {example}.")
        if not distribution.cdf(1 if name == "weight" else np.inf) - distribution.cdf(0) > 0.25:
            raise ValueError(
                f"prior[{name!r}] lies mostly where {name} cannot be. Check its location and scale."
            )
    return dict(prior)


def _span(axis: TimeAxis, summary: str, max_lag: float | None, freq_range: Range | None) -> range | None:
    unused = ("freq_range", freq_range) if summary == "acf" else ("max_lag", max_lag)
    if unused[1] is not None:
        raise ValueError(
            f"{unused[0]}= does not apply to summary={summary!r}. Leave it out, or change summary=."
        )
    if max_lag is None and freq_range is None:
        return None
    if summary == "acf":
        span = range(1, lag_count(axis, max_lag))
    else:
        bins = in_range(
            np.arange(axis.size // 2 + 1) * axis.rate / axis.size, "freq_range", freq_range, axis.rate / 2
        )
        span = range(max(1, int(bins[0])), int(bins[-1]) + 1)
    if len(span) < 4:
        raise ValueError("The fitted range must hold at least four lags or frequencies. Widen it.")
    return span


def _warn_of_overlap(da: xr.DataArray, axis: TimeAxis) -> None:
    room = onset_gaps(da) - axis.size / axis.rate
    if room.size and {"valid_from", "valid_to", "wrt"} <= set(da.coords):  # Padding is no overlap.
        order, (first, last) = np.argsort(da["wrt"].values), as_seconds(axis.stamps[[0, -1]])
        zeros = seconds_between(da["wrt"].values[order[0]], da["wrt"].values[order])
        starts, ends = (
            zeros + np.clip(da[edge].values[order], first, last) for edge in ("valid_from", "valid_to")
        )
        room = starts[1:] - ends[:-1] + 1 / axis.rate
    if np.any(room < -0.5 / axis.rate):
        warn(
            "These epochs overlap, but the fit takes them as independent, so its interval will be too narrow. "
            "Cut them with overlap=0."
        )


@stage
def fit(
    da: xr.DataArray,
    /,
    model: str = "ou",
    *,
    method: str = "abc",
    summary: str = "acf",
    prior: Mapping[str, Any] | None = None,
    over: str | None = "epoch",
    seed: int | None = None,
    max_lag: float | None = None,
    freq_range: Range | None = None,
    distance: str | None = None,
    tau_weight: float = 0.0,
    n_draws: int = 1000,
    population: int = 100,
    batch: int | None = None,
    budget: int | None = None,
    generations: int | None = None,
    tolerance: float | None = None,
    min_acceptance: float = 0.07,
    min_change: float = 0.1,
    history: bool = False,
    n_steps: int = 600,
) -> xr.DataArray:
    """Return the posterior of a generative model, free of the bias that short epochs give direct fits.

    The model is simulated with the data's shape and missing samples, and compared by the same summary.
    The interval holds only if the model does: check that with `predict`.

    Parameters
    ----------
    da : xarray.DataArray
        A signal in independent epochs, which may hold NaN and marks. A continuous one counts as one epoch,
        or as one for each stretch.
    model : {"ou", "ou_osc", "ou2"}
        An Ornstein-Uhlenbeck process (``tau``); plus a sine (``freq``); or plus a slower process
        (``tau2``). ``weight`` is the share of the variance that the first process has.
    method : {"abc", "advi"}
        Population Monte Carlo, or variational inference, which needs the ``advi`` extra.
    summary : {"acf", "psd"}
        What is compared.
    prior : mapping, optional
        Names and frozen SciPy distributions. By default timescales are log-uniform within a factor of 10
        of a direct fit (100 above it, on epochs too short for that fit), ``freq``
        within a factor of 1.5, and ``weight`` is uniform.
    over : {"epoch", None}
        One fit of all epochs, or one of each.
    seed : int, optional
        The same seed gives the same posterior under any chunks and workers.
    max_lag : float, optional
        The last lag compared, in seconds; by default 1.1 acw0, or more where an oscillation needs it.
    freq_range : (float, float), optional
        The frequencies compared; by default up to half of Nyquist.
    distance : {"linear", "log"}, optional
        The RMS of the differences of the values or of their logarithms; by default linear for the ACF
        and logarithmic for the spectrum.
    tau_weight : float
        ABC: the share of the distance, from 0 to 1, that is ``|ln|`` of the ratio of directly fitted timescales.
    n_draws : int
        The number of draws returned.
    population : int
        ABC: the number of best simulations kept.
    batch : int, optional
        ABC: simulations per generation; by default 2.5 populations, or 5 for three parameters.
    budget : int, optional
        ABC: the most simulations per fit; by default 12 batches, or 24 for three parameters.
    generations : int, optional
        ABC: the most generations. 1 is plain rejection ABC, which spends the whole budget on the prior.
    tolerance : float, optional
        ABC: stop when the whole population is within this distance. It replaces the next two rules.
    min_acceptance : float
        ABC: stop when less than this share of two batches beats the tolerance before it.
    min_change : float
        ABC: stop when two generations change the posterior's SD by less than this share, and its mean by
        less than twice this share of the SD.
    history : bool
        ABC: keep each generation on ``step``, with ``tolerance``, ``acceptance_rate`` and the
        ``importance_weight`` behind each draw. Steps after the stop repeat the last.
    n_steps : int
        ADVI: the number of optimiser steps.

    Returns
    -------
    xarray.DataArray
        Equally weighted draws on ``parameter`` and ``draw``. Its coordinates ``n_simulations``,
        ``converged`` and ``at_edge`` say how each fit went, and ``fitted_from`` and ``fitted_to`` give the
        range compared. A flat channel is NaN.

    Examples
    --------
    >>> signal = xs.simulate.ou(0.02, n_epochs=100, duration=0.2, seed=0)
    >>> estimate = signal.timescale.fit(seed=0).timescale.summary()
    >>> round(float(estimate.sel(parameter="tau", stat="mean")), 2)
    0.02
    """
    names = PARAMETERS[checks.one_of("model", model, PARAMETERS)]
    checks.one_of("method", method, ("abc", "advi"))
    checks.one_of("summary", summary, ("acf", "psd"))
    checks.one_of("distance", distance, (None, "linear", "log"))
    checks.refuse_dims(da, "parameter", "draw", *["step"] * checks.flag("history", history))
    if not 0 <= checks.number("tau_weight", tau_weight) <= 1:
        raise ValueError(f"tau_weight is a share from 0 to 1, not {tau_weight!r}.")
    da, over = unbroken(da, over)
    axis, rules = time_axis(da), None
    if axis.size < _MIN_SAMPLES:
        raise ValueError(
            f"Epochs of {axis.size} samples are too short to fit; it takes at least {_MIN_SAMPLES}. Cut longer ones."
        )
    if method == "advi":
        if history or tau_weight or (batch, budget, generations, tolerance) != (None,) * 4:
            raise ValueError(
                "history, tau_weight, batch, budget, generations and tolerance are for method='abc'."
            )
        checks.import_extra("numpyro", "advi", "method='advi'")
    else:
        stops = (checks.number("min_acceptance", min_acceptance), checks.number("min_change", min_change))
        rules = _rules(len(names), population, batch, budget, generations, tolerance, stops)
    logarithmic = distance == "log" or (distance is None and summary == "psd")
    span, priors = _span(axis, summary, max_lag, freq_range), _checked_priors(prior, model)
    design = Design(model, summary, axis.rate, axis.size, logarithmic, float(tau_weight), span, priors)
    sizes = checks.count("n_steps", n_steps, minimum=20), checks.count("n_draws", n_draws, minimum=2)
    fitter = Fitter(design, rules, *sizes, history, resolve_seed(seed))
    if averaged_dims(da, over):
        _warn_of_overlap(da, axis)

    ordered = da.transpose(*sorted(da.dims, key=str))  # Fits are numbered, for their seeds, in one order.
    acfs, others = mean_summary(ordered, "pairs", axis.size, axis.rate, over)
    observed = (
        acfs if summary == "acf" else mean_summary(ordered, "psd", axis.size // 2 + 1, axis.rate, over)[0]
    )
    records = fitter(acfs, observed, packed_masks(ordered, others, over))
    return _posterior(records, fitter, da, others)


def _rules(
    n_parameters: int,
    population: int,
    batch: int | None,
    budget: int | None,
    generations: int | None,
    tolerance: float | None,
    stops: tuple[float, float],
) -> Rules:
    population, effort = checks.count("population", population, minimum=10), 1 if n_parameters == 1 else 2
    size = effort * population * 5 // 2 if batch is None else checks.count("batch", batch, minimum=population)
    if generations is not None:
        generations = checks.count("generations", generations)
    if budget is None:
        budget = size * (generations if generations and generations > 1 else 12 * effort)
    budget = checks.count("budget", budget, minimum=population)
    if generations == 1 and batch is None:
        size = budget
    generations = min(-(-budget // size), generations or budget)
    if tolerance is not None and checks.number("tolerance", tolerance) < 0:
        raise ValueError(f"tolerance is a distance and cannot be negative; got {tolerance!r}.")
    return Rules(population, size, budget, generations, tolerance, *stops)


def _posterior(records: AnyArray, fitter: Fitter, like: xr.DataArray, others: list[Hashable]) -> xr.DataArray:
    design, last = fitter.design, records[..., -1]
    names, unit = PARAMETERS[design.model], {"units": "s" if design.summary == "acf" else "Hz"}
    coords: dict[str, Any] = {
        "parameter": list(names),
        "unit": ("parameter", [UNITS[name] for name in names]),
        "draw": np.arange(fitter.n_draws),
        **{name: (others, last[name]) for name in ("n_simulations", "converged", "at_edge")},
        **{name: (others, last[name], unit) for name in ("fitted_from", "fitted_to")},
    }
    values, dims = last["draws"], [*others, "parameter", "draw"]
    if fitter.history:
        values, dims = records["draws"], [*others, "step", "parameter", "draw"]
        coords |= {name: ([*others, "step"], records[name]) for name in ("tolerance", "acceptance_rate")}
        coords["importance_weight"] = ([*others, "step", "draw"], records["importance_weight"])
        coords["n_steps"] = (others, last["n_steps"])
        coords["step"] = np.arange(fitter.n_kept_steps)
    attrs = {"model": design.model, "method": "abc" if fitter.rules else "advi", "summary": design.summary}
    description = ("posterior", "posterior draws", ", ".join(UNITS[name] for name in names))
    order = [*(dim for dim in like.dims if dim in others), *dims[len(others) :]]
    return labelled(values, dims, like, description, coords, attrs=attrs | {"seed": fitter.seed}, order=order)
