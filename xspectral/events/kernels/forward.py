"""Running a fitted time-varying model forward, with resampled residuals."""

import numpy as np

from ...core.engine.jit import kernel
from ...core.seeds import generator
from ...core.types import Array
from ...core.warning import warn
from .moments import Moments
from .var import joint_model, usable_channels


def _whole_epochs(lagged: Array, allowed: Array) -> Array:
    """Return the epochs without NaN, in those channels that have any such. A draw runs through whole epochs."""
    whole = np.isfinite(lagged.sum(axis=(2, 3), dtype=float)) & allowed
    epochs = np.flatnonzero(whole[:, whole.any(axis=0)].all(axis=1) & whole.any())
    if len(epochs) < len(lagged):
        warn(
            f"The draws have {len(epochs)} of {len(lagged)} epochs; the others hold NaN, and are absent from them too."
        )
    return epochs


def simulated_draws(
    step: int, seed: int, allowed: Array, draws: Array, block: Array, streams: Array
) -> Array:
    """Return samples ``(draw, ..., epoch, channel, history + time)`` from ``(..., epoch, channel, time, lag)``."""
    n_channels, n_times, n_lags = block.shape[-3:]
    n_history, model = (n_lags - 1) * step, Moments.joint(allowed, n_lags)
    out = np.full((len(draws), *block.shape[:-2], n_history + n_times), np.nan)
    for entry in np.ndindex(block.shape[:-4]):
        epochs = _whole_epochs(block[entry], allowed)
        n_epochs = len(epochs)
        if n_epochs == 0:
            continue
        lagged = np.asarray(block[entry] if n_epochs == block.shape[-4] else block[entry][epochs], float)
        lagged = lagged.transpose(2, 0, 1, 3)
        moments = np.concatenate(
            [model.finish(model.sums(lagged[t : t + 64]))[:, 0] for t in range(0, n_times, 64)]
        )
        used = usable_channels(moments, allowed)
        coefficients = joint_model(moments, used, n_lags)[0]
        coefficients = np.ascontiguousarray(coefficients[:, used[:, None], used])
        lagged = lagged if len(used) == n_channels else lagged[:, :, used]
        innovations = np.empty((n_times, n_epochs, len(used)))
        _innovations(lagged, coefficients, innovations)
        history = np.zeros((n_history, len(used), n_epochs))
        for time, lag in np.ndindex(min(step, n_times), n_lags - 1):
            history[n_history + time - (lag + 1) * step] = lagged[time, :, :, lag + 1].T
        samples = np.empty((n_history + n_times, len(used), n_epochs))
        for number, draw in enumerate(draws):
            picks = generator(seed, draw, int(np.asarray(streams)[entry])).integers(
                n_epochs, size=(n_times + 1, n_epochs)
            )
            samples[:n_history] = history[:, :, picks[-1]]
            _run(coefficients, innovations, picks, step, samples)
            out[(number, *entry)][epochs[:, None], used] = samples.T
    return out


@kernel("f8[:,:,:,:]", "f8[:,:,:,::1]", "out f8[:,:,::1]")
def _innovations(lagged: Array, coefficients: Array, out: Array) -> None:
    """Write the residuals plus the intercept, ``(time, epoch, channel)``."""
    n_times, n_epochs, n_channels, n_lags = lagged.shape
    for epoch in range(n_epochs):
        for time in range(n_times):
            for target in range(n_channels):
                value = lagged[time, epoch, target, 0]
                for source in range(n_channels):
                    for lag in range(1, n_lags):
                        value -= (
                            coefficients[time, target, source, lag - 1] * lagged[time, epoch, source, lag]
                        )
                out[time, epoch, target] = value


@kernel("f8[:,:,:,::1]", "f8[:,:,::1]", "i8[:,::1]", "i8", "out f8[:,:,::1]")
def _run(coefficients: Array, innovations: Array, picks: Array, step: int, samples: Array) -> None:
    n_times, n_channels, _, order = coefficients.shape
    for time in range(n_times):
        now = time + order * step
        for target in range(n_channels):
            present = samples[now, target]
            for epoch in range(len(present)):
                present[epoch] = innovations[time, picks[time, epoch], target]
            for source in range(n_channels):
                for lag in range(order):
                    weight, past = (
                        coefficients[time, target, source, lag],
                        samples[now - (lag + 1) * step, source],
                    )
                    for epoch in range(len(present)):
                        present[epoch] += weight * past[epoch]


@kernel("f8[:,:,::1]", "out f8[:,:,::1]")
def run_stationary(coefficients: Array, samples: Array) -> None:
    """Turn ``(epoch, time, channel)``, a history and then innovations, into the process ``(target, source, lag)``."""
    size, _, order = coefficients.shape
    for epoch in range(len(samples)):
        for time in range(order, samples.shape[1]):
            for target in range(size):
                for source in range(size):
                    for lag in range(order):
                        past = samples[epoch, time - 1 - lag, source]
                        samples[epoch, time, target] += coefficients[target, source, lag] * past
