"""The vector autoregression of snapshots: its order, its coefficients and draws from it."""

import math
from functools import partial

import dask.array as dsa
import numpy as np
import xarray as xr

from ..core import checks
from ..core.blocks import empty_like_meta, is_lazy, map_rows
from ..core.metadata import labelled, last_axes, same_quantity, stage, unit_of
from ..core.pairs import Pairs
from ..core.parallel import run_task
from ..core.seeds import resolve_seed
from ..core.time_axis import time_axis
from .kernels.forward import simulated_draws
from .kernels.lags import with_lags
from .kernels.var import information_criteria, packed_model
from .lagged import lagged, moments_of, require_samples, sample_count, with_channel

_DEFAULT_MAX_ORDER = 10
_DRAW_BYTES = 2**25


@stage
def bic(da: xr.DataArray, /, max_order: int | None = None, *, penalty: str = "hessian") -> xr.DataArray:
    """Return the Bayesian information criterion of each order. ``.idxmin("order")`` is the best.

    Parameters
    ----------
    da : xarray.DataArray
        Snapshots with lags, or plain epochs. One model holds all channels.
    max_order : int, optional
        By default the number of lags, or for plain epochs up to 10. All orders are scored on the same samples.
    penalty : {"hessian", "trials", "samples", "stationary"}
        The first three score the time-varying model, the last the stationary one.

    Returns
    -------
    xarray.DataArray
        On ``order``; NaN where the model is singular.
    """
    stationary = (
        checks.one_of("penalty", penalty, ("hessian", "trials", "samples", "stationary")) == "stationary"
    )
    checks.refuse_dims(da, "order")
    checks.require_dims(da, "time")
    da = with_channel(da)
    n_channels = da.sizes["channel"]
    if max_order is None and "lag" not in da.dims:
        affordable = sample_count(da, stationary) // (3 * n_channels)
        max_order = max(1, min(_DEFAULT_MAX_ORDER, da.sizes["time"] // 4, affordable))
    da = lagged(da, max_order, "max_order")
    require_samples(da, n_channels, stationary, spare=n_channels)
    moments, others = moments_of(da, stationary)
    n_lags = da.sizes["lag"]
    kernel = partial(information_criteria, n_lags, sample_count(da, stationary), penalty)
    values = map_rows(kernel, moments, (n_lags - 1,), float, n_core=3, label="bic")
    return labelled(values, [*others, "order"], da, ("bic", "BIC", "1"), {"order": np.arange(1, n_lags)})


def of_order(da: xr.DataArray, order: int | str | None, stationary: bool) -> xr.DataArray:
    """Return snapshots with the lags of ``order``. ``"bic"`` is computed now, and holds for all other dims."""
    checks.flag("stationary", stationary)
    if isinstance(order, str):
        checks.one_of("order", order, ["bic"])
        scores = bic(da, penalty="stationary" if stationary else "hessian").values
        scores = scores.reshape(-1, scores.shape[-1])
        scores = scores[np.isfinite(scores).any(axis=1)]
        if not np.isfinite(scores.sum(axis=0)).any() or len(scores) == 0:
            raise ValueError(
                "order='bic' found every model singular. Drop repeated channels, and .events.reject() NaN."
            )
        order = int(np.nanargmin(scores.sum(axis=0))) + 1
    return lagged(with_channel(da), order)


@stage
def fit_var(da: xr.DataArray, /, order: int | str | None = None, *, stationary: bool = False) -> xr.DataArray:
    """Fit a vector autoregression at each time, by least squares across epochs.

    Parameters
    ----------
    da : xarray.DataArray
        Snapshots with lags, or plain epochs.
    order : int or "bic", optional
        By default the number of lags. Plain epochs lose their first ``order`` samples.
    stationary : bool
        Fit one model to all times together; it is repeated along ``time``.

    Returns
    -------
    xarray.DataArray
        The weight of the source's past in the target's present, on ``time``, ``source``, ``target`` and
        ``lag``, with the coordinates ``intercept`` and ``noise_cov``. A singular model is NaN. A flat
        channel, or one with NaN of its own, is NaN and is left out of the model.
    """
    checks.refuse_dims(da, "source", "target")
    da = of_order(da, order, stationary)
    n_channels, n_lags = da.sizes["channel"], da.sizes["lag"]
    require_samples(da, n_channels, stationary)
    moments, others = moments_of(da, stationary)
    shape = (moments.shape[-3], n_channels, n_channels, n_lags + 1)
    packed = map_rows(partial(packed_model, n_lags), moments, shape, float, n_core=3, label="fit_var")
    if stationary:
        packed = np.broadcast_to(packed, (*packed.shape[:-4], da.sizes["time"], *shape[1:]))
    dims = [*others, "time", "source", "target", "lag"]
    packed = np.swapaxes(packed, -2, -3)
    everyone = np.arange(n_channels)
    coords = {
        **Pairs(everyone, everyone, is_grid=True).coords(da),
        "lag": da.coords.variables["lag"][1:],
        "noise_cov": xr.Variable(dims[:-1], packed[..., -2], {"units": unit_of(da, 2)}),
        "intercept": xr.Variable([*others, "time", "target"], packed[..., 0, :, -1], {"units": unit_of(da)}),
    }
    description = ("var_coefficients", "VAR coefficient", "1")
    return labelled(packed[..., :-2], dims, da, description, coords, attrs={"order": n_lags - 1}, order=dims)


@stage
def bootstrap(
    da: xr.DataArray, /, n: int, order: int | str | None = None, *, seed: int | None = None
) -> xr.DataArray:
    """Draw snapshots from the fitted time-varying model, on a lazy ``draw`` dim.

    Each drawn epoch starts from the history of a random epoch, and at each time takes the residuals of
    another. The model stages carry ``draw`` through.

    Parameters
    ----------
    da, order
        As in `fit_var`.
    n : int
        The number of draws.
    seed : int, optional
        The same seed gives the same draws under any chunks.

    Returns
    -------
    xarray.DataArray
        Snapshots with lags. From a time at which the model is singular, they are NaN.
    """
    n, seed = checks.count("n", n), resolve_seed(seed)
    checks.refuse_dims(da, "draw")
    da = of_order(da, order, stationary=False)
    require_samples(da, da.sizes["channel"], stationary=False)
    exact_step = float(da["lag"][1]) * time_axis(da).rate
    step, order = round(exact_step), da.sizes["lag"] - 1
    if step < 1 or abs(exact_step - step) > 1e-3:
        raise ValueError(
            "To run the model forward, the lags must be steps of 'time'. Do not thin it before bootstrap."
        )

    core = ("epoch", "channel", "time", "lag")
    data, others = last_axes(da, *core)
    chunks = (*[1] * len(others), -1, -1, -1, -1)
    data = data.rechunk(chunks) if is_lazy(data) else dsa.from_array(data, chunks, name=False)
    streams = dsa.from_array(np.arange(math.prod(data.shape[:-4])).reshape(data.shape[:-4]), chunks=1)
    length = order * step + da.sizes["time"]
    per_block = max(1, min(_DRAW_BYTES // (8 * length * da.sizes["epoch"] * da.sizes["channel"]), -(-n // 2)))
    outer = tuple(f"o{axis}" for axis in range(len(others)))
    samples = dsa.blockwise(
        partial(run_task, simulated_draws, step, seed),
        ("d", *outer, "e", "c", "s"),
        *(dsa.arange(n, chunks=per_block), ("d",)),
        *(data, (*outer, "e", "c", "t", "l")),
        *(streams, outer),
        new_axes={"s": length},
        concatenate=True,
        meta=empty_like_meta(len(others) + 4, float),
        token="var-draws",
    )
    stale = [name for name, coord in da.coords.items() if name != "epoch" and "epoch" in coord.dims]
    dims, coords = ["draw", *others, *core], {"draw": np.arange(n)}
    return labelled(
        with_lags(samples, order, step), dims, da, same_quantity(da), coords, stale, {"seed": seed}
    )
