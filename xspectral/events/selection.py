"""The moments of snapshots, free of the bias that selecting them by a threshold gives."""

import uuid
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from ..core.engine.blocks import is_lazy, map_rows
from ..core.types import AnyArray
from ..core.warning import warn
from .kernels.desnap import desnapped, pooled_over_time
from .kernels.moments import Moments
from .lagged import moments_of

_CHUNK_VALUES, _MIN_TIMES = 2**21, 5


def _detected(da: xr.DataArray) -> xr.Variable:
    if (
        "amplitude" not in da.coords
        or "epoch" not in da["amplitude"].dims
        or da["amplitude"].dtype.kind not in "iuf"
    ):
        raise ValueError(
            "desnap=True needs the detected value of each event, as the coordinate 'amplitude' on 'epoch'. Cut the "
            "snapshots around events from .events.detect(align='pooled'). For draws, .spec.bootstrap() keeps it."
        )
    if da.sizes["time"] < _MIN_TIMES:
        raise ValueError(
            "desnap=True compares the times near the events with those far from them. Widen window=."
        )
    if da.attrs.get("alignment") == "peak":
        warn(
            "These snapshots are aligned on peaks, and DeSnap removes only a part of that bias. It is exact for "
            ".events.detect(align='pooled')."
        )
    if "channel" in da["amplitude"].dims:
        raise ValueError(
            "Each channel of these snapshots is from another event, so none was selected. Leave out desnap=."
        )
    return da["amplitude"].variable.astype(float)


def moments_with_options(
    da: xr.DataArray, model: Moments, stationary: bool, desnap: bool, quiet: bool = False
) -> tuple[AnyArray, list[Hashable]]:
    """Return what `moments_of` does, by DeSnap if that is asked for."""
    if not desnap:
        return moments_of(da, model, stationary, quiet)
    detected, values, extra = _detected(da), da.variable, da.sizes["channel"]
    if not is_lazy(values.data):  # The lags are a view, which joining the whole would spell out.
        values = values.chunk({"epoch": max(1, _CHUNK_VALUES * da.sizes["epoch"] // max(da.size, 1))})
    # As one more channel, the detected value gets its moments over just the epochs that each group has.
    beside = (xr.zeros_like(values.isel(channel=[0]), float) + detected).transpose(*values.dims)
    joined = xr.DataArray(xr.Variable.concat([values, beside], "channel"))
    groups = np.c_[model.groups, np.full(len(model.groups), extra)]
    allowed = None if model.allowed is None else np.r_[model.allowed, True]
    moments, others = moments_of(joined, replace(model, groups=groups, allowed=allowed), False, quiet)
    moments = moments if is_lazy(da.data) else moments.compute()
    size = moments.shape[-1] - model.n_lags
    shape = (*moments.shape[-4:-2], size + 2, size)
    moments = map_rows(partial(desnapped, model.n_lags, uuid.uuid4().hex), moments, shape, float, 4, "desnap")
    return map_rows(
        pooled_over_time, moments, (1, *shape[1:]), float, 4, "desnap"
    ) if stationary else moments, others
