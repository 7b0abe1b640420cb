"""The tail of Beta(1/2, b), for more values than SciPy's function is quick for."""

import numpy as np

from ....core.deferred import scipy
from ....core.types import Array

_NODES = 4096


def beta_half_tail(values: Array, shape: Array) -> Array:
    """Return the chance that Beta(1/2, ``shape``) exceeds ``values``."""
    if np.size(shape) > 1 or np.size(values) < 16 * _NODES or not np.all(shape > 0):
        return scipy.special.betaincc(0.5, shape, values)
    # Beside exp(-z**2), the tail is so smooth in z that a table gives it to seven digits.
    shape = np.asarray(shape).item()
    top = np.sqrt(min(36 * shape, 700))
    nodes = np.linspace(0, 1, _NODES + 1) ** 2 * top
    table = np.log(scipy.special.betainc(shape, 0.5, np.exp(-(nodes**2) / shape))) + nodes**2
    squares = -shape * np.log1p(-values)
    place = np.fmin(np.sqrt(np.sqrt(squares) / top), 1 - 1e-12) * _NODES
    left = place.astype(np.intp)
    return np.exp(table[left] + (place - left) * np.diff(table)[left] - squares)
