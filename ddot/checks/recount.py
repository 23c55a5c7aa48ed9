"""What a flow adds up to, recounted from the problem as written.

That is its side constraints, its greatest density, its capacities, its measures at the two ends
and the terminal cost that it is charged. None of the rows that the programs are given is read.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ddot.checks.readings import Formula
from ddot_model.constraints import Constraint
from ddot_model.graph_problem import GraphProblem
from ddot_model.marginals.simple import Points
from ddot_model.marginals.within import wrapped_masses
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.results.solution import Solution

#: Ten times what a certified flow may miss a constraint by, as a share of its size.
_ROOM = 1e-8
#: A constraint that needs more evaluations than this is left out, and the check says so.
_MOST_EVALUATIONS = 60_000


class Move(NamedTuple):
    """One move of a flow, with the probability of each node where it ends."""

    k: int
    tail: int
    aim: int
    mass: float
    cost: float
    control: Floats
    outcomes: dict[int, float]


class Recount:
    """The totals of a solution's moves. `left_out` names what `faults` could not look at."""

    def __init__(self, solution: Solution, moves: Sequence[Move]) -> None:
        self._solution, self._problem, self._moves = solution, solution.problem, moves
        self._layers = solution.graph_of_steps.layers
        self._masses = [np.zeros(layer.size) for layer in self._layers]
        for move in moves:
            self._masses[move.k][move.tail] += move.mass
            for node, chance in move.outcomes.items() if move.k == self._problem.steps - 1 else ():
                self._masses[-1][node] += move.mass * chance
        self._total = float(self._masses[0].sum())
        self.left_out: list[str] = []

    def faults(self) -> Iterator[str]:
        """Each way in which the flow breaks the problem."""
        problem = self._problem
        if problem.mass_is_fixed and abs(self._total - 1) > _ROOM:
            yield f"it moves {self._total * problem.mass:.10g}, not {problem.mass:.10g}"
        yield from self._ends()
        if problem.terminal_cost is not None:
            yield from self._terminal_costs()
        for index, each in enumerate(problem.constraints if self._total else ()):
            yield from self._constraint(each.name or f"constraints[{index}]", each)
        if isinstance(problem, GraphProblem):
            yield from self._capacities(problem)
        elif problem.max_density is not None:
            yield from self._densities(problem.max_density)

    def _ends(self) -> Iterator[str]:
        problem, diagnostics = self._problem, self._solution.diagnostics
        dropped = 2 * diagnostics.get("stranded_mass", 0.0)
        for side, place in ((0, "initial"), (-1, "target")):
            match, layer = problem.matches[side], self._layers[side]
            if match.kind in ("exact", "at-most"):
                limit = self._shares(getattr(problem, place), side, match.exact)
                limit = limit if match.exact else limit * match.total / problem.mass
                excess = (self._masses[side] - limit).clip(min=0)
                slack = diagnostics.get("target_slack", 0.0) if side else 0.0
                if excess.sum() > 10 * _ROOM * max(self._total, 1) + dropped + 1.001 * slack:
                    where = layer.describe(np.array([excess.argmax()]))
                    amount = excess.sum() * problem.mass
                    yield f"it exceeds the {place} marginal by {amount:.3g}, most at {where}"

    def _shares(self, marginal: Any, side: int, exact: bool) -> Floats:
        """The marginal on the nodes of its layer, out of 1 in all."""
        layer, problem = self._layers[side], self._problem
        if isinstance(problem, GraphProblem):
            weights = np.array([marginal.get(name, 0.0) for name in layer.names])
            return (weights / weights.max()) / (weights / weights.max()).sum()
        if layer.lattice is None:
            assert isinstance(marginal, Points)
            amounts: dict[tuple[float, ...], float] = defaultdict(float)
            for point, p in zip(
                problem.system.wrap(marginal.points), marginal.weights, strict=True
            ):
                amounts[tuple(point)] += p
            return np.array([amounts[tuple(point)] for point in layer.points])
        cells = wrapped_masses(marginal, layer.lattice.edges(), problem.system)
        shares = cells[tuple(layer.lattice.places.T)]
        if exact:
            return shares / shares.sum()
        # A limit is rescaled for what the state bounds cut off, and not for what the box does.
        low, high = marginal.extent().T
        wide = np.column_stack([low, high]) + np.outer(high - low + np.abs(high) + 1, [-1, 1])
        bounds, wraps = problem.system.state_bounds, problem.system.periodic[:, None]
        box = np.where(wraps, bounds, np.clip(wide, bounds[:, :1], bounds[:, 1:]))
        return shares / wrapped_masses(marginal, list(box), problem.system).sum()

    def _terminal_costs(self) -> Iterator[str]:
        problem, layer = self._problem, self._layers[-1]
        charged, used = self._solution.instance.graph.final_costs, np.flatnonzero(self._masses[-1])
        written: Any = problem.terminal_cost
        formula = Formula(written, problem) if isinstance(problem, Problem) else None
        sizes, usual = np.abs(layer.points).max(axis=0), np.median(np.abs(charged))
        for node in used[:: 1 + len(used) // 1_000]:
            x, cost, room = layer.points[node], charged[node], _ROOM * (abs(charged[node]) + usual)
            if formula and formula.takes(problem.steps, x, sizes, cost, room):
                continue
            true = formula.at(problem.steps, x) if formula else written.get(layer.names[node], 0.0)
            if true != cost:
                where = layer.describe(np.array([node]))
                yield f"the terminal cost at {where} is {true:.10g}, not {cost:.10g}"

    def _constraint(self, label: str, constraint: Constraint) -> Iterator[str]:
        problem, stages = self._problem, constraint.stages or range(self._problem.steps)
        on_moves = isinstance(problem, Problem) and constraint.expected.has(*problem.controls)
        work = len(self._moves) if on_moves else sum(map(np.count_nonzero, self._masses))
        if isinstance(problem, Problem) and work * len(stages) > _MOST_EVALUATIONS * problem.steps:
            self.left_out.append(label)
            return
        formula = Formula(constraint.expected, problem) if isinstance(problem, Problem) else None
        for own in [stages] if constraint.summed else [(k,) for k in stages]:
            for sign, written in ((1, constraint.at_most), (-1, constraint.at_least)):
                if written is None:
                    continue
                bound = written
                if isinstance(problem, Problem):
                    bound = Formula(written, problem).at(own[0], np.empty(0))
                for lenient in (False, True):
                    terms = [self._terms(constraint, formula, k, lenient * sign) for k in own]
                    mean, size = np.sum([(t.sum(), np.abs(t).sum()) for t in terms], axis=0)
                    room = 100 * _ROOM * (size + abs(bound) if bound else max(size, 1))
                    if sign * (mean - bound) <= room:
                        break
                else:
                    where = "in sum" if constraint.summed else f"at stage {own[0]}"
                    side = "above" if sign > 0 else "below"
                    yield f"the mean of {label} {where} is {mean:.10g}, {side} {bound:.10g}"

    def _terms(self, constraint: Constraint, formula: Formula | None, k: int, sign: int) -> Floats:
        """What each node or move adds to a mean. With a `sign`, a jump is read in its favour."""
        layer, masses = self._layers[k], self._masses[k] / self._total
        if formula is None:
            return masses * [constraint.expected.get(name, 0.0) for name in layer.names]
        if constraint.expected.has(*self._solution.instance.continuous.controls):
            moves = [move for move in self._moves if move.k == k]
            points = np.array([[*layer.points[move.tail], *move.control] for move in moves])
            masses = np.array([move.mass for move in moves]) / self._total
        else:
            points, masses = layer.points[masses > 0], masses[masses > 0]
        if not sign:
            return masses * [formula.at(k, point) for point in points]
        spans = (formula.around(k, point, np.abs(points).max(axis=0)) for point in points)
        return masses * [each[sign < 0] if each else math.nan for each in spans]

    def _densities(self, most: float) -> Iterator[str]:
        for k, layer in enumerate(self._layers[1:-1], 1):
            if (lattice := layer.lattice) is None:
                self.left_out += ["max_density within arcs of several steps"]
                continue
            widths = [np.diff(edges) for edges in lattice.edges()]
            volumes = reduce(np.multiply.outer, widths)[tuple(lattice.places.T)]
            amounts = self._masses[k] * self._problem.mass
            excess = amounts - most * volumes
            if excess.max() > _ROOM * amounts.sum():
                node = excess.argmax(keepdims=True)
                density = float((amounts / volumes)[node[0]])
                yield f"the density at stage {k} and {layer.describe(node)} is {density:.10g}"

    def _capacities(self, problem: GraphProblem) -> Iterator[str]:
        """Arcs with the same ends and cost cannot be told apart, and count as one."""
        if not problem.capacities:
            return
        names = self._layers[0].names
        room: dict[tuple[Any, ...], float] = defaultdict(float)
        waits = [] if problem.wait is None else [(node, node, problem.wait) for node in names]
        for n, (tail, head, cost) in enumerate((*problem.arcs, *waits)):
            room[tail, frozenset(chances_of(head)), cost] += problem.capacities.get(n, math.inf)
        loads: dict[tuple[int, tuple[Any, ...]], float] = defaultdict(float)
        for move in self._moves:
            heads = frozenset(names[node] for node in move.outcomes)
            loads[move.k, (names[move.tail], heads, move.cost)] += move.mass * problem.mass
        for (k, arc), load in loads.items():
            if load > room.get(arc, math.inf) + _ROOM * max(self._total, 1) * problem.mass:
                name = f"{arc[0]} -> {' or '.join(sorted(arc[1]))}"
                yield f"at stage {k}, {name} carries {load:.10g}, above its capacity {room[arc]:g}"


def chances_of(head: str | Mapping[str, float]) -> dict[str, float]:
    """The nodes where an arc of a graph may end, with their probabilities."""
    return {head: 1.0} if isinstance(head, str) else {n: p for n, p in head.items() if p}
