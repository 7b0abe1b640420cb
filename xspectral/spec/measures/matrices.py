"""Whole cross-spectral matrices for the measures that take many channels together."""

from collections.abc import Hashable
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import xarray as xr

from ...core import checks
from ...core.kinds import is_cross_spectrum
from ...core.marks import deciding_channels
from ...core.metadata import last_axes
from ...core.pairs import labels_of
from ...core.types import AnyArray, Array, Over
from ..coefficients import Coefficients, coefficients_of, frequencies
from ..kernels.joint import joint_tile
from .stored_csd import stored_count


def refuse_options_on_csd(csd: xr.DataArray, over: Over) -> None:
    """Refuse what cannot act on, or be had from, a stored cross-spectrum."""
    if over != "epoch":
        raise ValueError(
            "A cross-spectrum is already averaged, so over= cannot act on it. Give over= to csd()."
        )
    if csd.attrs.get("phase_only") or csd.name == "coherency":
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
        coefficients = coefficients_of(da, over, by_freq=True, n_partners=len(used))
        frequencies(coefficients.da)
        tile = joint_tile([used], itemgetter(0), (len(used), len(used)))
        values, batch = coefficients.run([tile], ["channel"], complex, label)
        values = np.moveaxis(values, batch.index("freq"), -3)
        return cls(
            values, [dim for dim in batch if dim != "freq"], coefficients, used, coefficients.n_averaged
        )
