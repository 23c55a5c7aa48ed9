"""The optimum of a finite problem with any ends, side constraints, noise and entropy.

It is one CVXPY program in the user's own amounts, written from the manual alone.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from tests.random_tester.case import UNKNOWN, Optimum


class Move(NamedTuple):
    tail: Hashable
    outcomes: dict
    cost: float
    capacity: float = math.inf
    control: float = 0.0


class End(NamedTuple):
    weights: dict
    match: str = "exact"
    penalty: float | None = None


class Mean(NamedTuple):
    """The sum over the stages of the mean of quantity(k, node, control) is at most the bound."""

    quantity: Callable
    stages: tuple
    bound: float


@dataclass
class Convex:
    """`rooms` is the most that each node holds at the inner layers."""

    nodes: list
    stages: list[list[Move]]
    initial: End
    target: End | None
    terminal: dict = field(default_factory=dict)
    moved: float | None = None
    means: list[Mean] = field(default_factory=list)
    rooms: dict | None = None
    entropy: float = 0.0

    @property
    def mass(self):
        exact = [end for end in (self.initial, self.target) if end and end.match == "exact"]
        return sum(exact[0].weights.values()) if exact else self.moved or 1

    def optimum(self, question):
        if question in ("monge", "feedback"):  # they can only be dearer
            return Optimum(self.optimum("grid").least, math.inf, Fraction(1, 10**6))
        value = self.value()
        if math.isnan(value):
            return UNKNOWN
        if math.isinf(value):
            return Optimum(math.inf, math.inf)
        curved = self.entropy or "kl" in (self.initial.match, self.target and self.target.match)
        noise = Fraction((2e-7 if curved else 1e-11) * (1 + abs(value)))
        return Optimum(Fraction(value), Fraction(value), noise)

    def value(self):
        """The cost for each unit of mass; inf if there is no transport, and NaN if in doubt."""
        if not all(self.stages):
            return math.nan
        flows = [cp.Variable(len(moves), nonneg=True) for moves in self.stages]
        leaving = [
            np.array([[m.tail == x for m in s] for x in self.nodes], float) for s in self.stages
        ]
        out = [table @ flow for table, flow in zip(leaving, flows, strict=True)]
        into = [
            np.array([[m.outcomes.get(x, 0) for m in moves] for x in self.nodes]) @ flow
            for moves, flow in zip(self.stages, flows, strict=True)
        ]
        rules = [arrived == left for arrived, left in zip(into, out[1:], strict=False)]
        cost = self._on_nodes(self.terminal) @ into[-1]
        for moves, flow, table, left in zip(self.stages, flows, leaving, out, strict=True):
            cost += np.array([m.cost for m in moves]) @ flow
            rules += [flow[n] <= m.capacity for n, m in enumerate(moves) if m.capacity < math.inf]
            if self.entropy:
                cost += self.entropy * cp.sum(cp.rel_entr(flow, table.T @ left))
        for end, measure in ((self.initial, out[0]), (self.target, into[-1])):
            cost += self._matched(end, measure, rules)
        if self.moved is not None:
            rules.append(cp.sum(out[0]) == self.moved)
        if self.rooms is not None:
            rules += [measure <= self._on_nodes(self.rooms) for measure in out[1:]]
        for quantity, stages, bound in self.means:
            total = sum(
                np.array([quantity(k, m.tail, m.control) for m in self.stages[k]], float) @ flows[k]
                if k < len(flows)
                else np.array([quantity(k, x, None) for x in self.nodes], float) @ into[-1]
                for k in stages
            )
            rules.append(total <= bound * cp.sum(out[0]))
        return _solved(cost, rules) / self.mass

    def _on_nodes(self, values):
        return np.array([values.get(x, 0) for x in self.nodes], float)

    def _matched(self, end, measure, rules):
        if end is None:
            return 0
        b = self._on_nodes(end.weights)
        if end.match == "kl":
            rules += [measure[b == 0] == 0] if (b == 0).any() else []
            return end.penalty * cp.sum(cp.kl_div(measure[b > 0], b[b > 0]))
        rules.append(measure <= b if end.match == "at-most" else measure == b / b.sum() * self.mass)
        return 0


def _solved(cost, rules):
    """Feasibility is a linear question, and is put to a simplex method."""
    linear = cp.Problem(cp.Minimize(cost if cost.is_affine() else 0), rules)
    linear.solve(cp.SCIPY, scipy_options={"method": "highs-ds"})
    if linear.status != "optimal":
        return math.inf if linear.status == "infeasible" else math.nan
    if cost.is_affine():
        return linear.value
    curved = cp.Problem(cp.Minimize(cost), rules)
    try:
        curved.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    except cp.SolverError:
        return math.nan
    return curved.value if curved.status == "optimal" else math.nan
