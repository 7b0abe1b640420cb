"""What the methods of `fit` need to know of a signal, for each fit and lazily where the signal is lazy."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from ..core import checks
from ..core.engine.blocks import map_rows
from ..core.engine.tiles import Tile
from ..core.epochs import averaged_dims
from ..core.metadata import last_axes
from ..core.reduction import reduce_epochs
from ..core.types import AnyArray, Array
from .kernels.counts import EPOCH_MOMENTS, epoch_moments
from .kernels.likelihood import fitted_bins
from .kernels.problem import Design
from .kernels.summaries import valid_samples
from .kernels.whittle import finish_periodogram, periodogram_record, periodogram_sums
from .measures import mean_summary


def _pack(rows: Array, of_counts: bool) -> Array:
    return np.packbits(valid_samples(np.asarray(rows, float), of_counts), axis=1)


def _epochs(da: xr.DataArray, others: list[Hashable], over: str | None) -> AnyArray:
    """Return ``(*others, epoch, time)``, with one epoch where none are pooled."""
    pooled = averaged_dims(da, over)
    data = last_axes(da, *others, *pooled, "time")[0]
    return data if pooled else data[..., None, :]


def moments(da: xr.DataArray, others: list[Hashable], over: str | None, of_counts: bool = False) -> AnyArray:
    """Return the `EPOCH_MOMENTS` ``(*others, epoch)``."""
    return map_rows(
        partial(epoch_moments, of_counts=of_counts),
        _epochs(da, others, over),
        (),
        EPOCH_MOMENTS,
        label="moments",
    )


def packed_masks(da: xr.DataArray, others: list[Hashable], over: str | None, of_counts: bool) -> AnyArray:
    """Return which samples are present, as bits ``(*others, epoch, byte)``."""
    pack, n_bytes = partial(_pack, of_counts=of_counts), -(-da.sizes["time"] // 8)
    return map_rows(pack, _epochs(da, others, over), (n_bytes,), np.uint8, label="mask")


def for_simulation(
    da: xr.DataArray, design: Design, over: str | None
) -> tuple[list[AnyArray], list[Hashable]]:
    """Return the ACF, the summary, the masks and the moments, and the dims along which the fits lie."""
    acfs, others = mean_summary(da, "pairs", design.n_samples, design.rate, over)
    n_bins = design.n_samples // 2 + 1
    summaries = acfs if design.summary == "acf" else mean_summary(da, "psd", n_bins, design.rate, over)[0]
    by_epoch = [make(da, others, over, bool(design.model.counts)) for make in (packed_masks, moments)]
    return [acfs, summaries, *by_epoch], others


def for_likelihood(
    da: xr.DataArray, design: Design, over: str | None
) -> tuple[list[AnyArray], list[Hashable]]:
    """Return the periodogram, the moments and, for the exact likelihood, the epochs; and the dims of the fits."""
    checks.require_real(da)
    record = periodogram_record(design.n_samples)
    sums = partial(periodogram_sums, fitted_bins(design))
    tile = Tile(sums, finish_periodogram, (1,), record.itemsize, absent="own")
    found, others = reduce_epochs(
        da, [tile], averaged_dims(da, over), ["time"], record, "periodogram", quiet=True
    )
    return [found, moments(da, others, over), *[_epochs(da, others, over)] * (design.span is None)], others
