"""Connected points beyond a threshold, and their masses."""

from typing import NamedTuple

import numpy as np

from ...core.engine.jit import helper, kernel
from ...core.types import Array


class Adjacency(NamedTuple):
    """For each point, its neighbours of a lower number: ``earlier[starts[point] : starts[point + 1]]``."""

    starts: Array
    earlier: Array

    @classmethod
    def of(cls, shape: tuple[int, ...], pairs: list[Array]) -> "Adjacency":
        """Return that of a grid, given the ``(pair, 2)`` of neighbouring positions along each axis."""
        numbers, edges = np.arange(np.prod(shape, dtype=int)).reshape(shape), [np.empty((2, 0), np.int64)]
        for axis, along in enumerate(pairs):
            ends = np.unique(np.sort(along, axis=1), axis=0).T
            edges.append(np.stack([numbers.take(end, axis).ravel() for end in ends]))
        earlier, later = np.concatenate(edges, axis=1)
        order = np.argsort(later, kind="stable")
        return cls(np.searchsorted(later[order], np.arange(numbers.size + 1)), earlier[order])

    def largest_masses(self, rows: Array, limits: Array) -> Array:
        """Return the largest absolute mass in each row, of points beyond their ``limits`` with one sign."""
        return _masses(np.ascontiguousarray(rows, float), limits, *self)[0]

    def masses(self, values: Array, limits: Array) -> Array:
        """Return for each point the absolute mass of its cluster, or 0."""
        return _masses(np.ascontiguousarray(values[None], float), limits, *self)[1]


@helper
def _root(parents: Array, point: int) -> int:
    while parents[point] != point:
        parents[point] = parents[parents[point]]
        point = parents[point]
    return point


@kernel("f8[:,::1]", "f8[:]", "i8[::1]", "i8[::1]")
def _masses(rows: Array, limits: Array, starts: Array, earlier: Array) -> tuple[Array, Array]:
    """Return each row's largest mass, and the masses of the last row's points."""
    size = rows.shape[1]
    largest, mass, parents = np.zeros(len(rows)), np.zeros(size), np.full(size, -1)
    for number in range(len(rows)):
        row = rows[number]
        for point in range(size):
            parents[point] = -1
            if abs(row[point]) > limits[point]:
                parents[point], mass[point] = point, abs(row[point])
                for other in earlier[starts[point] : starts[point + 1]]:
                    if parents[other] >= 0 and (row[other] > 0) == (row[point] > 0):
                        root = _root(parents, other)
                        if root != point:
                            parents[root] = point
                            mass[point] += mass[root]
                largest[number] = max(largest[number], mass[point])
    own = np.zeros(size)
    for point in range(size):
        if parents[point] >= 0:
            own[point] = mass[_root(parents, point)]
    return largest, own
