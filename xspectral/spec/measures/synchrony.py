"""Coherence and the other measures of how steady the phase between two channels is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...core import checks
from ...core.counts import INDEPENDENT_ENOUGH, Window, is_overlapping
from ...core.engine.blocks import map_rows
from ...core.engine.tiles import Tile
from ...core.kinds import is_cross_spectrum, is_fourier, own_attr
from ...core.metadata import labelled, last_axes, option_dim, stage, with_kind
from ...core.pairs import select_pairs
from ...core.schema import OPTION
from ...core.time.axis import time_axis
from ...core.types import Array, Labels, Over, PairList, Range
from ...core.warning import warn
from ..coefficients import (
    Coefficients,
    coefficients_of,
    frequencies,
    named_bands,
)
from ..kernels import cross
from .from_csd import from_cross_spectrum
from .weighting import phases_if, weighted


def _normalised(
    da: xr.DataArray,
    kinds: list[str] | None,
    phase_only: bool,
    weights: ArrayLike | None,
    over: Over,
    selection: tuple[Labels, Labels, PairList],
    long_name: str,
) -> xr.DataArray:
    """Return the coherence of ``kinds``, or the complex coherency if there are none."""
    if phase_only:
        long_name = f"phase-only {long_name}"
    dtype: type = complex
    added = {}
    finish: Callable[..., Array] = cross.finish_coherency
    description = ("coherency", long_name, "1")
    if kinds is not None:
        dtype = float
        added = {OPTION: len(kinds)}
        finish = partial(cross.finish_coherence, kinds)
        description = ("coherence", long_name, "1")
    if is_cross_spectrum(da):
        if weights is not None or over != "epoch" or (phase_only and not own_attr(da, "phase_only")):
            raise ValueError(
                "A cross-spectrum is already averaged, so phase_only=, weights= and over= cannot act on it. "
                "Start from the signals, or give phase_only= and over= to csd()."
            )
        return from_cross_spectrum(da, selection, finish, added, description, dtype)
    da, chosen = select_pairs(da, *selection)
    coefficients = phases_if(phase_only, coefficients_of(da, over, by_freq=True, on_demand=weights is None))
    coefficients = weighted(coefficients, weights, 0.5, "Coherence")
    shape = (chosen.size, *added.values())
    tile = Tile(
        partial(cross.coherence_sums, chosen),
        partial(finish, chosen),
        shape,
        16 * chosen.size,
        channels=chosen.table(),
    )
    return coefficients.reduce([tile], ["channel"], list(added), description, dtype, chosen)


@stage
def coherency(
    da: xr.DataArray,
    /,
    phase_only: bool = False,
    *,
    weights: ArrayLike | None = None,
    over: Over = "epoch",
    source: Labels = None,
    target: Labels = None,
    pairs: PairList = None,
) -> xr.DataArray:
    """Return the complex coherency, whose angle is positive where the source leads.

    Parameters
    ----------
    da, phase_only, weights, over, source, target, pairs
        As in `coherence`.

    Returns
    -------
    xarray.DataArray
        Complex, on ``source``, ``target`` and ``freq``.
    """
    return _normalised(da, None, phase_only, weights, over, (source, target, pairs), "coherency")


@stage
def coherence(
    da: xr.DataArray,
    /,
    kind: str | Sequence[str] = "total",
    *,
    phase_only: bool = False,
    weights: ArrayLike | None = None,
    over: Over = "epoch",
    source: Labels = None,
    target: Labels = None,
    pairs: PairList = None,
) -> xr.DataArray:
    """Return the squared coherence, between 0 and 1.

    Parameters
    ----------
    da : xarray.DataArray
        Signals, Fourier coefficients, time-frequency coefficients, or a `csd` result.
    kind : {"total", "real", "imaginary", "instantaneous", "lagged"} or list
        Imaginary and lagged coherence ignore a source that reaches both channels at once. A list adds
        the dim ``kind``.
    phase_only : bool
        Divide each coefficient by its modulus first; the total is then the squared phase-locking value.
    weights : array_like, optional
        One non-negative weight per epoch.
    over : {"epoch", "time", ("epoch", "time"), None}
        What is averaged. Tapers always are.
    source, target : label or list of labels, optional
        Narrow the channels on that dim.
    pairs : list of (label, label), optional
        Only these pairs, on one ``pair`` dim.

    Returns
    -------
    xarray.DataArray
        On ``source``, ``target`` and ``freq``. The diagonal is 1 for every kind.

    Examples
    --------
    >>> xs.simulate.delayed_pair(seed=0).spec.coherence(["total", "lagged"]).dims
    ('kind', 'source', 'target', 'freq')
    """
    kinds, is_list = checks.kinds_of(da, kind, cross.COHERENCE_KINDS)
    long_name = "coherence" if is_list else f"{kind} coherence"
    result = _normalised(da, kinds, phase_only, weights, over, (source, target, pairs), long_name)
    if phase_only or own_attr(da, "phase_only"):
        result.attrs["phase_only"] = 1
    return option_dim(result, "kind", kinds, is_list)


@stage
def phase_sync(
    da: xr.DataArray,
    /,
    kind: str | Sequence[str] = "wpli",
    *,
    over: Over = "epoch",
    source: Labels = None,
    target: Labels = None,
    pairs: PairList = None,
) -> xr.DataArray:
    """Return a measure of phase synchrony.

    Parameters
    ----------
    da : xarray.DataArray
        Signals, Fourier coefficients or time-frequency coefficients.
    kind : {"plv", "ciplv", "ppc", "pli", "dpli", "wpli", "wpli2_debiased"} or list
        A list adds the dim ``kind``. ``"dpli"`` is above 0.5 where the source leads. ``"ppc"`` and
        ``"wpli2_debiased"`` have no bias from few independent epochs, and so can be negative.
    over, source, target, pairs
        As in `coherence`.

    Returns
    -------
    xarray.DataArray
        On ``source``, ``target`` and ``freq``. Where no epoch has a phase lag, as on the diagonal, the
        measures of lag are 0 and ``"dpli"`` is 0.5.
    """
    kinds, is_list = checks.kinds_of(da, kind, cross.SYNC_KINDS)
    da, chosen = select_pairs(da, source, target, pairs)
    coefficients = coefficients_of(da, over, by_freq=True, on_demand=True)
    coefficients = coefficients.require_average("Phase synchrony").without_flat()
    if set(kinds).isdisjoint(cross.LAG_KINDS):
        coefficients = replace(coefficients, product="phasor")
    if debiased := [name for name in kinds if name in ("ppc", "wpli2_debiased")]:
        _warn_of_dependence(coefficients, debiased)
    sums = partial(cross.sync_sums, chosen, kinds)
    finish = partial(cross.finish_sync, kinds, chosen)
    tile = Tile(sums, finish, (chosen.size, len(kinds)), 48 * chosen.size, channels=chosen.table())
    description = ("phase_sync", with_kind("phase synchrony", kind), "1")
    result = coefficients.reduce([tile], ["channel"], [OPTION], description, float, chosen)
    return option_dim(result, "kind", kinds, is_list)


def _warn_of_dependence(coefficients: Coefficients, kinds: list[str]) -> None:
    da = coefficients.da
    cause = ""
    over_time = "time" in coefficients.over and da.sizes["time"] > 1
    if over_time:
        starts = np.arange(da.sizes["time"]) / time_axis(da).rate
        if not is_fourier(da) or Window.of(da).worth(starts) < INDEPENDENT_ENOUGH * len(starts):
            cause = (
                "neighbouring times are alike. Average over='epoch', or over an stft with overlap=0.5 or less"
            )
    if "epoch" in coefficients.over and is_overlapping(da):
        cause = (
            "these epochs overlap by more than half, or too much for their window. Cut them with overlap=0"
        )
    if cause:
        warn(
            f"{' and '.join(kinds)} will be above 0 by chance, as only independent samples are debiased, and {cause}."
        )


def _slopes(members: list[Array], rows: Array) -> Array:
    return np.stack([(rows[:, at[:-1]].conj() * rows[:, at[1:]]).imag.sum(axis=1) for at in members], axis=1)


@stage
def phase_slope(
    da: xr.DataArray,
    /,
    band: Range | Mapping[str, Range],
    *,
    over: Over = "epoch",
    source: Labels = None,
    target: Labels = None,
    pairs: PairList = None,
) -> xr.DataArray:
    """Return the phase slope index, which is positive where the source leads.

    Parameters
    ----------
    da, over, source, target, pairs
        As in `coherence`.
    band : (float, float) or mapping
        A closed range in Hz; a mapping of names to ranges adds the dim ``band``.

    Returns
    -------
    xarray.DataArray
        ``Im sum C*(f) C(f + df)`` on ``source`` and ``target``, not divided by its standard deviation.
    """
    named = isinstance(band, Mapping)
    if named:
        checks.refuse_dims(da, "band")
    result = _normalised(da, None, False, None, over, (source, target, pairs), "coherency")
    freqs = frequencies(result)
    members, coords = named_bands(freqs, band if named else {"band": band})
    if min(map(len, members)) < 2:
        raise ValueError(
            "A slope needs at least two frequencies in its band. Widen it, or use longer epochs."
        )
    data, others = last_axes(result, "freq")
    rising = [at[np.argsort(freqs[at])] for at in members]
    values = map_rows(partial(_slopes, rising), data, (len(members),), float)
    description = ("phase_slope", "phase slope index", "1")
    if named:
        return labelled(values, [*others, "band"], result, description, coords)
    return labelled(values[..., 0], others, result, description)
