"""Corrections for many tests, on rows of scores. Every test of the library corrects through these."""

from dataclasses import dataclass

import numpy as np

from ....core.deferred import scipy
from ....core.types import Array
from .clusters import Adjacency

#: A draw that repeats the data must count, however it rounds.
ROUNDING = 1e-9


def benjamini_hochberg(rows: Array) -> Array:
    """Return each row's p-values adjusted for the false discovery rate, among those that are not NaN."""
    out = np.array(rows.reshape(len(rows), -1))
    for row in out:
        tested = ~np.isnan(row)
        if tested.any():
            row[tested] = scipy.stats.false_discovery_control(row[tested])
    return out


@dataclass(frozen=True, eq=False)
class Correction:
    """Gives each point a height, which is compared with the largest height of each draw.

    Scores come as ``(row, point)``, and are NaN where nothing is tested. Both signs count.
    """

    name: str | None
    adjacency: Adjacency | None = None

    @property
    def takes_the_largest(self) -> bool:
        """Whether it bounds the chance of any false positive."""
        return self.name not in (None, "fdr")

    def heights(self, scores: Array, limits: Array | float) -> Array:
        """Return the height of each point. A cluster holds the points beyond their ``limits``."""
        if self.adjacency is None:
            return np.abs(scores)
        if self.name == "tfce":
            return self.adjacency.enhanced(scores)
        return np.stack([self.adjacency.masses(row, np.broadcast_to(limits, row.shape)) for row in scores])

    def largest(self, scores: Array, limits: Array | float) -> Array:
        """Return the largest height in each row."""
        if self.adjacency is None or self.name == "tfce":
            return np.fmax.reduce(self.heights(scores, limits), axis=1, initial=0)
        return self.adjacency.largest_masses(scores, np.broadcast_to(limits, scores.shape[1:]))
