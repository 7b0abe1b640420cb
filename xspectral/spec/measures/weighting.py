"""Phase-only and weighted forms of the measures, as a step before their sums."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...core import checks
from ...core.engine.blocks import map_rows
from ...core.kinds import drawn_by
from ...core.schema import REORDERING
from ..coefficients import Coefficients, refuse_single_window
from ..kernels.cross import unit_modulus


def phases_if(phase_only: bool, coefficients: Coefficients) -> Coefficients:
    """Divide each coefficient by its modulus, if asked."""
    if not checks.flag("phase_only", phase_only):
        return coefficients
    phases = partial(map_rows, unit_modulus, shape=(), dtype=complex, n_core=0, label="phases")
    return replace(coefficients.without_flat().changed(phases), product="phasor")


def weighted(
    coefficients: Coefficients, weights: ArrayLike | None, exponent: float, normalised: str = ""
) -> Coefficients:
    """Scale each epoch so that a plain mean is the weighted one.

    ``exponent`` is 1 for a mean of coefficients and 0.5 for a mean of their products. ``normalised``
    names a measure that needs more than one window.
    """
    if normalised:
        coefficients = coefficients.require_average(normalised)
    if weights is None:
        return coefficients
    da = coefficients.da
    if "epoch" not in coefficients.over:
        other = "add 'epoch' to over=" if "epoch" in da.dims else "cut epochs before the transform"
        raise ValueError(
            f"weights= weighs epochs, but no epochs are averaged here. Leave it out, or {other}."
        )
    if drawn_by(da) in REORDERING:
        raise ValueError(
            "These draws have reordered epochs, so weights= would fall on the wrong ones. Drop unwanted epochs "
            "before drawing, or use surrogates that keep the epochs in place ('phase' or 'shift')."
        )
    if isinstance(weights, xr.DataArray) and "epoch" in weights.indexes and "epoch" in da.indexes:
        if not da.indexes["epoch"].isin(weights.indexes["epoch"]).all():
            raise ValueError("weights= lacks some of the data's epoch labels. Give one weight per epoch.")
        if not weights.indexes["epoch"].equals(da.indexes["epoch"]):
            weights = weights.sel(epoch=da.indexes["epoch"])
    values = np.asarray(weights, float)
    if values.shape != (da.sizes["epoch"],):
        raise ValueError(
            f"weights= has shape {values.shape}; give one weight for each of {da.sizes['epoch']} epochs."
        )
    if not np.isfinite(values).all() or values.min() < 0 or values.max() == 0:
        raise ValueError("weights= must be finite and non-negative, and not all zero.")
    used = np.flatnonzero(values)
    if normalised and len(used) * coefficients.n_averaged == len(values):
        refuse_single_window(normalised, "Give at least two epochs a weight above 0")
    if len(used) < len(values):  # A NaN in an epoch without weight must not count.
        da = da.isel(epoch=used)
        values = values[used]
    scaled = da.variable * xr.Variable("epoch", (values / values.mean()) ** exponent)
    efficiency = values.mean() ** 2 / np.mean(values**2)
    return replace(coefficients, da=da.copy(deep=False, data=scaled.data), efficiency=efficiency)
