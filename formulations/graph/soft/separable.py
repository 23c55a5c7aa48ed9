"""Soft minima over a stage whose cost is a sum over the axes, c(x, y) = sum of c_i(x_i, y_i).

The sum over y of exp(-(c(x, y) + v(y)) / t) is then taken one axis at a time. On n x n nodes that
is 2 n^3 terms in place of n^4, and most of them go into a product of two matrices.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from ddot_model.structure.actuation import Actuation
from ddot_model.values import Floats, Indices
from formulations.graph.pair_stage import BLOCK, PairStage
from formulations.graph.soft.minima import SoftMinimum, finite_or_zero, softmin, weights

#: `weights` is off by up to 1e-149 in each term. A sum above this is right to rounding.
_TRUSTED = 1e-125
#: The nodes have to fill this share of the product of their coordinates.
_LEAST_FILL = 0.05
_MOST_IN_A_TABLE = 4_000_000


class _Product(NamedTuple):
    """The distinct coordinates of some points on each axis, and each point's place among them."""

    axes: list[Floats]
    places: Indices

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))


@dataclass(frozen=True, eq=False)
class Separable(SoftMinimum):
    """`tables` has c_i, by the coordinates of the tails and of the heads."""

    tables: list[Floats]
    sides: tuple[_Product, _Product]
    cancelled: float = 0.0

    def sweep(self, known: Floats, t: float, forward: bool) -> Floats:
        own, far = self.sides[forward], self.sides[not forward]
        values = np.full(math.prod(far.shape), np.inf)
        values[far.places] = known
        for table, count in zip(self.tables, far.shape, strict=True):
            # The axis that is done goes to the back, so after all of them the order is as before.
            values = soft_product(table.T if forward else table, values.reshape(count, -1), t).T
        return values.ravel()[own.places]


def soft_product(table: Floats, known: Floats, t: float) -> Floats:
    """softmin over j of table[i, j] + known[j, r], for each i and r."""
    # What the columns have in common joins the table, so that the two factors peak near each other.
    offsets = known.min(axis=0)
    rest = known - finite_or_zero(offsets)
    common = rest.min(axis=1)
    rest -= finite_or_zero(common)[:, None]
    joint = table + common
    least = joint.min(axis=1)
    sums = weights(joint - finite_or_zero(least)[:, None], t) @ weights(rest, t)
    values = least[:, None] + offsets - t * np.log(sums)
    rows, columns = np.nonzero((sums < _TRUSTED) & (values < np.inf))
    step = max(1, BLOCK // len(known))
    for first in range(0, len(rows), step):
        i, r = rows[first : first + step], columns[first : first + step]
        values[i, r] = softmin(table[i] + known.T[r], t)
    return values


def separable(stage: PairStage) -> Separable | None:
    """The stage's tables, if its formulas prove that the cost separates, and they are small."""
    points = stage.before.points, stage.after.points
    if points[0].shape[1] == 1 or not _separates(stage):
        return None
    tails, heads = _product(points[0]), _product(points[1])
    if tails is None or heads is None:
        return None
    if max(a * b for a, b in zip(tails.shape, heads.shape, strict=True)) > _MOST_IN_A_TABLE:
        return None
    # Each table is the cost as one axis varies and the others keep to one allowed move x -> y.
    x = points[0][len(points[0]) // 2]
    costs = stage.moves.move(stage.k, x, points[1])[0]
    y, base = points[1][costs.argmin()], costs.min()
    tables = []
    for axis, (own, far) in enumerate(zip(tails.axes, heads.axes, strict=True)):
        starts, ends = np.tile(x, (len(own), 1, 1)), np.tile(y, (len(far), 1))
        starts[:, 0, axis], ends[:, axis] = own, far
        with np.errstate(invalid="ignore"):
            tables.append(stage.moves.move(stage.k, starts, ends)[0] - (base if axis else 0.0))
    if not np.isfinite(base) or any(np.isnan(each).any() for each in tables):
        return None
    size = abs(base) + sum(float(np.abs(finite_or_zero(each)).max()) for each in tables)
    return Separable(tables, (tails, heads), size * len(tables))


def _separates(stage: PairStage) -> bool:
    """Whether each state has a control of its own, and no term of the cost mixes two states."""
    moves, system = stage.moves, stage.moves.system
    if not isinstance(moves, Actuation) or not moves.always_lands:
        return False
    if system.forbidden != sp.false or system.cost_has_pole:
        return False
    variables = {*system.x, *system.u}
    groups = [f.free_symbols & variables | {x} for x, f in zip(system.x, system.f, strict=True)]
    if any(len(group) != 2 for group in groups) or set().union(*groups) != variables:
        return False
    terms = (term.free_symbols & variables for term in sp.Add.make_args(sp.expand_mul(system.L)))
    return all(any(term <= group for group in groups) for term in terms)


def _product(points: Floats) -> _Product | None:
    axes, places = zip(*(np.unique(each, return_inverse=True) for each in points.T), strict=True)
    shape = tuple(map(len, axes))
    if len(points) < _LEAST_FILL * math.prod(shape):
        return None
    return _Product(list(axes), np.asarray(np.ravel_multi_index(places, shape)))
