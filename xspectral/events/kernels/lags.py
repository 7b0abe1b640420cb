"""A lag axis as a view of the samples, which takes no memory of its own."""

import dask.array as dsa
import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view

from ...core.engine.blocks import is_lazy
from ...core.types import AnyArray, Array


def with_lags(samples: AnyArray, order: int, step: int = 1) -> AnyArray:
    """Return ``(..., time, lag)`` from ``(..., order * step + time)``."""
    size = order * step + 1
    if is_lazy(samples) and samples.size == 0:
        return dsa.empty((*samples.shape[:-1], samples.shape[-1] - size + 1, order + 1), chunks=-1)
    if is_lazy(samples):
        return dsa.lib.stride_tricks.sliding_window_view(samples, size, -1, automatic_rechunk=False)[
            ..., ::-step
        ]
    return sliding_window_view(samples, size, axis=-1)[..., ::-step]


def take_epochs(lagged: Array, chosen: Array) -> Array:
    """Return ``lagged[chosen]`` for ``(epoch, ..., time, lag)``, as a view of samples if it was one."""
    time_stride, lag_stride = lagged.strides[-2:]
    n_times, order = lagged.shape[-2], lagged.shape[-1] - 1
    if order < 1 or time_stride <= 0 or lag_stride >= 0 or lag_stride % time_stride:
        return lagged[chosen]
    step = -lag_stride // time_stride
    shape = (*lagged.shape[:-2], n_times + order * step)
    return with_lags(np.asarray(as_strided(lagged[..., -1], shape, lagged.strides[:-1]))[chosen], order, step)
