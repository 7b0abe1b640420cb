"""The input of the model stages: snapshots with lags, and their moments."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..core import checks
from ..core.deferred import scipy
from ..core.epochs import refuse_padding
from ..core.gaps import any_within, covered
from ..core.marks import excluded_of, masked
from ..core.metadata import labelled, last_axes, same_quantity
from ..core.reduction import reduce_epochs
from ..core.time.axis import time_axis
from ..core.time.units import time_variable
from ..core.types import AnyArray
from ..core.warning import warn
from .kernels.lags import with_lags
from .kernels.moments import Moments
from .levels import levelled

#: Granger causality of independent noise above this many nats gets a warning.
_HIGH_CHANCE = 0.1


def lagged(da: xr.DataArray, order: int | None, argument: str = "order") -> xr.DataArray:
    """Return ``da`` with the lags 0 to ``order``. Plain epochs give their first samples as history."""
    checks.require_real(da)
    checks.require_dims(da, "time")
    if "lag" in da.dims:
        available = da.sizes["lag"] - 1
        lags = da["lag"].values
        if available < 1 or lags[0] != 0 or lags[1] <= 0 or not np.allclose(np.diff(lags) / lags[1], 1):
            raise ValueError("'lag' must run from 0 in even steps, as snapshots(order=p) makes it.")
        if order is not None and checks.count(argument, order) > available:
            raise ValueError(
                f"{argument}={order}, but the snapshots have {available} lags. Cut them with order={order}."
            )
        return levelled(masked(da if order is None else da.isel(lag=slice(order + 1))))
    if order is None:
        raise ValueError(f"The input has no 'lag' dim. Give {argument}=, or cut snapshots with order=.")
    axis = time_axis(da)
    refuse_padding(da, axis)
    if checks.count(argument, order) >= axis.size:
        raise ValueError(f"{argument}={order} leaves none of the {axis.size} samples to predict. Lower it.")
    excluded = excluded_of(da)
    if len(axis.joins):  # Without the first sample of a stretch, no row of lags reaches across its join.
        firsts = xr.Variable("time", covered(axis.joins, axis.joins + 1, axis.size))
        excluded = firsts if excluded is None else excluded | firsts
    data, others = last_axes(levelled(masked(da, excluded)), "time")
    coords = dict(da.coords.to_dataset().isel(time=slice(order, None)).coords.variables)
    if excluded is not None:
        excluded, rows = excluded.transpose(..., "time"), np.arange(axis.size - order)
        coords["excluded"] = xr.Variable(excluded.dims, any_within(excluded.values, rows, rows + order + 1))
    coords["lag"] = time_variable("lag", np.arange(order + 1) / axis.rate, "lag")
    return labelled(with_lags(data, order), [*others, "time", "lag"], da, same_quantity(da), coords)


def sample_count(da: xr.DataArray, stationary: bool) -> int:
    """Return the number of samples that one regression has."""
    return da.sizes.get("epoch", 1) * (da.sizes["time"] if stationary else 1)


def require_samples(
    da: xr.DataArray, n_channels: int, stationary: bool, spare: int = 1, option: str = "stationary=True"
) -> None:
    """Refuse a model that has too few samples to leave ``spare`` degrees of freedom."""
    order = da.sizes["lag"] - 1
    needed, present = n_channels * order + 1 + spare, sample_count(da, stationary)
    if present < needed:
        what = "samples" if stationary else "epochs"
        remedy = f"Use more {what} or a lower order"
        if not stationary:
            remedy = remedy if "epoch" in da.dims else "Cut epochs with .events.snapshots()"
            remedy += f", or a stationary model with {option}" if option else ""
        raise ValueError(
            f"A model of {n_channels} channels at order {order} needs at least {needed} {what}, and there are "
            f"{present}. {remedy}."
        )


def warn_of_chance(da: xr.DataArray, n_channels: int, stationary: bool) -> None:
    """Warn where so few samples carry the model that independent noise would look causal."""
    order, present = da.sizes["lag"] - 1, sample_count(da, stationary)
    spare = present - n_channels * order - 1
    chance = scipy.special.digamma((spare + order) / 2) - scipy.special.digamma(spare / 2)
    if chance > _HIGH_CHANCE:
        what, remedy = ("samples", "") if stationary else ("epochs", ", or stationary=True")
        warn(
            f"With {present} {what} at order {order}, the chance level of Granger causality is {chance:.2f} nats, and "
            f"the other measures are biased alike. Use more {what} or a lower order{remedy}."
        )


def moments_of(
    da: xr.DataArray, model: Moments, stationary: bool, quiet: bool = False
) -> tuple[AnyArray, list[Hashable]]:
    """Return the moments ``(..., time, group, 2 + d, d)`` and the dims before them; stationary ones have one time."""
    over = [dim for dim in ("epoch", "time") if dim in da.dims and (stationary or dim == "epoch")]
    values, batch = reduce_epochs(
        da.transpose(..., "time"), [model.tile()], over, ["channel", "lag"], float, "VAR", quiet=quiet
    )
    return (values[..., None, :, :, :], batch) if stationary else (values, batch[:-1])
