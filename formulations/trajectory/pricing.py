"""What a pair that has not been solved is likely to cost.

A solved pair gives c and its gradient. The curvature is one matrix, fitted to all the gradients.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddot_model.system import System
from ddot_model.values import Floats
from formulations.trajectory.curves import Curve

Pair = tuple[int, int]
#: Forecasts are made for about this many pairs at a time, to limit the memory.
_BLOCK = 2**16


@dataclass(frozen=True, eq=False)
class Quadratic:
    """c near the solved pairs, as a quadratic in z = (x, y).

    Attributes
    ----------
    sizes
        The unit of distance along each axis of z.
    misfit
        The curvature, in those units, that the gradients show and the quadratic lacks.
    """

    system: System
    centre: Floats
    sizes: Floats
    level: float
    gradient: Floats
    hessian: Floats
    misfit: float

    @classmethod
    def fit(cls, system: System, curves: Sequence[Curve], sizes: Floats) -> "Quadratic":
        ends = np.array([each.pair for each in curves])
        offsets = system.difference(ends, ends[0]).reshape(len(curves), -1)
        centre, z = ends[0].ravel() + offsets.mean(axis=0), (offsets - offsets.mean(axis=0)) / sizes
        slopes = np.array([each.gradient for each in curves]) * sizes
        # At the edge of what can be reached the gradient grows without limit.
        spread = np.linalg.norm(slopes - np.median(slopes, axis=0), axis=1)
        trust = 1 / np.maximum(1, spread / (4 * np.median(spread) or np.inf))[:, None]
        design = np.column_stack([z, np.ones(len(z))])
        fitted = np.linalg.lstsq(trust * design, trust * slopes, rcond=1e-6)[0]
        hessian, gradient = (fitted[:-1] + fitted[:-1].T) / 2, fitted[-1]
        misfit = np.linalg.norm(trust * (slopes - gradient - z @ hessian)) / (
            np.linalg.norm(z) or 1
        )
        level = np.mean([each.cost for each in curves] - z @ gradient - _form(z, hessian) / 2)
        return cls(
            system,
            centre,
            sizes,
            level,
            gradient / sizes,
            hessian / np.outer(sizes, sizes),
            float(misfit) / 2,
        )

    @property
    def mixed(self) -> Floats:
        """The second derivative with respect to x and y, which alone decides the plan."""
        n = len(self.centre) // 2
        return self.hessian[:n, n:]

    def table(self, x: Floats, y: Floats) -> Floats:
        """Its value at every pair."""
        n = x.shape[1]
        x, y = (
            self.system.difference(x, self.centre[:n]),
            self.system.difference(y, self.centre[n:]),
        )
        rows = x @ self.gradient[:n] + _form(x, self.hessian[:n, :n]) / 2
        columns = y @ self.gradient[n:] + _form(y, self.hessian[n:, n:]) / 2
        return self.level + rows[:, None] + columns + x @ self.mixed @ y.T


class Forecast(NamedTuple):
    """Tables with a row for each source and a column for each target.

    Attributes
    ----------
    distances
        Squared, to the solved pairs that the cost was extrapolated from.
    neighbours
        Two tables: the nearest solved column in the same row, and row in the same column, or -1.
    unlikely
        Whether in both directions a pair with no trajectory is nearer than any with one.
    """

    costs: Floats
    distances: Floats
    neighbours: NDArray[np.intp]
    unlikely: NDArray[np.bool_]


def forecast(
    model: Quadratic, x: Floats, y: Floats, tried: Mapping[Pair, Curve | None]
) -> Forecast:
    """Extrapolate along each row and each column from the nearest solved pair, and blend."""
    n = x.shape[1]
    along = _along(model, y, slice(n, None), len(x), tried)
    down = [
        each.T
        for each in _along(model, x, slice(n), len(y), {(j, i): c for (i, j), c in tried.items()})
    ]
    costs, distances, neighbours, unlikely = (
        np.array(each) for each in zip(along, down, strict=True)
    )
    weights = 1 / (distances + 1e-30) ** 2
    total = weights.sum(axis=0)
    blend = (weights * costs).sum(axis=0) / np.where(total > 0, total, 1)
    nearest = distances.min(axis=0)
    return Forecast(
        np.where(total > 0, blend, model.table(x, y)),
        np.where(total > 0, nearest, 0.0),
        neighbours,
        unlikely[0] & unlikely[1],
    )


def tangent_plane(curve: Curve, x: Floats, y: Floats) -> Floats:
    """The tangent of c at a solved pair, at every pair. A convex c is nowhere below it."""
    slope_x, slope_y = curve.gradient.reshape(2, -1)
    return curve.cost + ((x - curve.pair[0]) @ slope_x)[:, None] + (y - curve.pair[1]) @ slope_y


def _along(
    model: Quadratic, points: Floats, part: slice, rows: int, tried: Mapping[Pair, Curve | None]
) -> tuple[np.ndarray, ...]:
    """The parts of a `Forecast`, from the pairs in the same row alone."""
    shape = rows, len(points)
    costs, distances, failures = np.zeros(shape), np.full(shape, np.inf), np.full(shape, np.inf)
    neighbours = np.full(shape, -1)
    if not tried:
        return costs, distances, neighbours, np.zeros(shape, dtype=bool)
    pairs, curves = np.array(list(tried)), list(tried.values())
    solved = np.array([each is not None for each in curves])
    columns, place = np.unique(pairs[:, 1], return_inverse=True)
    squares, nearest = np.empty((len(columns), len(points))), np.full(shape, -1)
    for block in np.array_split(np.arange(len(columns)), 1 + squares.size // _BLOCK):
        offsets = model.system.difference(points, points[columns[block], None]) / model.sizes[part]
        squares[block] = np.einsum("ijk,ijk->ij", offsets, offsets)
    for row in np.unique(pairs[~solved, 0]):
        failures[row] = squares[place[~solved & (pairs[:, 0] == row)]].min(axis=0)
    for row in (known := np.unique(pairs[solved, 0])):
        own = np.flatnonzero(solved & (pairs[:, 0] == row))
        nearest[row] = own[squares[place[own]].argmin(axis=0)]

    levels = np.array([each.cost if each else 0.0 for each in curves])
    slopes = np.array([each.gradient if each else model.gradient for each in curves])[:, part]
    for block in np.array_split(known, 1 + costs.size // _BLOCK):
        own = nearest[block]
        neighbours[block] = pairs[own, 1]
        distances[block] = np.take_along_axis(squares, place[own], axis=0)
        z = model.system.difference(points, points[neighbours[block]])
        mean_slopes = slopes[own] + z @ model.hessian[part, part] / 2
        costs[block] = levels[own] + np.einsum("ijk,ijk->ij", z, mean_slopes)
    return costs, distances, neighbours, failures < distances


def _form(rows: Floats, matrix: Floats) -> Floats:
    return ((rows @ matrix) * rows).sum(axis=1)
