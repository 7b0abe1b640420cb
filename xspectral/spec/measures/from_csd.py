"""Measures that start from cross-spectra: a stored one, or the whole matrices of many channels."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from ...core import checks
from ...core.engine.blocks import map_rows
from ...core.engine.tiles import Sums
from ...core.kinds import is_cross_spectrum, is_pairwise, measure_name, own_attr
from ...core.marks import deciding_channels, joint_channels
from ...core.metadata import labelled, last_axes
from ...core.pairs import Pairs, labels_of, positions, resolve_pairs, select_pairs
from ...core.schema import OPTION, SMOOTHED
from ...core.types import AnyArray, Array, Labels, Over, PairList
from ...core.warning import warn
from ..coefficients import Coefficients, coefficients_of, frequencies, refuse_single_window
from ..kernels.joint import joint_tile


def stored_count(csd: xr.DataArray) -> float:
    """Return how many windows a cross-spectrum averages; infinity if it does not say, or was averaged further."""
    unaveraged = str(own_attr(csd, "unaveraged", "")).split()
    if SMOOTHED in csd.attrs or not all(dim in csd.coords for dim in unaveraged):
        return np.inf
    return float(csd.attrs.get("n_averaged", np.inf))


def require_windows(n_averaged: float, n_channels: int, look: str = "directed") -> None:
    """Refuse too few windows for the inverse of a cross-spectrum, and warn of barely enough."""
    remedy = "Use more or shorter epochs, fewer channels, or .spec.multitaper(bandwidth)"
    if n_averaged <= n_channels:
        raise ValueError(
            f"The cross-spectrum of {n_channels} channels needs more than {n_channels} windows, and there are "
            f"{n_averaged:g}. {remedy}."
        )
    if n_averaged < 2 * n_channels + 4:
        warn(
            f"With {n_averaged:g} windows for {n_channels} channels, independent noise will look {look}. {remedy}."
        )


def from_cross_spectrum(
    csd: xr.DataArray,
    selection: tuple[Labels, Labels, PairList],
    finish: Callable[[Pairs, Sums], Array],
    added: dict[str, int],
    description: tuple[str, str, str],
    dtype: DTypeLike,
) -> xr.DataArray:
    """Normalise a cross-spectrum with ``finish``, which adds the dims ``added`` after the pairs."""
    if stored_count(csd) == 1:
        other = "with over='time'" if "time" in csd.dims else "of .spec.multitaper(bandwidth)"
        refuse_single_window("Coherence", f"Take csd() over at least two epochs, or {other}")
    csd = csd.expand_dims(
        [end for end in ("source", "target") if csd[end].ndim == 0 and "pair" not in csd.dims]
    )
    stored_dims = list(dict.fromkeys([*csd["source"].dims, *csd["target"].dims]))
    ends = [
        end.transpose(*stored_dims).values.ravel().tolist()
        for end in xr.broadcast(csd["source"], csd["target"])
    ]
    position = {pair: index for index, pair in enumerate(zip(*ends, strict=True))}
    labels = np.array(list(dict.fromkeys(ends[0] + ends[1])))

    source, target, pairs = selection
    if pairs is not None:
        listed = resolve_pairs(labels, source, target, pairs)
        wanted = list(zip(labels[listed.sources].tolist(), labels[listed.targets].tolist(), strict=True))
    else:
        keep = [
            ends[side] if names is None else labels[positions(labels, names, role)].tolist()
            for side, (role, names) in enumerate((("source", source), ("target", target)))
        ]
        rows, columns = (list(dict.fromkeys(names)) for names in keep)
        wanted = [(x, y) for x in rows for y in columns]
        if "pair" in stored_dims:
            wanted = [pair for pair in position if pair[0] in rows and pair[1] in columns]
    used = list(dict.fromkeys(label for pair in wanted for label in pair))
    for x, y in [*wanted, *((label, label) for label in used)]:
        if (x, y) not in position:
            raise ValueError(
                f"The cross-spectrum lacks the entry ({x!r}, {y!r}); coherence needs each pair and each of "
                "its channels' own power. Compute csd() for all pairs of the channels, and narrow them here."
            )

    index = np.array([position[pair] for pair in wanted])
    number = {label: place for place, label in enumerate(used)}
    numbers = np.array([(number[x], number[y]) for x, y in wanted])
    flat = Pairs(numbers[:, 0], numbers[:, 1], is_grid=False)
    kernel = partial(_normalise, partial(finish, flat), index, np.array([position[c, c] for c in used]))
    data, others = last_axes(csd, *stored_dims)
    values = map_rows(kernel, data, (len(wanted), *added.values()), dtype, len(stored_dims), description[0])

    places = np.unravel_index(index, [csd.sizes[dim] for dim in stored_dims])
    if pairs is None and len(stored_dims) == 2:
        dims: Sequence[str] = ("source", "target")
        values = values.reshape((*values.shape[: len(others)], len(rows), len(columns), *added.values()))
        like = csd.isel(
            source=positions(labels_of(csd, "source"), rows, "source"),
            target=positions(labels_of(csd, "target"), columns, "target"),
        )
    else:
        dims = ("pair",)
        like = csd.isel({dim: xr.Variable("pair", at) for dim, at in zip(stored_dims, places, strict=True)})
    return labelled(values, [*others, *dims, *added], like, description)


def _normalise(finish: Callable[[Sums], Array], cross: Array, own: Array, rows: Array) -> Array:
    rows = np.asarray(rows.reshape(len(rows), -1), complex)
    return finish((rows[:, cross], rows[:, own].real, 0.0))


def refuse_options_on_csd(csd: xr.DataArray, over: Over) -> None:
    """Refuse what cannot act on, or be had from, a stored cross-spectrum."""
    if over != "epoch":
        raise ValueError(
            "A cross-spectrum is already averaged, so over= cannot act on it. Give over= to csd()."
        )
    if own_attr(csd, "phase_only") or measure_name(csd) == "coherency":
        raise ValueError(
            "This measure needs each channel's power. Pass csd() without phase_only=, or the signals."
        )


def on_channels(csd: xr.DataArray) -> xr.DataArray:
    """Return a square cross-spectrum with ``channel`` and its coordinates in place of ``source``."""
    if not {"source", "target"} <= set(csd.dims) or not np.array_equal(
        labels_of(csd, "source"), labels_of(csd, "target")
    ):
        raise ValueError(
            "This measure needs the cross-spectrum of all pairs of its channels, with the same ones as source and as "
            "target. Compute csd() without source=, target= and pairs=."
        )
    csd = csd.drop_vars([name for name, coord in csd.coords.items() if "target" in coord.dims])
    names = {
        name: str(name).removeprefix("source_")
        for name, coord in csd.coords.items()
        if "source" in coord.dims
    }
    return csd.rename(names | {"source": "channel"})


@dataclass(frozen=True)
class Matrices:
    """The mean products ``(*others, freq, channel, channel)`` of the channels that have a say."""

    values: AnyArray
    others: list[Hashable]
    #: Its coefficients give the labels, with all channels; ``used`` are the positions of those in the matrices.
    origin: Coefficients
    used: Array
    n_averaged: float

    @classmethod
    def of(cls, da: xr.DataArray, over: Over, label: str) -> "Matrices":
        """Return the matrices of signals, coefficients or a cross-spectrum."""
        if is_cross_spectrum(da):
            refuse_options_on_csd(da, over)
            frequencies(da := on_channels(da))
            used = np.flatnonzero(deciding_channels(da))
            values, others = last_axes(da.isel(channel=used, target=used), "freq", "channel", "target")
            return cls(
                np.nan_to_num(values), others, Coefficients(da.isel(target=0), []), used, stored_count(da)
            )
        checks.require_dims(
            da, "channel", remedy="This measure needs several channels. Select them with a list."
        )
        used = np.flatnonzero(deciding_channels(da))
        coefficients = coefficients_of(da, over, by_freq=True, on_demand=True)
        frequencies(coefficients.da)
        tile = joint_tile([used], itemgetter(0), (len(used), len(used)))
        values, batch = coefficients.run([tile], ["channel"], complex, label)
        values = np.moveaxis(values, batch.index("freq"), -3)
        return cls(
            values, [dim for dim in batch if dim != "freq"], coefficients, used, coefficients.n_averaged
        )


@dataclass(frozen=True)
class JointModel:
    """The matrices of all good channels, and the pairs to report of a measure that needs them all."""

    matrices: Matrices
    chosen: Pairs
    allowed: Array

    @classmethod
    def of(
        cls, da: xr.DataArray, over: Over, selection: tuple[Labels, Labels, PairList], label: str
    ) -> "JointModel":
        """Return that of signals, coefficients or a cross-spectrum."""
        if not is_pairwise(da):
            select_pairs(da, *selection)
        matrices = Matrices.of(da, over, label)
        like = matrices.origin.da
        joint = cls(matrices, resolve_pairs(labels_of(like), *selection), joint_channels(like))
        if len(matrices.used) < 2:
            raise ValueError(
                "A joint model needs at least two good channels. Check the selection before this stage."
            )
        return joint

    def label(self, values: AnyArray, description: tuple[str, str, str]) -> xr.DataArray:
        """Return the chosen pairs of ``(..., option, channel, channel, freq)``."""
        sources, targets = self.chosen.flat()
        origin, others = self.matrices.origin, self.matrices.others
        size = len(self.matrices.used)
        place = np.maximum(np.cumsum(self.allowed) - 1, 0)
        flat = values.reshape((*values.shape[:-3], size**2, values.shape[-1]))
        flat = flat[..., size * place[sources] + place[targets], :]
        flat = flat * np.where(self.allowed[sources] & self.allowed[targets], 1, np.nan)[:, None]
        dims = [*others, OPTION, *self.chosen.dims, "freq"]
        coords = self.chosen.coords(origin.da)
        return origin.label(self.chosen.unflatten(flat, len(others) + 1), dims, description, coords)
