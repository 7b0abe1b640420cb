"""A channel rebuilt from its own past and from the others, with residuals from other times."""

import numpy as np

from ...core.deferred import scipy
from ...core.gaps import runs_of
from ...core.seeds import generator
from ...core.types import Array
from ...core.warning import warn

_ROWS = 2**14


def _regression(runs: list[Array], order: int) -> Array | None:
    """Return the weights ``(channel, lag)`` that give the first channel's present; its own at lag 0 is 0."""
    size = len(runs[0]) * (order + 1)
    products, count = np.zeros((size, size)), 0
    for run in runs:
        lagged = np.lib.stride_tricks.sliding_window_view(run, order + 1, axis=1)[..., ::-1]
        for start in range(0, lagged.shape[1], _ROWS):
            rows = lagged[:, start : start + _ROWS].transpose(1, 0, 2).reshape(-1, size)
            products += rows.T @ rows
            count += len(rows)
    if count < 2 * size:
        return None
    scale = np.sqrt(np.diag(products))
    scale[scale == 0] = 1
    products /= scale * scale[:, None]
    weights = np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-12)[0] * scale[0] / scale[1:]
    return np.r_[0, weights].reshape(-1, order + 1)


def rebuilt_draws(
    channels: Array, order: int, joins: Array, seed: int, draws: Array, block: Array, streams: Array
) -> Array:
    """Return ``(draw, ..., channel, time)`` in which the first of ``channels`` follows the others, but drives none."""
    out = np.repeat(np.asarray(block, float)[None], len(draws), axis=0)
    for entry in np.ndindex(block.shape[:-2]):
        signal = np.asarray(block[entry][channels], float)
        signal = signal[np.isfinite(signal).any(axis=1) | (channels == channels[0])]
        spans = [
            slice(*span) for span in runs_of(np.isfinite(signal).all(axis=0), joins) if np.ptp(span) > order
        ]
        runs = [signal[:, span] - signal[:, span].mean(axis=1, keepdims=True) for span in spans]
        rebuilt = out[(slice(None), *entry, channels[0])]
        rebuilt[:] = np.nan
        if not runs or (weights := _regression(runs, order)) is None or not weights.any():
            continue
        own = np.r_[1, -weights[0, 1:]]
        if np.abs(np.roots(own)).max(initial=0) >= 1:
            warn(
                "The source's own model is unstable, so its surrogates are NaN. High-pass it, or change order=."
            )
            continue
        driven = [
            sum(np.convolve(row, taps, "valid") for row, taps in zip(run[1:], weights[1:], strict=True))
            for run in runs
        ]
        residuals = np.concatenate(
            [np.convolve(run[0], own, "valid") - part for run, part in zip(runs, driven, strict=True)]
        )
        if residuals.var() < 1e-6 * np.mean([run[0].var() for run in runs]):
            warn(
                "The source follows from the other channels or from its own past, so its surrogates would equal it, "
                "and are NaN. Drop one channel after an average reference, and do not filter narrowly."
            )
            continue
        edges = np.cumsum([run.shape[1] - order for run in runs])[:-1]
        for number, draw in enumerate(draws):
            rng = generator(seed, draw, int(np.asarray(streams)[entry]))
            shifted = np.roll(residuals, int(len(residuals) * rng.uniform(0.05, 0.95)))
            for span, run, part, noise in zip(spans, runs, driven, np.split(shifted, edges), strict=True):
                state = scipy.signal.lfiltic([1], own, run[0, order - 1 :: -1])
                values = np.r_[run[0, :order], scipy.signal.lfilter([1], own, part + noise, zi=state)[0]]
                rebuilt[number, span] = values + signal[0, span].mean()
    return out
