"""Vector autoregression from moments.

Moments are ``(time, 2 + d, d)``, as `moments.Moments` gives them for one group of channels.
"""

from typing import NamedTuple

import numpy as np

from ...core.engine.jit import kernel
from ...core.types import Array
from ...core.warning import warn

#: What a regression leaves below this share of the variances that went into it is rounding.
_SINGULAR = 1e-12
#: Samples that were rounded to 1/300 of their SD leave this share in a direction that has nothing.
_COLLINEAR = 1e-6
_SINGULAR_MODEL = (
    "The model is singular, and so NaN, for some channels or times: a channel is flat, or follows from the others or "
    "from its own past. Drop a flat or repeated channel, or any one after an average reference, and fit data that are "
    "not narrowly filtered."
)


def usable_channels(moments: Array, allowed: Array) -> Array:
    """Return the channels that a joint model takes in: those allowed, not flat, and present whenever any is."""
    variances = np.einsum("tii->ti", moments[:, 1:-1]).reshape(len(moments), len(allowed), -1)
    missing = ~np.isfinite(variances).all(axis=2)
    own_gap = (missing & ~missing.all(axis=1, keepdims=True)).any(axis=0)
    usable = ~own_gap & (variances > 0).any(axis=(0, 2))
    if usable.any() and (allowed & ~usable).any():
        warn(
            f"The channels at positions {np.flatnonzero(allowed & ~usable).tolist()} are flat, or at some time NaN in "
            "every epoch, and were left out of the joint model, so links through them look direct. Drop them, or "
            "select other times."
        )
    used = np.flatnonzero(usable)
    whole = moments[~missing[:, used].any(axis=1)]
    if len(whole) and are_collinear(whole.mean(axis=0, keepdims=True), used, variances.shape[2])[0]:
        warn(_SINGULAR_MODEL)
        return used[:0]
    return used


def are_collinear(moments: Array, channels: Array, n_lags: int) -> Array:
    """Return at which times one of some channels follows from the others' present, but for the rounding of a file."""
    now = channels * n_lags
    covariance = np.nan_to_num(moments[:, 1 + now[:, None], now])
    scale = np.sqrt(np.einsum("tii->ti", covariance))
    is_known = (scale > 0).all(axis=1) & (moments[:, -1, 0] > 2 * len(channels))
    if len(channels) < 2:
        return np.zeros(len(moments), bool)
    correlation = covariance / np.where(is_known[:, None, None], scale[:, None] * scale[..., None], 1)
    smallest = (
        1 - np.abs(correlation[:, 0, 1]) if len(channels) == 2 else np.linalg.eigvalsh(correlation)[:, 0]
    )
    return is_known & (smallest < _COLLINEAR)


def warn_if_singular(fit: "Regression", moments: Array) -> None:
    """Warn of fits that are NaN although they have samples; too few of those are told of where they are counted."""
    has_samples = moments[:, -1, 0] > fit.coefficients.shape[3] + 1
    if (np.isnan(np.einsum("tmii->tmi", fit.noise)).any(axis=(1, 2)) & has_samples).any():
        warn(_SINGULAR_MODEL)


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


def joint_model(moments: Array, used: Array, n_lags: int) -> tuple[Array, Array, Array]:
    """Return coefficients ``(time, target, source, lag)``, intercepts and noise covariances of a joint model."""
    n_times, n_channels = len(moments), moments.shape[2] // n_lags
    coefficients = np.full((n_times, n_channels, n_channels, n_lags - 1), np.nan)
    intercept, noise = (
        np.full((n_times, n_channels), np.nan),
        np.full((n_times, n_channels, n_channels), np.nan),
    )
    if len(used):
        past = past_of(used, n_lags)
        fit = regress(moments, past[None], used[None] * n_lags)
        warn_if_singular(fit, moments)
        slopes = fit.coefficients[:, 0]
        coefficients[:, used[:, None], used] = slopes.reshape(n_times, len(used), len(used), -1)
        intercept[:, used] = moments[:, 0, used * n_lags] - np.einsum(
            "trk,tk->tr", slopes, moments[:, 0, past]
        )
        noise[:, used[:, None], used] = fit.noise[:, 0]
    return coefficients, intercept, noise


def packed_model(n_lags: int, allowed: Array, rows: Array) -> Array:
    """Return ``(row, time, target, source, lag)``: the coefficients, then the noise, then the intercept."""
    packed = []
    for moments in rows[:, :, 0]:
        coefficients, intercept, noise = joint_model(moments, usable_channels(moments, allowed), n_lags)
        extra = np.stack([noise, np.broadcast_to(intercept[..., None], noise.shape)], axis=-1)
        packed.append(np.concatenate([coefficients, extra], axis=-1))
    return np.stack(packed)


def information_criteria(n_lags: int, penalty: str, allowed: Array | None, rows: Array) -> Array:
    """Return the BIC ``(row, group, order)`` of pairs, or with ``allowed`` of the joint model."""
    out = np.full((len(rows), rows.shape[2], n_lags - 1), np.nan)
    for row, group in np.ndindex(out.shape[:2]):
        moments = rows[row, :, group]
        used = np.arange(2) if allowed is None else usable_channels(moments, allowed)
        if len(used) == 0:
            continue
        fits = [
            regress(moments, past_of(used, n_lags, order)[None], used[None] * n_lags)
            for order in range(1, n_lags)
        ]
        costs = np.array(
            [_costs(fit, order, moments[:, -1, 0], penalty) for order, fit in enumerate(fits, 1)]
        )
        # Orders are compared on the times that all have. One that lacks most times is left out instead.
        n_times = np.isfinite(costs).sum(axis=1)
        is_scored = n_times > n_times.max() / 2
        shared = np.isfinite(costs[is_scored]).all(axis=0)
        if shared.any():
            out[row, group, is_scored] = costs[is_scored][:, shared].sum(axis=1)
        if allowed is not None and not is_scored[-1]:
            warn_if_singular(fits[-1], moments)
    return out


def _costs(fit: Regression, order: int, counts: Array, penalty: str) -> Array:
    """Return what each time adds to the criterion."""
    noise = fit.noise[:, 0]
    n = noise.shape[1]
    as_moments = np.concatenate([noise[:, :1], noise], axis=1)
    noise_log_det = regress(as_moments, np.arange(n)[None], np.empty((1, 0), np.int64)).log_det
    costs = counts * (noise_log_det[:, 0] + n * np.log(2 * np.pi * np.e)) / 2
    costs += order * n**2 * np.log(counts.sum() if penalty == "samples" else counts) / 2
    if penalty == "hessian":
        costs += n * (fit.log_det[:, 0] - order * np.log(np.einsum("tii->ti", noise)).sum(axis=1)) / 2
    return costs


def companion(coefficients: Array) -> Array:
    """Return the matrices that step the stacked past of models ``(..., target, source, lag)`` forward."""
    size, order = coefficients.shape[-2:]
    out = np.tile(np.eye(size * order, k=-size), (*coefficients.shape[:-3], 1, 1))
    out[..., :size, :] = coefficients.mT.reshape(*coefficients.shape[:-2], -1)
    return out


def stability_radius(coefficients: Array) -> Array:
    """Return the factor by which the slowest mode of each model grows per step."""
    return np.abs(np.linalg.eigvals(companion(coefficients))).max(axis=-1)
