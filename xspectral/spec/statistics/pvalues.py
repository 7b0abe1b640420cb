"""P-values against a null distribution."""

import uuid
from collections.abc import Callable, Hashable, Sequence
from functools import partial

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
from ..kernels.corrections import ROUNDING, Correction, benjamini_hochberg
from .corrections import correction_of, family_of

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
    if None not in (observed.name, null.name) and observed.name != null.name:
        differing.append("name")
    if differing:
        raise ValueError(
            f"The null and the observed values differ in {differing[0]!r}. Compute both the same way."
        )


def _across(
    kernel: Callable[[Array], Array], values: xr.Variable, family: list[Hashable], kept: bool
) -> xr.Variable:
    """Apply a kernel to rows of a family's points. Its result has those points if they are ``kept``."""
    values = values.transpose(..., *family)
    dims = values.dims if kept else values.dims[: values.ndim - len(family)]
    shape = [values.sizes[dim] for dim in family if kept]
    flat = partial(_on_flat_rows, kernel)
    return xr.Variable(dims, map_rows(flat, values.data, shape, float, len(family), "correction"))


def _on_flat_rows(kernel: Callable[[Array], Array], rows: Array) -> Array:
    return kernel(rows.reshape(len(rows), -1))


def _share(is_as_extreme: xr.Variable) -> xr.Variable:
    """Return a p-value. The data count among the draws, which keeps the test exact."""
    return (is_as_extreme.sum("draw") + 1) / (is_as_extreme.sizes["draw"] + 1)


def _scores(observed: xr.Variable, draws: xr.Variable, is_scaled: bool) -> tuple[xr.Variable, xr.Variable]:
    """Return the data and the draws about their common mean, perhaps in standard deviations."""
    shifts = draws - observed
    count = draws.sizes["draw"] + 1
    mean = shifts.sum("draw", skipna=False) / count
    if not is_scaled:
        return -mean, shifts - mean
    squares = (shifts * shifts).sum("draw", skipna=False) - count * mean**2
    spread = (squares.clip(min=0) / (count - 1)) ** 0.5
    spread = spread.where(spread > ROUNDING * abs(observed))
    return -mean / spread, (shifts - mean) / spread


def _against_the_largest(
    observed: xr.Variable,
    draws: xr.Variable,
    correction: Correction,
    family: list[Hashable],
    is_two_sided: bool,
) -> xr.Variable:
    """Return p-values against each draw's largest height. What is NaN in ``observed`` takes no part."""
    has_clusters = correction.adjacency is not None
    if not has_clusters and not is_two_sided:
        # One pass over the draws will do, so they need never be in memory together.
        tested = draws.where(observed.notnull() & draws.notnull(), -np.inf)
        largest = tested.max(family, skipna=False) if family else tested
        return _share(largest >= observed - ROUNDING * abs(observed))
    own, others = _scores(observed, draws, is_scaled=has_clusters)
    if not is_two_sided:
        own = own.clip(min=0)
        others = others.clip(min=0)
    heights = _across(partial(correction.heights, limits=_Z_LIMIT), own, family, kept=True)
    largest = _across(partial(correction.largest, limits=_Z_LIMIT), others, family, kept=False)
    return _share(largest >= heights.fillna(0) * (1 - ROUNDING))


def _diagonal(da: xr.DataArray) -> xr.Variable:
    if not is_pairwise(da):
        return xr.Variable((), False)
    return da.coords["source"].variable.to_base_variable() == da.coords["target"].variable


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
        ``"two-sided"`` is twice the smaller of the other two, so the null need not be centred on 0. With a
        correction it may hold all draws of the measure at once.
    family : list of str, optional
        The dims that are corrected together; by default those of channels, frequencies, times and lags.

    Returns
    -------
    xarray.DataArray
        Lazy if either input is. NaN where the observed value or a draw is NaN.
    """
    checks.one_of("tail", tail, ("greater", "less", "two-sided"))
    _check_match(da, null)
    dims = family_of(da, da.dims, family)
    corrected = correction_of(da, correction, dims)
    observed = masked(da).variable.astype(float, copy=False)
    draws = null.variable.astype(float, copy=False)
    if tail == "less":
        observed = -observed
        draws = -draws
    # Draws lie in memory as the same measure does; comparing across that order is slow.
    if not is_lazy(da.data):
        in_memory = [da.dims[axis] for axis in np.argsort(da.data.strides)[::-1]]
        observed = observed.transpose(*in_memory)
        draws = draws.transpose("draw", *in_memory)

    rounding = ROUNDING * abs(observed)
    greater = _share(draws >= observed - rounding)
    less = _share(draws <= observed + rounding)
    undefined = observed.isnull() | draws.isnull().any("draw")
    p = greater
    if tail == "two-sided":
        p = (2 * greater.where(greater < less, less)).clip(max=1)
    is_the_data = (greater == 1) & (less == 1)
    p = _warning_if((is_the_data | undefined).all() & ~undefined.all(), p.where(~undefined))
    if correction is not None:
        p = p.where(deciding(da))
        diagonal = _diagonal(da)
        if corrected.takes_the_largest:
            untested = diagonal & (abs(draws - observed) <= rounding) if diagonal.any() else diagonal
            tested = observed.where(deciding(da))
            adjusted = _against_the_largest(
                tested, draws.where(~untested), corrected, dims, tail == "two-sided"
            )
        else:
            adjusted = _across(benjamini_hochberg, p.where(~(diagonal & is_the_data)), dims, kept=True)
        p = adjusted.where(~(diagonal & is_the_data), 1).where(p.notnull())
    long_name = f"p-value of {da.attrs.get('long_name', da.name or 'the observed values')}"
    return labelled(
        p.data, p.dims, da, ("pvalue", long_name, "1"), attrs=derived_attrs("pvalue", da), order=da.dims
    )
