"""P-values against a null distribution."""

import operator
import uuid
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import dask.array as dsa
import numpy as np
import xarray as xr

from ...core import checks
from ...core.engine.blocks import empty_like_meta, is_lazy, map_rows
from ...core.kinds import derived_attrs, is_pairwise
from ...core.marks import deciding, masked
from ...core.metadata import labelled, own_attrs, stage
from ...core.schema import FAMILY_DIMS, OPTION_DIMS
from ...core.types import Array
from ...core.warning import warn
from ..kernels.clusters import Adjacency
from ..kernels.permutations import benjamini_hochberg
from .corrections import CORRECTIONS, adjacency_of

#: The two-sided 5% threshold of a standardised value.
_Z_LIMIT = 1.959964


def _check_match(observed: xr.DataArray, null: xr.DataArray) -> None:
    if not isinstance(null, xr.DataArray) or "draw" not in null.dims:
        raise ValueError(
            "null must be the same measure of .spec.surrogates(n), which has a 'draw' dim. "
            "The call is observed.spec.pvalue(null)."
        )
    checks.refuse_dims(observed, "draw", remedy="The call is observed.spec.pvalue(null).")
    checks.require_real(observed)
    checks.require_real(null)
    if dict(null.isel(draw=0).sizes) != dict(observed.sizes):
        raise ValueError(
            f"The null has sizes {dict(null.sizes)} and the observed values {dict(observed.sizes)}. Apply "
            "the same stages and selections to both."
        )
    labels = [
        name for name in observed.coords if name in (*observed.dims, *FAMILY_DIMS) and name in null.coords
    ]
    differing = [
        name for name in labels if not observed.coords.variables[name].equals(null.coords.variables[name])
    ]
    described = [key for key in (*own_attrs(observed), "units") if key in OPTION_DIMS or key == "units"]
    described = [key for key in described if key in observed.attrs and key in null.attrs]
    differing += [key for key in described if observed.attrs[key] != null.attrs[key]]
    differing += ["name"] * (None not in (observed.name, null.name) and observed.name != null.name)
    if differing:
        raise ValueError(
            f"The null and the observed values differ in {differing[0]!r}. Compute both the same way."
        )


def _largest_masses(adjacency: Adjacency, rows: Array) -> Array:
    rows = rows.reshape(len(rows), -1)
    return adjacency.largest_masses(rows, np.full(rows.shape[1], _Z_LIMIT))


def _masses(adjacency: Adjacency, rows: Array) -> Array:
    return np.stack([adjacency.masses(row.ravel(), np.full(row.size, _Z_LIMIT)) for row in rows])


def _by_cluster(
    da: xr.DataArray, null: xr.Variable, tail: str, dims: list[Hashable], tested: xr.Variable
) -> xr.Variable:
    """Return the p-value of each point's cluster. The data count among the draws, which keeps the test exact."""
    observed, count = masked(da).variable.astype(float), null.sizes["draw"] + 1
    shifts = null - observed
    mean = shifts.sum("draw", skipna=False) / count
    spread = (
        ((shifts * shifts).sum("draw", skipna=False) - count * mean**2).clip(min=0) / (count - 1)
    ) ** 0.5
    spread = spread.where(tested & (spread > 1e-9 * abs(observed)))
    adjacency, shape = adjacency_of(da, dims), [da.sizes[dim] for dim in dims]

    def of_clusters(kernel: Callable[..., Array], centred: xr.Variable, kept: list[Hashable]) -> xr.Variable:
        scores = (centred / spread).transpose(..., *dims)
        scores = scores.clip(min=0 if tail == "greater" else -np.inf, max=0 if tail == "less" else np.inf)
        values = map_rows(
            partial(kernel, adjacency), scores.data, shape[: len(kept)], float, len(dims), "clusters"
        )
        return xr.Variable([*scores.dims[: scores.ndim - len(dims)], *kept], values)

    largest, own = of_clusters(_largest_masses, shifts - mean, []), of_clusters(_masses, -mean, dims)
    return ((largest >= own * (1 - 1e-9)).sum("draw") + 1) / count


def _checked(p: Array, is_the_data: Array, once: str) -> Array:
    if is_the_data:
        warn(
            "Every draw of the null equals the data, so p is 1 whatever they hold. Reordering epochs ('shuffle') "
            "changes no measure of one channel: test bicoherence or a channel's own coupling with "
            "surrogates(method='phase'), and locking to a stimulus with method='shift'.",
            once,
        )
    return p


def _warning_if(is_the_data: xr.Variable, p: xr.Variable) -> xr.Variable:
    """Return ``p``, with a warning when it is computed if the null turns out to be the data."""
    check = partial(_checked, once=uuid.uuid4().hex)
    if not is_lazy(p.data):
        return p.copy(data=check(p.data, is_the_data.data))
    axes = tuple(range(p.ndim))
    return p.copy(
        data=dsa.blockwise(
            check, axes, p.data, axes, is_the_data.data, (), meta=empty_like_meta(p.ndim, float)
        )
    )


@stage
def pvalue(
    da: xr.DataArray,
    /,
    null: xr.DataArray,
    correction: str | None = None,
    *,
    tail: str = "greater",
    family: Sequence[str] | None = None,
) -> xr.DataArray:
    """Return ``(1 + draws at least as extreme) / (1 + draws)`` for each observed value.

    Parameters
    ----------
    da : xarray.DataArray
        A real measure of the signal.
    null : xarray.DataArray
        The same measure of its `surrogates`. Lazy draws are never all in memory.
    correction : {None, "max", "fdr", "cluster"}
        ``"max"`` compares with each draw's largest value, which bounds the chance of any false positive.
        ``"fdr"`` is Benjamini and Hochberg's. ``"cluster"`` bounds that chance too, and finds broad, weak
        effects: it compares the summed standard scores of neighbouring points with each draw's largest sum,
        and may hold all draws of the measure at once. A diagonal that is the same in every draw is not a test:
        it is left out of all, and is 1. Bad and stimulus channels are left out too, and are NaN.
    tail : {"greater", "less", "two-sided"}
        ``"two-sided"`` compares moduli, for measures whose null is centred on 0.
    family : list of str, optional
        The dims that are corrected together; by default those of channels, frequencies, times and lags.

    Returns
    -------
    xarray.DataArray
        Lazy if either input is. NaN where the observed value or a draw is NaN.
    """
    checks.one_of("correction", correction, CORRECTIONS)
    checks.one_of("tail", tail, ("greater", "less", "two-sided"))
    _check_match(da, null)
    dims: list[Hashable] = [dim for dim in da.dims if dim in FAMILY_DIMS]
    if family is not None:
        dims = checks.some_of("family", family, da.dims)[0]
    extremes: Any = {"greater": lambda values: values, "less": operator.neg, "two-sided": abs}[tail]
    observed, draws = (extremes(item.variable.astype(float, copy=False)) for item in (masked(da), null))
    # Draws lie in memory as the same measure does; comparing across that order is slow.
    if not is_lazy(da.data):
        in_memory = [da.dims[axis] for axis in np.argsort(da.data.strides)[::-1]]
        observed, draws = observed.transpose(*in_memory), draws.transpose("draw", *in_memory)
    rounding = 1e-9 * abs(observed)  # A draw that repeats the data must count, however it rounds.

    def share(values: xr.Variable) -> xr.Variable:
        return ((values >= observed - rounding).sum("draw") + 1) / (null.sizes["draw"] + 1)

    undefined = observed.isnull() | draws.isnull().any("draw")
    p = share(draws).where(~undefined)
    never_above = (draws <= observed + rounding).all("draw")
    p = _warning_if(((never_above & (p == 1)) | undefined).all() & ~undefined.all(), p)
    if correction is not None:
        diagonal = xr.Variable((), False)
        if is_pairwise(da):
            diagonal = da.coords["source"].variable.to_base_variable() == da.coords["target"].variable
        fixed, counted = (abs(draws - observed) <= rounding) & diagonal, deciding(da)
        p = p.where(counted)
        if correction == "cluster":
            p = _by_cluster(da, null.variable.astype(float), tail, dims, ~undefined & counted).where(
                p.notnull()
            )
        elif correction == "max":
            tested = draws.where(~fixed & draws.notnull() & observed.notnull() & counted, -np.inf)
            largest = share(tested.max(dims, skipna=False) if dims else tested)
            p = p.where(p.isnull() | (p > largest), largest)
        else:
            untested = fixed.all("draw")
            family_last = p.where(~untested).transpose(..., *dims)
            shape = family_last.shape[family_last.ndim - len(dims) :]
            adjusted = xr.Variable(
                family_last.dims, map_rows(benjamini_hochberg, family_last.data, shape, float, len(dims))
            )
            p = adjusted.where(~untested, p)
    long_name = f"p-value of {da.attrs.get('long_name', da.name or 'the observed values')}"
    return labelled(
        p.data, p.dims, da, ("pvalue", long_name, "1"), attrs=derived_attrs("pvalue", da), order=da.dims
    )
