"""Permutation tests between conditions."""

import uuid

import numpy as np
import xarray as xr

from ...core import checks
from ...core.counts import is_overlapping
from ...core.engine.blocks import is_lazy, map_rows
from ...core.kinds import condition_dims, derived_attrs, is_angle, is_decibels, is_induced, is_over_baseline
from ...core.marks import deciding, masked, without_bad_epochs
from ...core.metadata import labelled, stage, unit_of
from ...core.positions import mean_positions
from ...core.seeds import resolve_seed
from ...core.text import listing
from ...core.types import Array
from ...core.warning import warn
from ..kernels.permutations import Test
from .conditions import groups_of
from .corrections import correction_of, family_of


def _samples(da: xr.DataArray, by: str | None, over: str) -> tuple[xr.Variable, Array | None, str]:
    """Return what is tested, which samples are of the second group if there are two, and the comparison in words."""
    values = without_bad_epochs(masked(da)).variable.astype(float, copy=False)
    values = values if (counted := deciding(da)).all() else values.where(counted)
    if by is None:
        return values, None, "against 0"
    is_dim = by in da.dims and by != over
    labels, numbers = (da[by].values, None) if is_dim else groups_of(da, by, over)
    members = [np.flatnonzero(numbers == at) for at in range(len(labels))]
    if len(labels) != 2:
        select = f".sel({by}=[a, b])" if is_dim else f".isel({over}=da[{by!r}].isin([a, b]))"
        raise ValueError(
            f"by={by!r} must have two labels, and has {len(labels)}: {listing(labels)}. Use {select}."
        )
    words = f"{'' if isinstance(labels[0], str) else f'{by} '}{labels[1]} − {labels[0]}"
    if not is_dim:
        used = np.sort(np.concatenate(members))
        return values.isel({over: used}), np.isin(used, members[1]), words
    first, second = (values.isel({by: at}) for at in range(2))
    if over == "epoch" and by in condition_dims(da):
        return xr.Variable.concat([first, second], over), np.repeat([False, True], da.sizes[over]), words
    if over == "epoch" and not is_lazy(values.data):
        within = [dim for dim in first.dims if dim != over]
        if lone := int((first.notnull().any(within) != second.notnull().any(within)).sum()):
            warn(
                f"Epochs were paired along {by!r}, and {lone} without a partner were left out. For independent groups, "
                "concatenate along 'epoch' with a coordinate of labels, or use .spec.split()."
            )
    return second - first, None, words


def _warn_of_bias(da: xr.DataArray, by: str | None, over: str) -> None:
    if over != "epoch":
        return
    if is_overlapping(da):
        warn(
            "These epochs overlap by more than half, but count as independent, so p is too small. Segment with "
            "overlap=0, or test a shorter span of each epoch."
        )
    if by is None and is_over_baseline(da):
        warn(
            "A ratio to each epoch's own baseline is off its neutral value without any effect: about -2 dB for wavelet "
            "power. Take .spec.decibels() first, and then baseline(mode='subtract')."
        )
    if by is not None and by not in da.dims and is_induced(da):
        warn(
            "Induced power of all epochs together keeps what is evoked in one condition alone. Chain "
            f".spec.split({by!r}) before the spectrogram."
        )


@stage
def contrast(
    da: xr.DataArray,
    /,
    by: str | None = None,
    *,
    over: str = "epoch",
    n: int = 999,
    correction: str | None = "cluster",
    seed: int | None = None,
) -> xr.DataArray:
    """Test whether the mean differs between two conditions, or from 0, by two-sided permutation of Student's t.

    Parameters
    ----------
    da : xarray.DataArray
        Real values for each epoch or subject: signals, or a measure with ``over=None``.
    by : str, optional
        A coordinate along ``over`` with two labels, for independent groups; a dim of size 2, for pairs; or None,
        to test against 0.
    over : str
        The dim of the independent observations, such as ``"subject"``. Absent ones are passed over.
    n : int
        The number of permutations. If there are no more than that, all are taken.
    correction : {"cluster", "max", "fdr", None}
        As in `pvalue`, across channels, frequencies, times and lags.
    seed : int, optional
        The same seed gives the same result under any chunks. The one used is kept in ``attrs``.

    Returns
    -------
    xarray.DataArray
        The p-values, with the coordinates ``t`` and ``difference``: the second label minus the first. Under
        ``"cluster"`` a point has the p-value of its cluster, or 1. Bad and stimulus channels, and points that
        never vary, are NaN.

    Examples
    --------
    >>> epochs = xs.from_array(np.random.default_rng(0).standard_normal((40, 1, 50)), 100)
    >>> epochs[20:, :, 20:30] += 2
    >>> p = epochs.assign_coords(code=("epoch", np.arange(40) // 20)).spec.contrast("code", seed=0)
    >>> p.sel(time=0.25).item()
    0.001
    """
    checks.require_real(da)
    checks.require_dims(
        da, over, remedy="Keep the epochs with over=None in the measure, or name the dim with over=."
    )
    if is_angle(da):
        raise ValueError("Angles wrap round, so they have no mean to compare. Test their cosine and sine.")
    if da.sizes[over] < 2 or da.size == 0:
        raise ValueError(
            f"A test needs at least two entries of {over!r}, and some values; the sizes are {dict(da.sizes)}."
        )
    _warn_of_bias(da, by, over)
    values, second, words = _samples(da, by, over)
    family = family_of(da, [dim for dim in values.dims if dim != over], None)
    others = [dim for dim in values.dims if dim not in (*family, over)]
    seed = resolve_seed(seed)
    test = Test(second, checks.count("n", n), seed, correction_of(da, correction, family), uuid.uuid4().hex)
    data, shape = values.transpose(*others, over, *family).data, [values.sizes[dim] for dim in family]
    packed = map_rows(test, data, (3, *shape), float, 1 + len(family), "contrast")
    p, t, difference = (packed[(*[slice(None)] * len(others), part)] for part in range(3))

    dims, name = [*others, *family], da.attrs.get("long_name", da.name or "value")
    about = {"long_name": f"{name}, {words}", "units": "dB" if is_decibels(da) and by else unit_of(da)}
    coords = {
        "t": xr.Variable(dims, t, {"long_name": f"t, {words}", "units": "1"}).transpose(
            *da.dims, missing_dims="ignore"
        ),
        "difference": xr.Variable(dims, difference, about).transpose(*da.dims, missing_dims="ignore"),
    }
    coords |= mean_positions(da, over)
    description = ("pvalue", f"p-value of {name}, {words}", "1")
    return labelled(
        p, dims, da, description, coords, attrs={"seed": seed, **derived_attrs("pvalue", da)}, order=da.dims
    )
