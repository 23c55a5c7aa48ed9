"""Wells in the cost, however narrow.

Each term of the cost, and of a free end's terminal cost, is minimised over the states by bisection
with interval arithmetic, which, unlike a grid, cannot step over a well.
"""

import heapq
from collections.abc import Iterator
from itertools import islice

import numpy as np
import sympy as sp

from ddot_model.problem import Problem
from ddot_model.structure.linear_quadratic import degree
from ddot_model.symbolic.ranges import value_range
from ddot_model.values import Floats
from formulations.landscape.scales import Scales
from formulations.landscape.smoothness import steered_end_cost

_MOST_WELLS, _MOST_OPERATIONS, _BISECTIONS, _FINEST = 4, 60, 150, 1e-7
#: An unbounded state is searched this many of its typical sizes from the marginals.
_ROOM = 3.0


def find_wells(problem: Problem, scales: Scales) -> Floats:
    """A row for each well, with NaN for the states that it does not depend on."""
    found = list(islice(_bottoms(problem, scales), _MOST_WELLS))
    return np.array(found).reshape(-1, len(scales.centre))


def search_box(problem: Problem, scales: Scales) -> Floats:
    """The state bounds, with a finite stand-in for each that is missing."""
    bounds = problem.system.state_bounds
    around = scales.centre[:, None] + _ROOM * scales.states[:, None] * [-1, 1]
    return np.where(np.isfinite(bounds), bounds, around)


def _bottoms(problem: Problem, scales: Scales) -> Iterator[Floats]:
    system, box = problem.system, search_box(problem, scales)
    usual = dict(zip(system.u, map(sp.Float, scales.moving(problem)), strict=True))
    for term in (*_terms(system.L), *_terms(steered_end_cost(problem))):
        # A polynomial has nothing narrow.
        if degree(term, system.x) is None and sp.count_ops(term) <= _MOST_OPERATIONS:
            term = term.xreplace(usual | {system.k: sp.Integer(problem.steps // 2)})
            axes = [axis for axis, state in enumerate(system.x) if term.has(state)]
            bottom = _bottom(term, [system.x[axis] for axis in axes], box[axes]) if axes else None
            if bottom is not None:
                place = np.full(len(box), np.nan)
                place[axes] = bottom
                yield place


def _terms(cost: sp.Expr) -> Iterator[sp.Expr]:
    """The terms of a sum, also of one that has a factor in front."""
    sums = [each for each in cost.args if each.is_Add] if cost.is_Mul else []
    if cost.is_Add:
        for each in cost.args:
            yield from _terms(each)
    elif len(sums) == 1:
        others = [each for each in cost.args if each is not sums[0]]
        yield from (sp.Mul(*others, each) for each in _terms(sums[0]))
    else:
        yield cost


def _bottom(term: sp.Expr, states: list[sp.Symbol], whole: Floats) -> Floats | None:
    """Where the term is least; None if it is about as low over much of the box."""

    def least(box: Floats) -> float:
        return value_range(term, dict(zip(states, map(tuple, box), strict=True)))[0]

    def at(point: Floats) -> float:
        return least(np.column_stack([point, point]))

    widths, box = np.diff(whole).ravel(), whole
    heap = [(least(whole), 0, whole.tolist())]
    for _ in range(_BISECTIONS * len(states)):
        _, depth, sides = heapq.heappop(heap)  # of equal bounds, the deepest box comes first
        box = np.array(sides)
        shares = np.diff(box).ravel() / widths
        if shares.max() < _FINEST:
            break
        for side in (0, 1):
            half = box.copy()
            half[shares.argmax(), side] = box[shares.argmax()].mean()
            heapq.heappush(heap, (least(half), depth - 1, half.tolist()))
    bottom = box.mean(axis=1)
    usual = [*map(at, np.random.default_rng(0).uniform(whole[:, 0], whole[:, 1], (16, len(whole))))]
    low, typical = np.quantile(usual, [0.25, 0.75], method="nearest")
    with np.errstate(invalid="ignore"):
        return bottom if low - at(bottom) > typical - low else None
