"""The input of the model stages: snapshots with lags, and their moments."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..core import checks
from ..core.epochs import refuse_padding
from ..core.metadata import labelled, last_axes, same_quantity
from ..core.reduction import reduce_epochs
from ..core.time_axis import time_axis
from ..core.times import time_variable
from ..core.types import AnyArray
from .kernels.lags import with_lags
from .kernels.var import moments_tile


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
        return da if order is None else da.isel(lag=slice(order + 1))
    if order is None:
        raise ValueError(f"The input has no 'lag' dim. Give {argument}=, or cut snapshots with order=.")
    axis = time_axis(da)
    refuse_padding(da, axis)
    if checks.count(argument, order) >= axis.size:
        raise ValueError(f"{argument}={order} leaves none of the {axis.size} samples to predict. Lower it.")
    data, others = last_axes(da, "time")
    coords = dict(da.coords.to_dataset().isel(time=slice(order, None)).coords.variables)
    coords["lag"] = time_variable("lag", np.arange(order + 1) / axis.rate, "lag")
    return labelled(with_lags(data, order), [*others, "time", "lag"], da, same_quantity(da), coords)


def with_channel(da: xr.DataArray) -> xr.DataArray:
    """Return ``da`` with a ``channel`` dim, of one channel if it had none."""
    return (
        da
        if "channel" in da.dims
        else da.expand_dims("channel" if "channel" in da.coords else {"channel": ["ch0"]})
    )


def sample_count(da: xr.DataArray, stationary: bool) -> int:
    """Return the number of samples that one regression has."""
    return da.sizes.get("epoch", 1) * (da.sizes["time"] if stationary else 1)


def require_samples(da: xr.DataArray, n_channels: int, stationary: bool, spare: int = 1) -> None:
    """Refuse a model that has too few samples to leave ``spare`` degrees of freedom."""
    order = da.sizes["lag"] - 1
    needed, present = n_channels * order + 1 + spare, sample_count(da, stationary)
    if present < needed:
        what, remedy = ("samples", "") if stationary else ("epochs", ", or a stationary model")
        raise ValueError(
            f"A model of {n_channels} channels at order {order} needs at least {needed} {what}, and there are "
            f"{present}. Use more {what} or a lower order{remedy}."
        )


def moments_of(da: xr.DataArray, stationary: bool) -> tuple[AnyArray, list[Hashable]]:
    """Return the moments ``(..., time, 1 + d, d)`` and the dims before them; stationary ones have one time."""
    over = [dim for dim in ("epoch", "time") if dim in da.dims and (stationary or dim == "epoch")]
    tile = moments_tile(da.sizes["channel"] * da.sizes["lag"])
    values, batch = reduce_epochs(
        da.transpose(..., "time"), [tile], over, ["channel", "lag"], float, "moments"
    )
    return (values[..., None, :, :], batch) if stationary else (values, batch[:-1])
