"""Vector autoregression from moments.

Moments are ``(time, 1 + d, d)``: the means, then the covariances, of the ``d`` values (channel, lag).
"""

from typing import NamedTuple

import numpy as np

from ...core.jit import kernel
from ...core.reduction import Sums, Tile
from ...core.types import Array
from ...core.warning import warn

#: What a regression leaves below this share of the variances that went into it is rounding.
_SINGULAR = 1e-12
#: Up to so many values per sample, a loop along time beats a matrix product per time.
_SMALL_MODEL = 20


def moments_tile(size: int) -> Tile:
    """Return the measure that gives the moments of ``size`` values."""
    return Tile(centred_sums, finish_moments, (size + 1, size), 8 * size * (size + 1), _merge)


def centred_sums(block: Array) -> Sums:
    """Return the count, the means and the centred products of ``(batch, sample, channel, lag)``."""
    block = np.asarray(block, float)
    if block.shape[2] * block.shape[3] <= _SMALL_MODEL and len(block) >= 8:
        return np.array(block.shape[1], float), *_small_moments(block)
    centred = np.empty((*block.shape[:2], block.shape[2] * block.shape[3]))
    means = _centre(block, centred)
    return np.array(block.shape[1], float), means, centred.mT @ centred


@kernel("f8[:,:,:,:]", "out f8[:,:,::1]")
def _centre(block: Array, out: Array) -> Array:
    n_batch, n_samples, n_channels, n_lags = block.shape
    means = np.empty((n_batch, n_channels * n_lags))
    for batch in range(n_batch):
        for channel in range(n_channels):
            for lag in range(n_lags):
                # Summing steps from the first sample keeps a flat channel's variance exactly zero.
                column, first, total = channel * n_lags + lag, block[batch, 0, channel, lag], 0.0
                for sample in range(n_samples):
                    value = block[batch, sample, channel, lag]
                    out[batch, sample, column] = value
                    total += value - first
                means[batch, column] = first + total / n_samples
        for sample in range(n_samples):
            for column in range(n_channels * n_lags):
                out[batch, sample, column] -= means[batch, column]
    return means


@kernel("f8[:,:,:,:]")
def _small_moments(block: Array) -> tuple[Array, Array]:
    n_batch, n_samples, n_channels, n_lags = block.shape
    size = n_channels * n_lags
    # Steps from the first sample are small, so their raw products do not cancel.
    first, steps = np.empty((size, n_batch)), np.empty((4, size, n_batch))
    totals, products = np.zeros((size, n_batch)), np.zeros((size, size, n_batch))
    for i in range(size):
        for batch in range(n_batch):
            first[i, batch] = block[batch, 0, i // n_lags, i % n_lags]
    for start in range(0, n_samples, 4):
        for slot in range(4):
            sample = start + slot if start + slot < n_samples else 0
            for channel in range(n_channels):
                for lag in range(n_lags):
                    i, values = channel * n_lags + lag, block[:, sample, channel, lag]
                    for batch in range(n_batch):
                        steps[slot, i, batch] = values[batch] - first[i, batch]
        a, b, c, d = steps[0], steps[1], steps[2], steps[3]
        for i in range(size):
            for t in range(n_batch):
                totals[i, t] += a[i, t] + b[i, t] + c[i, t] + d[i, t]
            for j in range(i + 1):
                for t in range(n_batch):
                    products[i, j, t] += (
                        a[i, t] * a[j, t] + b[i, t] * b[j, t] + c[i, t] * c[j, t] + d[i, t] * d[j, t]
                    )
    means, centred = np.empty((n_batch, size)), np.empty((n_batch, size, size))
    for t in range(n_batch):
        for i in range(size):
            means[t, i] = first[i, t] + totals[i, t] / n_samples
            for j in range(i + 1):
                centred[t, i, j] = centred[t, j, i] = (
                    products[i, j, t] - totals[i, t] * totals[j, t] / n_samples
                )
    return means, centred


def _merge(left: Sums, right: Sums) -> Sums:
    # Raw sums of squares would cancel where the offset is large, as in ADC counts.
    count, step = left[0] + right[0], right[1] - left[1]
    between = step[:, :, None] * step[:, None] * (left[0] * right[0] / count)
    return count, left[1] + step * (right[0] / count), left[2] + right[2] + between


def finish_moments(sums: Sums, n_samples: int) -> Array:
    """Return the moments ``(batch, 1 + d, d)``."""
    return np.concatenate([sums[1][:, None], sums[2] / n_samples], axis=1)


def usable_channels(moments: Array, n_lags: int) -> Array:
    """Return the channels that a joint model takes in: those neither flat nor with NaN of their own."""
    variances = np.einsum("tii->ti", moments[:, 1:]).reshape(len(moments), -1, n_lags)
    missing = ~np.isfinite(variances).all(axis=2)
    own_gap = (missing & ~missing.all(axis=1, keepdims=True)).any(axis=0)
    usable = ~own_gap & (variances > 0).any(axis=(0, 2))
    if usable.any() and not usable.all():
        warn(
            f"The channels at positions {np.flatnonzero(~usable).tolist()} are flat or hold NaN, and were left out of "
            "the joint model, so links through them look direct. Drop epochs with NaN by .events.reject()."
        )
    return np.flatnonzero(usable)


def past_of(channels: Array, n_lags: int, order: int | None = None) -> Array:
    """Return the positions ``(..., channel * lag)`` of the past of ``(..., channel)``."""
    lags = np.arange(1, n_lags if order is None else order + 1)
    return (channels[..., None] * n_lags + lags).reshape(*channels.shape[:-1], channels.shape[-1] * len(lags))


class Regression(NamedTuple):
    """Least-squares fits on ``(time, model)``; NaN where singular."""

    coefficients: Array
    noise: Array
    log_det: Array


def regress(moments: Array, predictors: Array, responses: Array) -> Regression:
    """Regress ``responses (model, r)`` on an intercept and ``predictors (model, k)``.

    Gives the coefficients ``(r, k)``, the residual covariance ``(r, r)`` and the predictors' log determinant.
    """
    shape, (r, k) = (len(moments), len(predictors)), (responses.shape[1], predictors.shape[1])
    fit = Regression(np.empty((*shape, r, k)), np.empty((*shape, r, r)), np.empty(shape))
    _regress(moments[:, 1:], predictors, responses, *fit)
    return fit


@kernel("f8[:,:,:]", "i8[:,:]", "i8[:,:]", "out f8[:,:,:,::1]", "out f8[:,:,:,::1]", "out f8[:,::1]")
def _regress(
    covariances: Array, predictors: Array, responses: Array, coefficients: Array, noise: Array, log_det: Array
) -> None:
    k, r = predictors.shape[1], responses.shape[1]
    # Cholesky's factor of the predictors, with the responses as further rows.
    factor, weights, columns = np.zeros((k + r, k)), np.empty(k), np.empty(k + r, np.int64)
    for time in range(len(covariances)):
        covariance = covariances[time]
        for model in range(len(predictors)):
            for i in range(k + r):
                columns[i] = predictors[model, i] if i < k else responses[model, i - k]
            log_det[time, model] = 0
            for i in range(k + r):
                known = min(i, k)
                left = gross = covariance[columns[i], columns[i]]
                for j in range(known):
                    value = covariance[columns[i], columns[j]]
                    for m in range(j):
                        value -= factor[i, m] * factor[j, m]
                    factor[i, j] = weights[j] = value / factor[j, j]
                    left -= factor[i, j] ** 2
                for j in range(known - 1, -1, -1):
                    weights[j] /= factor[j, j]
                    for m in range(j):
                        weights[m] -= weights[j] * factor[j, m]
                    gross += weights[j] ** 2 * covariance[columns[j], columns[j]]
                if not left > _SINGULAR * gross:
                    left = np.nan
                if i < k:
                    factor[i, i] = np.sqrt(left)
                    log_det[time, model] += np.log(left)
                    continue
                for j in range(k):
                    coefficients[time, model, i - k, j] = weights[j]
                noise[time, model, i - k, i - k] = left
                for other in range(k, i):
                    value = covariance[columns[i], columns[other]]
                    for m in range(k):
                        value -= factor[i, m] * factor[other, m]
                    noise[time, model, i - k, other - k] = noise[time, model, other - k, i - k] = value


def joint_model(moments: Array, n_lags: int) -> tuple[Array, Array, Array]:
    """Return coefficients ``(time, target, source, lag)``, intercepts and noise covariances of all channels."""
    n_times, n_channels = len(moments), moments.shape[2] // n_lags
    coefficients = np.full((n_times, n_channels, n_channels, n_lags - 1), np.nan)
    intercept, noise = (
        np.full((n_times, n_channels), np.nan),
        np.full((n_times, n_channels, n_channels), np.nan),
    )
    used = usable_channels(moments, n_lags)
    if len(used):
        past = past_of(used, n_lags)
        fit = regress(moments, past[None], used[None] * n_lags)
        slopes = fit.coefficients[:, 0]
        coefficients[:, used[:, None], used] = slopes.reshape(n_times, len(used), len(used), -1)
        intercept[:, used] = moments[:, 0, used * n_lags] - np.einsum(
            "trk,tk->tr", slopes, moments[:, 0, past]
        )
        noise[:, used[:, None], used] = fit.noise[:, 0]
    return coefficients, intercept, noise


def packed_model(n_lags: int, rows: Array) -> Array:
    """Return ``(row, time, target, source, lag)``: the coefficients, then the noise, then the intercept."""
    packed = []
    for moments in rows:
        coefficients, intercept, noise = joint_model(moments, n_lags)
        extra = np.stack([noise, np.broadcast_to(intercept[..., None], noise.shape)], axis=-1)
        packed.append(np.concatenate([coefficients, extra], axis=-1))
    return np.stack(packed)


def information_criteria(
    n_lags: int, n_samples: int, penalty: str, groups: Array | None, rows: Array
) -> Array:
    """Return the BIC ``(row, group, order)`` of groups of channels, or of all usable ones as one group."""
    out = np.full((len(rows), 1 if groups is None else len(groups), n_lags - 1), np.nan)
    for row, moments in enumerate(rows):
        for slot, used in enumerate([usable_channels(moments, n_lags)] if groups is None else groups):
            for order in range(1, n_lags) if len(used) else ():
                fit = regress(moments, past_of(used, n_lags, order)[None], used[None] * n_lags)
                out[row, slot, order - 1] = _criterion(fit, order, n_samples, penalty)
    return out


def _criterion(fit: Regression, order: int, n_samples: int, penalty: str) -> float:
    noise = fit.noise[:, 0]
    n_times, n = noise.shape[:2]
    as_moments = np.concatenate([noise[:, :1], noise], axis=1)
    noise_log_det = regress(as_moments, np.arange(n)[None], np.empty((1, 0), np.int64)).log_det
    cost = n_samples / 2 * np.sum(noise_log_det + n * np.log(2 * np.pi * np.e))
    cost += n_times * order * n**2 * np.log(n_samples * (n_times if penalty == "samples" else 1)) / 2
    if penalty == "hessian":
        cost += n * (fit.log_det.sum() - order * np.log(np.einsum("tii->ti", noise)).sum()) / 2
    return float(cost)
