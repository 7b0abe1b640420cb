"""Epochs in groups, by the labels of a coordinate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core import checks
from ...core.marks import known, masked
from ...core.metadata import labelled, same_quantity, stage
from ...core.positions import mean_positions
from ...core.schema import INDEPENDENT, OVERLAPPING
from ...core.types import Array
from ..coefficients import overlap_too_much

#: The VAR needs to know of a rearranged epoch which stretch it is from, and DeSnap its detected value.
FOLLOW_EPOCHS = ("stretch", "amplitude")


def groups_of(da: xr.DataArray, by: str, along: str = "epoch") -> tuple[Array, list[Array]]:
    """Return the sorted labels of a coordinate, and the positions of each. A missing label is in no group."""
    checks.require_dims(da, along, remedy="Cut epochs with .events.snapshots(), or keep them with over=None.")
    names = [name for name, coord in da.coords.items() if coord.dims == (along,) and name != along]
    if by in da.coords and da[by].ndim > 1:
        raise ValueError(
            f"by={by!r} must lie along {along!r} alone, but is on {da[by].dims}. Take each recording by itself, and "
            "concatenate the results."
        )
    if by not in names:
        advice = (
            checks.suggestion(by, names)
            if names
            else f"Add one with .assign_coords(task=({along!r}, labels))."
        )
        raise ValueError(f"by={by!r} is no coordinate along {along!r}. {advice}")
    values = known(da[by].variable).values
    labels = np.unique(values[~pd.isna(values) & (values.astype(object) != "")])
    if len(labels) == 0:
        raise ValueError(f"The coordinate {by!r} has no labels.")
    return labels, [np.flatnonzero(values == label) for label in labels]


def in_groups(da: xr.DataArray, by: str, labels: Array, members: Sequence[Array]) -> xr.DataArray:
    """Return epochs on a new dim, padded with absent ones."""
    size = max(map(len, members))
    index = xr.Variable((by, "epoch"), [np.pad(at, (0, size - len(at)), "edge") for at in members])
    is_real = xr.Variable(index.dims, np.arange(size) < np.array([[len(at)] for at in members]))

    def grouped(values: xr.Variable) -> xr.Variable:
        return xr.Variable.concat([values.isel(epoch=at) for at in index.values], by)

    values = grouped(masked(da).variable)
    values = values if is_real.all() else values.where(is_real)
    coords: dict[str, Any] = {
        by: (by, labels, {INDEPENDENT: 1}),
        INDEPENDENT: (by, np.ones(len(labels), bool)),  # It outlasts new labels, which the attr does not.
        "epoch": np.arange(size),
        **mean_positions(da, "epoch"),
    }
    for name in {*FOLLOW_EPOCHS, "bad"} & set(da.coords):
        if "epoch" in da[name].dims:
            coords[name] = grouped(da[name].variable)
    attrs = {OVERLAPPING: 1} if overlap_too_much(da) else {}
    order = [*(dim for dim in da.dims if dim == "draw"), by, *(dim for dim in da.dims if dim != "draw")]
    return labelled(values.data, values.dims, da, same_quantity(da), coords, attrs=attrs, order=order)


@stage
def split(da: xr.DataArray, /, by: str) -> xr.DataArray:
    """Put the epochs of each condition on a new dim, so that any measure gives a result for each.

    Parameters
    ----------
    da : xarray.DataArray
        Anything in epochs.
    by : str
        A coordinate on ``epoch``, such as ``"code"``. Epochs whose label is NaN are left out.

    Returns
    -------
    xarray.DataArray
        On ``by``, with its labels sorted, and ``epoch``. Smaller conditions are padded with absent epochs, which
        measures pass over. The epochs' other coordinates are dropped.

    Examples
    --------
    >>> epochs = xs.from_array(np.ones((3, 1, 2)), 1).assign_coords(code=("epoch", [7, 5, 7]))
    >>> epochs.spec.split("code").count(["epoch", "channel"])[:, 0].values
    array([1, 2])
    """
    return in_groups(da, by, *groups_of(da, by))
