"""What chance gives each measure of causality: its mean when the source's coefficients are sampling error alone."""

import numpy as np

from ...core.deferred import scipy
from ...core.types import Array

#: Means over a Gaussian are integrals of its Laplace transform, here by trapezoids in the logarithm.
_STEP = 0.5
_NODES = np.exp(np.arange(-18, 4, _STEP))


def of_granger(order: int, spare: Array) -> Array:
    """Return the mean of GC, where the full model leaves ``spare`` degrees of freedom."""
    return scipy.special.digamma((spare + order) / 2) - scipy.special.digamma(spare / 2)


def of_strength(errors: Array, reference: Array, present: Array | None = None) -> Array:
    """Return the mean of DCS, or with ``present`` of rDCS, from matrices ``(..., lag, lag)``.

    ``errors`` is the inverse of the coefficients' sampling covariance, in units of the residual variance. ``reference``
    is the covariance of the source's past, and ``present`` its second moment about the baseline's mean.
    """
    is_known = np.isfinite(errors + reference).all(axis=(-2, -1), keepdims=True)
    unit = np.eye(errors.shape[-1])
    precisions, axes = np.linalg.eigh(np.where(is_known, errors, unit))
    white = axes / np.sqrt(np.where(precisions > 0, precisions, np.inf))[..., None, :]
    variances, turn = np.linalg.eigh(white.mT @ np.where(is_known, reference, unit) @ white)
    damping = 1 / (1 + 2 * _NODES * np.maximum(variances, 0)[..., None])
    laplace = np.sqrt(damping.prod(axis=-2))
    weights = _STEP * np.exp(-_NODES)
    mean = (1 - laplace) @ weights
    if present is not None:
        axes = white @ turn
        excess = (axes * ((present - reference) @ axes)).sum(axis=-2)
        mean = mean + (excess * ((laplace[..., None, :] * damping) @ (weights * _NODES))).sum(axis=-1)
    return np.where(is_known[..., 0, 0], mean / 2, np.nan)
