"""Surrogate and bootstrap draws of a signal, made lazily."""

import math
from collections.abc import Callable, Collection, Hashable
from functools import partial

import dask.array as dsa
import numpy as np
import xarray as xr

from ...core import checks
from ...core.blocks import empty_like_meta, is_lazy, limit_chunks
from ...core.deferred import scipy
from ...core.epochs import onset_gaps
from ...core.kinds import is_complex, is_fourier
from ...core.metadata import labelled, last_axes, same_quantity, stage
from ...core.parallel import run_task
from ...core.seeds import resolve_seed, uniform_at
from ...core.time_axis import time_axis
from ...core.types import Array
from ...core.warning import warn
from ..coefficients import as_epochs
from ..transforms.common import signal_axis

_DRAW_BYTES = 2**24
_WITHIN_CHANNEL = {"time", "freq", "taper", "lag"}
#: Maps a block ``(..., n)`` and a random number for each of its entries to one draw.
Resampler = Callable[[Array, Callable[[int], Array]], Array]


def _random_phases(block: Array, uniform: Callable[[int], Array]) -> Array:
    size = block.shape[-1]
    spectrum = scipy.fft.rfft(block - block[..., :1])  # A flat row stays exactly flat.
    inner = slice(1, (size + 1) // 2)
    spectrum[..., inner] *= np.exp(2j * np.pi * uniform(inner.stop - 1))
    return scipy.fft.irfft(spectrum, size) + block[..., :1]


def _random_shift(block: Array, uniform: Callable[[int], Array]) -> Array:
    size = block.shape[-1]
    return np.take_along_axis(block, (np.arange(size) + (uniform(1) * size).astype(int)) % size, axis=-1)


def _random_order(block: Array, uniform: Callable[[int], Array]) -> Array:
    return _take_epochs(block, np.argsort(uniform(block.shape[-1])))


def _with_replacement(block: Array, uniform: Callable[[int], Array]) -> Array:
    return _take_epochs(block, (uniform(block.shape[-1]) * block.shape[-1]).astype(int))


def _take_epochs(block: Array, index: Array) -> Array:
    # Indexing with the epochs first copies whole rows, and leaves them in their usual layout.
    rows = np.moveaxis(block, -1, 0)
    n_own = sum(size > 1 for size in index.shape[:-1])
    if n_own == 0:
        return np.moveaxis(rows[index.ravel()], 0, -1)
    out = np.empty_like(rows)
    for position in np.ndindex(index.shape[:-1]):
        own = tuple(at if size > 1 else slice(None) for at, size in zip(position, index.shape, strict=False))
        out[(slice(None), *own)] = rows[(index[position], *own)]
    return np.moveaxis(out, 0, -1)


def _draw_block(
    resampler: Resampler, seed: int, n_streams: int, draws: Array, block: Array, streams: Array
) -> Array:
    def uniform(draw: int, size: int) -> Array:
        return uniform_at(seed, (draw * n_streams + streams) * size + np.arange(size))

    block = block.astype(np.result_type(block, float), copy=False)
    return np.stack([resampler(block, partial(uniform, int(draw))) for draw in draws])


def _draws(
    da: xr.DataArray, n: int, resampler: Resampler, along: str, shared: Collection[Hashable], seed: int | None
) -> xr.DataArray:
    """Resample along one dim, with the same random numbers along the ``shared`` dims."""
    n, seed = checks.count("n", n), resolve_seed(seed)
    checks.refuse_dims(da, "draw")
    if da.sizes[along] < 2:
        raise ValueError(
            f"Resampling needs at least two entries of {along!r}. Cut shorter epochs with segment()."
        )
    _warn_of_overlap(da)
    data, others = last_axes(da, along)
    if not is_lazy(data):
        data = dsa.from_array(data, chunks=-1, name=False)
    data = limit_chunks(data, len(others), 4 * _DRAW_BYTES // (8 * da.sizes[along])).rechunk(
        {len(others): -1}
    )

    # Streams are numbered in the order of the dims' names, so transposing the input changes no draw.
    own = sorted(set(others) - set(shared), key=str)
    n_streams = math.prod(da.sizes[dim] for dim in own)
    numbers = xr.Variable(own, np.arange(n_streams).reshape([da.sizes[dim] for dim in own]))
    streams = numbers.set_dims([*others, along]).values
    chunks = [sizes if dim in own else (1,) for dim, sizes in zip(others, data.chunks, strict=False)]
    per_block = max(1, min(_DRAW_BYTES // (8 * math.prod(data.chunksize)), -(-n // 4)))
    axes = tuple(range(1, data.ndim + 1))
    values = dsa.blockwise(
        partial(run_task, _draw_block, resampler, seed, n_streams),
        (0, *axes),
        *(dsa.arange(n, chunks=per_block), (0,)),
        *(data, axes),
        *(dsa.from_array(streams, chunks=(*chunks, (1,))), axes),
        meta=empty_like_meta(data.ndim + 1, np.result_type(da.dtype, float)),
        token="draws",
    )
    stale = [
        name
        for name, coord in da.coords.items()
        if along == "epoch" and name != along and along in coord.dims
    ]
    return labelled(
        values,
        ["draw", *others, along],
        da,
        same_quantity(da),
        {"draw": np.arange(n)},
        drop=stale,
        attrs={"seed": seed} | ({"epochs_resampled": 1} if along == "epoch" else {}),
        order=da.dims,
    )


def _warn_of_overlap(da: xr.DataArray) -> None:
    if "time" in da.dims and da.sizes["time"] > 1:
        length = da.sizes["time"] / time_axis(da).rate
    elif is_fourier(da) and da["n_fft"].ndim == 0:
        length = da["n_fft"].item() / da["sampling_rate"].item()
    else:
        return
    # Under a Hann window, half an overlap leaves neighbours all but independent.
    if (gaps := onset_gaps(da)).size and np.median(gaps) < 0.45 * length:
        warn(
            "These epochs overlap by more than half, but the draws take them as independent, so p-values will be "
            "too small and intervals too narrow. Use overlap=0, or make surrogates before segment()."
        )


def _in_epochs(da: xr.DataArray) -> xr.DataArray:
    if is_complex(da):
        checks.require_dims(da, "epoch", remedy="Cut epochs with .spec.segment() before the transform.")
        return da
    signal_axis(da)
    return as_epochs(da)


@stage
def surrogates(
    da: xr.DataArray, /, n: int, method: str = "phase", *, seed: int | None = None
) -> xr.DataArray:
    """Return draws of a signal under a null hypothesis, on a lazy ``draw`` dim that measures carry through.

    Parameters
    ----------
    da : xarray.DataArray
        A signal; for ``"shuffle"`` also coefficients in epochs.
    n : int
        The number of draws. The smallest p-value will be ``1 / (n + 1)``.
    method : {"phase", "shuffle", "shift"}
        ``"phase"`` randomises the Fourier phases: it keeps each spectrum and breaks all coupling, within
        channels too. ``"shuffle"`` reorders each channel's epochs: it keeps stimulus-locked structure and
        coupling within a channel. ``"shift"`` rotates each channel in time: it keeps coupling within a
        channel, and breaks the locking to a stimulus.
    seed : int, optional
        The same seed gives the same draws under any chunks. The one used is kept in ``attrs``.

    Returns
    -------
    xarray.DataArray
        Lazy, with ``draw`` first.

    Examples
    --------
    >>> signal = xs.simulate.delayed_pair(seed=0)
    >>> null = signal.spec.surrogates(99, "shuffle", seed=0).spec.coherence()
    >>> p = signal.spec.coherence().spec.pvalue(null)
    >>> float(p.sel(source="x", target="y", freq=10))
    0.01
    """
    if checks.one_of("method", method, ("phase", "shuffle", "shift")) == "shuffle":
        return _draws(_in_epochs(da), n, _random_order, "epoch", _WITHIN_CHANNEL, seed)
    signal_axis(da)
    return _draws(da, n, _random_phases if method == "phase" else _random_shift, "time", set(), seed)


@stage
def bootstrap(da: xr.DataArray, /, n: int, *, seed: int | None = None) -> xr.DataArray:
    """Return draws of the epochs with replacement, on a lazy ``draw`` dim that measures carry through.

    Parameters
    ----------
    da : xarray.DataArray
        Signals or coefficients. All channels of an epoch stay together.
    n : int
        The number of draws.
    seed : int, optional
        As in `surrogates`.

    Returns
    -------
    xarray.DataArray
        Lazy, with ``draw`` first. ``measure.compute().quantile([0.025, 0.975], "draw")`` is then a 95%
        interval. It shows the spread of an estimate, and is no test against zero.
    """
    return _draws(
        _in_epochs(da),
        n,
        _with_replacement,
        "epoch",
        {*_WITHIN_CHANNEL, "channel", "source", "target", "pair"},
        seed,
    )
