"""The events of a channel of codes."""

import numpy as np

from ..core.types import Array


def find_triggers(line: Array) -> tuple[Array, Array, Array]:
    """Return the first sample, the length and the code of each span in which a line holds a code."""
    codes = np.nan_to_num(line, posinf=0, neginf=0)
    codes = codes.astype(np.int64) if (codes == np.rint(codes)).all() else codes
    starts = np.flatnonzero(np.r_[True, codes[1:] != codes[:-1]][: len(codes)])
    values, lengths = codes[starts], np.diff(starts, append=len(codes))
    # A line that is never 0 may idle at another value, to which it keeps coming back.
    idle = values == values[:1]
    returns = idle.sum() > (1 if (values[:1] >= 255).any() else 2)
    if returns and values.all() and lengths[idle].sum() > len(codes) / 2:
        values = np.where(idle, 0, values)
    if values.dtype.kind == "i":
        passing = _is_passing(values, lengths)
        rises = np.flatnonzero(passing & (np.r_[values[1:], 0] != 0))
        starts[rises + 1] -= 1
        lengths[rises + 1] += 1
        values = np.where(passing, 0, values)
    return starts[values != 0], lengths[values != 0], values[values != 0]


def _is_passing(values: Array, lengths: Array) -> Array:
    """Return which values are one sample taken while the bits of two lasting codes were changing."""
    before, after = np.r_[0, values[:-1]], np.r_[values[1:], 0]
    lasting = np.r_[True, (lengths > 1) | (values == 0), True]
    between = (values & ~(before | after) == 0) & (before & after & ~values == 0)
    return (lengths == 1) & (values != 0) & between & lasting[:-2] & lasting[2:]
