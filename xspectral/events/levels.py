"""One mean for all stretches. A step that channels share would make each one's past predict the others."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..core.engine.blocks import is_lazy
from ..core.marks import joins_of
from ..core.types import Array
from ..core.warning import warn

#: Taking out the means of many stretches with fewer samples, and fewer epochs, would shorten the model's memory.
_FEW_STRETCHES, _ENOUGH_SAMPLES, _ENOUGH_EPOCHS = 3, 200, 10


def _can_level(n_stretches: int, n_epochs: int, n_samples: int) -> bool:
    if n_stretches <= max(_FEW_STRETCHES, n_samples / _ENOUGH_SAMPLES, n_epochs / _ENOUGH_EPOCHS):
        return True
    warn(
        "The stretches hold too little to bring them to one mean, so steps between them can look causal. If they have "
        "offsets, high-pass first. Then .drop_vars('stretch') on the epochs says that they have none."
    )
    return False


def _steps(sums: Array, counts: Array, stretch: Array, n_times: int | None) -> Array:
    """Return for each part of a signal how far its stretch lies from the mean of all."""
    labels, member = np.unique(stretch, return_inverse=True)
    if n_times is not None and not _can_level(len(labels), len(sums), len(sums) * n_times):
        return np.zeros(len(sums))
    means = np.bincount(member, sums) / np.maximum(np.bincount(member, counts), 1)
    return means[member] - sums.sum() / max(counts.sum(), 1)


def _steps_along(dim: str, parts: list[xr.Variable], n_times: int | None) -> xr.Variable:
    return xr.apply_ufunc(
        _steps,
        *parts,
        kwargs={"n_times": n_times},
        input_core_dims=[[dim]] * 3,
        output_core_dims=[[dim]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )


def _steps_in_time(values: xr.Variable, joins: Array) -> xr.Variable:
    pooled: list[Hashable] = [dim for dim in ("epoch", "time") if dim in values.dims]
    spans = [slice(*span) for span in zip(np.r_[0, joins], np.r_[joins, values.sizes["time"]], strict=True)]
    totals = [
        xr.Variable.concat([terms.isel(time=span).sum(pooled, skipna=False) for span in spans], "_stretch")
        for terms in (values.fillna(0), values.notnull())
    ]
    steps = _steps_along("_stretch", [*totals, xr.Variable("_stretch", np.arange(len(spans)))], None)
    member = xr.Variable("time", np.searchsorted(joins, np.arange(values.sizes["time"]), "right"))
    return xr.apply_ufunc(
        lambda rows, index: rows.reshape(*rows.shape[: values.ndim - len(pooled)], -1)[..., index],
        steps,
        member.chunk({"time": values.chunksizes["time"]}) if is_lazy(values.data) else member,
        input_core_dims=[["_stretch"], []],
        dask="parallelized",
        output_dtypes=[float],
    )


def levelled(da: xr.DataArray) -> xr.DataArray:
    """Return a signal, or epochs that know their ``stretch``, with all stretches at one mean."""
    stretch = da.coords.variables.get("stretch")
    if stretch is None or not {"epoch", "time"} & set(stretch.dims):
        return da
    values = da.variable.isel(lag=0, missing_dims="ignore").astype(float)
    if "time" in stretch.dims:
        joins, n_epochs = joins_of(da), da.sizes.get("epoch", 1)
        if len(joins) == 0 or not _can_level(len(joins) + 1, n_epochs, n_epochs * da.sizes["time"]):
            return da
        steps = _steps_in_time(values, joins)
    else:
        totals = [terms.sum("time", skipna=False) for terms in (values.fillna(0), values.notnull())]
        steps = _steps_along("epoch", [*totals, stretch.to_base_variable()], da.sizes["time"])
        steps = steps.chunk({"epoch": da.chunksizes["epoch"]}) if is_lazy(da.data) else steps.compute()
    return da.copy(deep=False, data=(da.variable - steps).data)
