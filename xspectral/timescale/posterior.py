"""What a posterior says: its statistics, and the data that it predicts."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as dsa
import numpy as np
import xarray as xr

from ..core import checks
from ..core.blocks import empty_like_meta, is_lazy, map_rows
from ..core.deferred import scipy
from ..core.memory import require_memory
from ..core.metadata import labelled, last_axes, stage
from ..core.parallel import run_jobs, run_task
from ..core.seeds import generator, resolve_seed
from ..core.time_axis import time_axis
from ..core.types import Array
from .fitting import packed_masks
from .kernels.direct import features_between
from .kernels.problem import Design, Sampler
from .kernels.processes import PARAMETERS
from .measures import acf, spectrum, unbroken

STATS = ("map", "mean", "sd", "lower", "upper")


def density_peak(draws: Array) -> float:
    """Return the mode of a kernel density."""
    low, high = np.quantile(draws, [0.005, 0.995])
    if low == high:
        return float(low)
    grid, sd = np.linspace(low, high, 256), draws.std()
    robust = min(sd, scipy.stats.iqr(draws) / 1.349) or sd
    return float(
        grid[np.argmax(scipy.stats.gaussian_kde(draws, 1.5 * robust / sd * len(draws) ** -0.2)(grid))]
    )


def _statistics(level: float, rows: Array) -> Array:
    out = np.full((len(rows), len(STATS)), np.nan)
    for row, draws in zip(out, np.asarray(rows, float), strict=True):
        if np.isfinite(draws).all():
            bounds = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
            row[:] = density_peak(draws), draws.mean(), draws.std(ddof=1), *bounds
    return out


@stage
def summary(da: xr.DataArray, /, level: float = 0.95) -> xr.DataArray:
    """Return the statistics of a posterior.

    Parameters
    ----------
    da : xarray.DataArray
        The result of `fit`, or any real draws on ``draw``.
    level : float
        The share of the draws between ``"lower"`` and ``"upper"``.

    Returns
    -------
    xarray.DataArray
        On ``stat``: ``"map"`` (the peak of each parameter's kernel density), ``"mean"``, ``"sd"``,
        ``"lower"`` and ``"upper"``.
    """
    checks.require_dims(da, "draw", remedy="summary() takes the result of .timescale.fit().")
    checks.refuse_dims(da, "stat")
    checks.require_real(da)
    if not 0 < checks.number("level", level) < 1:
        raise ValueError(f"level is a share between 0 and 1, such as 0.95; got {level!r}.")
    data, others = last_axes(da, "draw")
    values = map_rows(partial(_statistics, level), data, (len(STATS),), float, label="summary")
    description = ("summary", "posterior statistics", str(da.attrs.get("units", "1")))
    return labelled(values, [*others, "stat"], da, description, {"stat": list(STATS)}, order=())


def _prediction_record(n_draws: int, size: int) -> np.dtype[np.void]:
    return np.dtype([("summaries", float, (n_draws, size)), ("p_value", float)])


def _predict_one(
    design: Design, seed: int, draws: Array, observed: Array, mask: Array, number: Any, low: Any, high: Any
) -> tuple[Array | float, float]:
    """Return predicted summaries ``(draw, size)``, and their p-value between ``low`` and ``high``."""
    if not (np.isfinite(draws).all() and mask.any()):
        return np.nan, np.nan
    size = len(observed)
    seeds = generator(seed, int(number)).integers(2**64, size=(int(draws.shape[1]),), dtype=np.uint64)
    predicted = Sampler(design, mask, size)(draws.T, seeds)
    first = min(round(low / design.step), size - 1)
    span = range(first, max(first + 1, min(round(high / design.step) + 1, size)))
    if design.summary == "psd":
        predicted *= observed[span].sum() / predicted[:, span].sum(axis=1, keepdims=True)
    features = features_between(replace(design, span=span), observed)
    compared = features.scaled(features.of(np.vstack([predicted, observed])))
    # Each number counts in units of its spread, so a misfit at the precise first lags shows too.
    distances = np.sum(((compared - compared.mean(axis=0)) / compared[:-1].std(axis=0)) ** 2, axis=1)
    return predicted, float(np.mean(distances >= distances[-1]))


def _predict_block(design: Design, seed: int, draws: Array, observed: Array, *more: Array) -> Array:
    leading, record = observed.shape[:-1], _prediction_record(draws.shape[-1], observed.shape[-1])
    require_memory((*leading, *record["summaries"].shape), float, "Lower n= or max_lag=.")
    records = np.empty(leading, record)

    def fill(at: tuple[int, ...]) -> None:
        records[at] = _predict_one(design, seed, *(array[at] for array in (draws, observed, *more)))

    run_jobs(fill, list(np.ndindex(leading)), "predict")
    return records


@stage
def predict(
    da: xr.DataArray,
    /,
    data: xr.DataArray,
    n: int = 100,
    *,
    max_lag: float | None = None,
    seed: int | None = None,
) -> xr.DataArray:
    """Return the summaries that a posterior predicts for data of this shape: a check of the model.

    Parameters
    ----------
    da : xarray.DataArray
        The result of `fit`.
    data : xarray.DataArray
        The signal that was fitted, or another with its channels.
    n : int
        The number of simulations, each from one draw of the posterior.
    max_lag : float, optional
        The last lag returned, in seconds; by default the length of an epoch.
    seed : int, optional
        Makes the result repeatable.

    Returns
    -------
    xarray.DataArray
        On ``draw`` and ``lag`` or ``freq``. The coordinate ``observed`` is the data's summary, and
        ``p_value`` the share of simulations that stray as far from their mean in the fitted range: the
        smallest value, ``1 / (n + 1)``, says that the model does not fit.
    """
    model, kind = str(da.attrs.get("model")), str(da.attrs.get("summary"))
    if (
        model not in PARAMETERS
        or "draw" not in da.dims
        or tuple(np.ravel(da.coords.get("parameter", ()))) != PARAMETERS[model]
    ):
        raise ValueError("predict() takes the result of .timescale.fit(), with all its parameters and attrs.")
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"data must be the DataArray that was fitted, not {type(data).__name__}.")
    da = da.isel(step=-1, drop=True) if "step" in da.dims else da
    da = da if "parameter" in da.dims else da.expand_dims("parameter")
    data = unbroken(_matching(data, da), None)[0]
    axis, n, seed = time_axis(data), checks.count("n", n, minimum=2), resolve_seed(seed)
    over = None if "epoch" in da.dims else "epoch"
    observed = acf(data, max_lag, over=over) if kind == "acf" else spectrum(data, over=over)
    along = "lag" if kind == "acf" else "freq"
    others = sorted((dim for dim in observed.dims if dim != along), key=str)
    picks = np.linspace(0, da.sizes["draw"] - 1, n).round().astype(int)
    shape = [observed.sizes[dim] for dim in others]
    limits = [
        da[name].variable.set_dims(dict(zip(others, shape, strict=True))).data
        for name in ("fitted_from", "fitted_to")
    ]
    arrays = [
        last_axes(da, *others, "parameter", "draw")[0][..., picks],
        last_axes(observed, *others, along)[0],
        packed_masks(data, others, over),
        np.arange(np.prod(shape, dtype=int)).reshape(shape),
        *limits,
    ]
    size = observed.sizes[along]
    task = partial(_predict_block, Design(model, kind, axis.rate, axis.size, kind == "psd"), seed)
    records = (
        _lazily(task, arrays, _prediction_record(n, size)) if any(map(is_lazy, arrays)) else task(*arrays)
    )
    coords = {
        along: observed[along].variable,
        "draw": np.arange(n),
        "observed": xr.Variable([*others, along], arrays[1], {"units": observed.attrs["units"]}),
        "p_value": (others, records["p_value"]),
    }
    description = ("prediction", observed.attrs["long_name"], observed.attrs["units"])
    dims, order = [*others, "draw", along], [*(dim for dim in da.dims if dim in others), "draw", along]
    return labelled(records["summaries"], dims, da, description, coords, attrs={"seed": seed}, order=order)


def _matching(data: xr.DataArray, posterior: xr.DataArray) -> xr.DataArray:
    """Return the part of the data that the posterior is about."""
    for dim in dict.fromkeys([*data.dims, *posterior.dims]):
        if dim in ("time", "parameter", "draw") or (
            dim == "epoch" and dim not in (*posterior.coords, *posterior.dims)
        ):
            continue
        if dim in data.indexes and dim in posterior.coords and np.isin(posterior[dim], data[dim]).all():
            data = (
                data
                if posterior[dim].variable.equals(data[dim].variable)
                else data.sel({dim: posterior[dim].values})
            )
        elif data.sizes.get(dim) != posterior.sizes.get(dim) or (
            dim in data.indexes and dim in posterior.indexes
        ):
            raise ValueError(
                f"The data and the posterior differ along {dim!r}. Pass the signal that was fitted."
            )
    return data


def _lazily(task: Any, arrays: list[Any], record: np.dtype[np.void]) -> Any:
    n_leading = arrays[1].ndim - 1
    single = [
        dsa.asarray(array).rechunk((*[1] * n_leading, *[-1] * (array.ndim - n_leading))) for array in arrays
    ]
    meta = empty_like_meta(n_leading, record)
    return dsa.apply_gufunc(partial(run_task, task), "(p,d),(l),(e,b),(),(),()->()", *single, meta=meta)
