"""Bispectra, bicoherence and phase-amplitude coupling."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...core import checks
from ...core.engine.tiles import Tile
from ...core.metadata import hertz, stage, unit_of
from ...core.pairs import Pairs, group_positions, labels_of, narrowed, role_coords, select_pairs, with_itself
from ...core.schema import MEASURE
from ...core.types import Array, Labels, Over, PairList, Range
from ..coefficients import Coefficients, coefficients_of, frequencies, in_range, integer_bins
from ..kernels.bispectral import NORMS, Bispectrum

Triplets = Sequence[Sequence[Hashable]] | None
_PLANE = ("freq1", "freq2")


def _coefficients(da: xr.DataArray, over: Over, norm: str | None) -> Coefficients:
    coefficients = replace(coefficients_of(da, over), product="triple")
    if checks.one_of("norm", norm, (None, *NORMS)) is None:
        return coefficients
    return coefficients.require_average("A normalised bispectrum (bicoherence, PAC)")


def _plan(
    coefficients: Coefficients,
    triplets: Array,
    ranges: tuple[Range | None, Range | None],
    norm: str | None,
    magnitude: bool,
    antisym: bool = False,
    across: bool = True,
) -> tuple[list[Tile], dict[Hashable, Any]]:
    """Return the tiles of a bispectral measure, and the coordinates of its plane."""
    freqs = frequencies(coefficients.da)
    nyquist = coefficients.scalar("sampling_rate") / 2
    bins, step = integer_bins(coefficients)
    first, second = (
        in_range(freqs, name, limits, nyquist) for name, limits in zip(_PLANE, ranges, strict=True)
    )
    lowest = (bins[first].min() + bins[second].min()) * step
    if lowest > nyquist + 1e-3 * step:
        raise ValueError(
            f"freq1 + freq2 is at least {lowest:g} Hz, above the Nyquist frequency of {nyquist:g} Hz "
            "throughout. Lower one of the ranges."
        )
    if not any(np.isin(bins[second] + f1, bins).any() for f1 in bins[first]):
        raise ValueError(
            f"No freq1 + freq2 is among the coefficients, which run from {freqs.min():g} to {freqs.max():g} "
            "Hz. Transform a range that holds the sums too."
        )
    coefficients.require_room((len(triplets), len(first), len(second)), float if magnitude else complex)
    measure = Bispectrum(triplets, bins, bins[first], bins[second], norm, magnitude, bool(antisym), across)
    coords: dict[Hashable, Any] = {
        "freq1": hertz("freq1", freqs[first], "f1"),
        "freq2": hertz("freq2", freqs[second], "f2"),
    }
    return measure.tiles(coefficients.tile_budget), coords


def _of_triplets(
    da: xr.DataArray,
    triplets: Triplets,
    ranges: tuple[Range | None, Range | None],
    norm: str | None,
    over: Over,
    name: str,
) -> xr.DataArray:
    checks.refuse_dims(da, *_PLANE)
    index = np.zeros((1, 3), np.int64)
    if triplets is not None:
        checks.require_dims(da, "channel", remedy="triplets= names channels; leave it out for one signal.")
        checks.refuse_dims(da, "triplet")
        da, index = narrowed(da, group_positions(labels_of(da), triplets, 3, "triplets"))
    coefficients = _coefficients(da, over, norm)
    magnitude = name == "bicoherence"
    tiles, coords = _plan(coefficients, index, ranges, norm, magnitude, across=triplets is not None)
    core = ["freq"] if triplets is None else ["channel", "freq"]
    dtype = float if magnitude else complex
    values, batch = coefficients.run(tiles, core, dtype, name)
    if triplets is None:
        values = values[..., 0, :, :]
    else:
        batch.append("triplet")
        coords["triplet"] = [", ".join(map(str, names)) for names in labels_of(da)[index].tolist()]
        for role, channels in zip(("channel1", "channel2", "channel3"), index.T, strict=True):
            coords |= role_coords(da, role, "triplet", channels)
    long_name = "normalised bispectrum" if norm and not magnitude else name
    description = (name, long_name, "1" if norm else unit_of(da, 3))
    result = coefficients.label(values, [*batch, *_PLANE], description, coords)
    return result.assign_attrs({MEASURE: f"{name} {norm}"}) if magnitude else result


@stage
def bispectrum(
    da: xr.DataArray,
    /,
    triplets: Triplets = None,
    *,
    freq1: Range | None = None,
    freq2: Range | None = None,
    norm: str | None = None,
    over: Over = "epoch",
) -> xr.DataArray:
    """Return the bispectrum ``<K(f1) M(f2) N*(f1 + f2)>``, whose angle is the waveshape phase.

    Parameters
    ----------
    da : xarray.DataArray
        Signals, Fourier coefficients, or time-frequency coefficients for a time-resolved result.
    triplets : list of (label, label, label), optional
        The channels K, M and N. By default each channel by itself.
    freq1, freq2 : (float, float), optional
        Closed ranges in Hz; by default all frequencies.
    norm : {None, "threenorm", "mean_product", "power"}
        What to divide by. Each bounds the modulus by 1.
    over : {"epoch", "time", ("epoch", "time"), None}
        What is averaged.

    Returns
    -------
    xarray.DataArray
        Complex, on ``channel`` or ``triplet``, ``freq1`` and ``freq2``. It is NaN where f1 + f2 is above
        Nyquist or missing from the coefficients.
    """
    return _of_triplets(da, triplets, (freq1, freq2), norm, over, "bispectrum")


@stage
def bicoherence(
    da: xr.DataArray,
    /,
    triplets: Triplets = None,
    *,
    freq1: Range | None = None,
    freq2: Range | None = None,
    norm: str = "threenorm",
    over: Over = "epoch",
) -> xr.DataArray:
    """Return the magnitude of the normalised bispectrum, between 0 and 1.

    Parameters
    ----------
    da, triplets, freq1, freq2, over
        As in `bispectrum`.
    norm : {"threenorm", "mean_product", "power"}
        What the bispectrum is divided by.

    Returns
    -------
    xarray.DataArray
        On ``channel`` or ``triplet``, ``freq1`` and ``freq2``.
    """
    return _of_triplets(da, triplets, (freq1, freq2), checks.one_of("norm", norm, NORMS), over, "bicoherence")


@stage
def pac(
    da: xr.DataArray,
    /,
    freq1: Range | None = None,
    *,
    freq2: Range | None = None,
    antisym: bool | Sequence[bool] = False,
    norm: str | None = "threenorm",
    over: Over = "epoch",
    source: Labels = None,
    target: Labels = None,
    pairs: PairList = None,
) -> xr.DataArray:
    """Return the coupling of the source's phase at ``freq1`` to the target's amplitude at ``freq2``.

    Parameters
    ----------
    da, freq1, freq2, norm, over
        As in `bispectrum`.
    antisym : bool or list
        Remove what a source shared by both channels causes. A channel with itself is then NaN. A list adds the dim
        ``antisym``.
    source, target : label or list of labels, optional
        Narrow the channels on that dim.
    pairs : list of (label, label), optional
        Only these pairs, on one ``pair`` dim.

    Returns
    -------
    xarray.DataArray
        ``|B_xyy|`` on ``source``, ``target``, ``freq1`` and ``freq2``. A signal without ``channel`` gives its
        coupling with itself, on the frequencies alone.
    """
    forms, is_list = checks.flags("antisym", antisym)
    if "channel" not in da.dims and source is None and target is None and pairs is None:
        if any(forms):
            raise ValueError("antisym=True compares two channels, and this signal has one. Leave it out.")
        return with_itself(partial(pac, freq1=freq1, freq2=freq2, antisym=antisym, norm=norm, over=over), da)
    da, chosen = select_pairs(da, source, target, pairs, [*_PLANE, "antisym"] if is_list else _PLANE)
    coefficients = _coefficients(da, over, norm)
    # Pairs with one target share most of their work, so the target is the outer axis.
    by_target = Pairs(chosen.targets, chosen.sources, chosen.is_grid)
    y, x = by_target.flat()
    triplets = np.stack([x, y, y], axis=1)
    found = []
    for form in forms:
        tiles, coords = _plan(coefficients, triplets, (freq1, freq2), norm, True, form)
        values, batch = coefficients.run(tiles, ["channel", "freq"], float, "pac")
        found.append(by_target.unflatten(values, len(batch)))
    description = ("pac", "phase-amplitude coupling", "1" if norm else unit_of(da, 3))
    dims = [*batch, *reversed(chosen.dims), *_PLANE]
    coords = coords | chosen.coords(da)
    if is_list:
        return coefficients.label(
            np.stack(found), ["antisym", *dims], description, coords | {"antisym": forms}
        )
    return coefficients.label(found[0], dims, description, coords)
