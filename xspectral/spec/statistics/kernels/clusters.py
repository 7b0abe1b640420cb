"""Connected points: the masses of those beyond a threshold, and the enhancement that needs no threshold."""

from typing import NamedTuple

import numpy as np

from ....core.engine.jit import helper, kernel
from ....core.types import Array

_GRID = ("i8[::1]", "i8[::1]", "i8[::1]")


class Adjacency(NamedTuple):
    """The neighbours on a grid, as steps between the numbers of its points.

    The positions of all axes are counted in one row. From position ``i``, the steps are
    ``steps[starts[i] : starts[i + 1]]``, in rising order.
    """

    shape: Array
    starts: Array
    steps: Array

    @classmethod
    def of(cls, shape: tuple[int, ...], pairs: list[Array]) -> "Adjacency":
        """Return that of a grid, given the ``(pair, 2)`` of neighbouring positions along each axis."""
        origins, steps = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for axis, along in enumerate(pairs):
            here, there = np.unique(np.concatenate([along, along[:, ::-1]]), axis=0).T
            origins.append(sum(shape[:axis]) + here)
            steps.append((there - here) * np.prod(shape[axis + 1 :], dtype=np.int64))
        starts = np.searchsorted(np.concatenate(origins), np.arange(sum(shape) + 1))
        return cls(np.array(shape, np.int64), starts.astype(np.int64), np.concatenate(steps))

    def largest_masses(self, rows: Array, limits: Array) -> Array:
        """Return the largest absolute mass in each row, of points beyond their ``limits`` with one sign."""
        return _masses(np.ascontiguousarray(rows, float), limits, *self)[0]

    def masses(self, values: Array, limits: Array) -> Array:
        """Return for each point the absolute mass of its cluster, or 0."""
        return _masses(np.ascontiguousarray(values[None], float), limits, *self)[1]

    def clusters(self, signs: Array) -> Array:
        """Return for each point a number that it shares with those connected to it by one sign; -1 where that is 0."""
        return _masses(np.ascontiguousarray(signs[None], float), np.zeros(len(signs)), *self)[2]

    def enhanced(self, rows: Array) -> Array:
        """Return for each point the integral of ``sqrt(extent) * height**2`` under it (Smith and Nichols 2009)."""
        rows = np.nan_to_num(np.ascontiguousarray(rows, float))
        return _enhanced(rows, np.argsort(np.abs(rows), axis=1).astype(np.int64), *self)


@helper
def _root(parents: Array, point: int) -> int:
    while parents[point] != point:
        parents[point] = parents[parents[point]]
        point = parents[point]
    return point


@helper
def _positions(shape: Array) -> Array:
    """Return ``(point, axis)``: where each point lies in the row of all positions."""
    size = 1
    for length in shape:
        size *= length
    out = np.empty((size, len(shape)), np.int32)
    stride, first = size, 0
    for axis in range(len(shape)):
        stride //= shape[axis]
        point = 0
        while point < size:
            for position in range(first, first + shape[axis]):
                for _ in range(stride):
                    out[point, axis] = position
                    point += 1
        first += shape[axis]
    return out


@kernel("f8[:,::1]", "f8[:]", *_GRID)
def _masses(
    rows: Array, limits: Array, shape: Array, starts: Array, steps: Array
) -> tuple[Array, Array, Array]:
    """Return each row's largest mass, and the masses and the clusters of the last row's points."""
    size, positions = rows.shape[1], _positions(shape)
    largest, mass, parents = np.zeros(len(rows)), np.zeros(size), np.full(size, -1)
    for number in range(len(rows)):
        row = rows[number]
        for point in range(size):
            parents[point] = -1
            if not abs(row[point]) > limits[point]:
                continue
            parents[point] = point
            mass[point] = abs(row[point])
            for axis in range(len(shape)):
                for slot in range(starts[positions[point, axis]], starts[positions[point, axis] + 1]):
                    other = point + steps[slot]
                    if other > point:
                        break
                    if parents[other] >= 0 and (row[other] > 0) == (row[point] > 0):
                        root = _root(parents, other)
                        if root != point:
                            parents[root] = point
                            mass[point] += mass[root]
            largest[number] = max(largest[number], mass[point])
    own = np.zeros(size)
    for point in range(size):
        if parents[point] >= 0:
            parents[point] = _root(parents, point)
            own[point] = mass[parents[point]]
    return largest, own, parents


@kernel("f8[:,::1]", "i8[:,::1]", *_GRID)
def _enhanced(rows: Array, rising: Array, shape: Array, starts: Array, steps: Array) -> Array:
    """Add the points from the highest down. Each starts a cluster, which ends where a lower point joins it."""
    size, positions = rows.shape[1], _positions(shape)
    out = np.zeros(rows.shape)
    parents, joined_by = np.empty(size, np.int64), np.empty(size, np.int64)
    extent, cube = np.empty(size), np.empty(size)
    for number in range(len(rows)):
        row, area = rows[number], out[number]
        parents[:] = -1
        for point in rising[number, ::-1]:
            parents[point] = point
            joined_by[point] = -1
            extent[point] = 1
            cube[point] = abs(row[point]) ** 3 / 3
            for axis in range(len(shape)):
                for slot in range(starts[positions[point, axis]], starts[positions[point, axis] + 1]):
                    other = point + steps[slot]
                    if parents[other] >= 0 and (row[other] > 0) == (row[point] > 0):
                        root = _root(parents, other)
                        if root != point:
                            area[root] = np.sqrt(extent[root]) * (cube[root] - cube[point])
                            parents[root] = joined_by[root] = point
                            extent[point] += extent[root]
        for point in rising[number]:
            if joined_by[point] < 0:
                area[point] = np.sqrt(extent[point]) * cube[point]
            else:
                area[point] += area[joined_by[point]]
    return out
