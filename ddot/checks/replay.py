"""The moves of an optimal flow, replayed through the user's own expressions.

All formulations on the grid share one discretiser, so a fault in it would pass every comparison
between them. This check shares none of its code: mpmath evaluates the dynamics, the cost and the
forbidden regions as the user wrote them, at the states and controls that the solution reports.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddot.checks.findings import Check, Verdict
from ddot.checks.readings import Formula, Reading, step_readings
from ddot_model.graph_problem import GraphProblem
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.results.solution import Solution

CLAIM = "moves replayed"
#: With more moves than this, the heaviest half and an even spread of the others are replayed.
_MOST_MOVES = 1_000
_TOLERANCE = 1e-9


class _Move(NamedTuple):
    k: int
    tail: int
    head: int
    mass: float
    cost: float
    control: Floats


def replay(solution: Solution) -> Check:
    """Whether each move ends where the flow says, keeps the bounds, and costs what was charged."""
    problem, moves = solution.problem, _moves(solution)
    chosen = _some(moves)
    judge = _graph_judge if isinstance(problem, GraphProblem) else _system_judge
    fault_of = judge(solution)
    faults = [fault for move in chosen if (fault := fault_of(move))]
    count = f"{len(chosen):,} of the {len(moves):,}" if len(chosen) < len(moves) else "all"
    subject = f"{count} moves of {solution.formulation}"
    verdict: Verdict = "violated" if faults else "holds"
    if faults:
        detail = f"{len(faults):,} among {subject} contradict the problem as written: {faults[0]}"
    elif isinstance(problem, GraphProblem):
        detail = f"{subject} follow the problem's own arcs, at their costs"
    else:
        rounded = solution.diagnostics.get("landing_error", 0.0) > _TOLERANCE
        ends = "ends (to half a spacing)" if rounded else "ends"
        detail = f"{subject} have the {ends}, bounds and costs of the problem's own expressions"
    return Check(CLAIM, verdict, detail, counts=False)


def _moves(solution: Solution) -> list[_Move]:
    moves = []
    for k, (flow, stage) in enumerate(
        zip(solution.flows or (), solution.graph_of_steps.stages, strict=True)
    ):
        arcs = flow.tocoo()
        tails, heads = arcs.row.astype(np.int64), arcs.col.astype(np.int64)
        columns = tails, heads, arcs.data, stage.cost(tails, heads), stage.controls(tails, heads)
        moves += [_Move(k, *row) for row in zip(*columns, strict=True)]
    return moves


def _some(moves: list[_Move]) -> list[_Move]:
    if len(moves) <= _MOST_MOVES:
        return moves
    ordered, half = sorted(moves, key=lambda move: -move.mass), _MOST_MOVES // 2
    spread = np.linspace(half, len(moves) - 1, half, dtype=np.int64)
    return ordered[:half] + [ordered[each] for each in spread]


def _graph_judge(solution: Solution) -> Callable[[_Move], str | None]:
    problem, names = solution.problem, (solution.nodes or ())[0]
    assert isinstance(problem, GraphProblem)
    costs: dict[tuple[str, str], float] = {}
    for tail, head, cost in problem.arcs:
        costs[tail, str(head)] = min(cost, costs.get((tail, str(head)), math.inf))

    def fault(move: _Move) -> str | None:
        tail, head = names[move.tail], names[move.head]
        cost = costs.get((tail, head), problem.default_cost)
        if cost is None:
            return f"there is no arc {tail} -> {head}"
        return None if cost == move.cost else f"{tail} -> {head} costs {cost:g}, not {move.cost:g}"

    return fault


def _system_judge(solution: Solution) -> Callable[[_Move], str | None]:
    problem, graph, nodes = solution.instance.continuous, solution.graph_of_steps, solution.nodes
    assert nodes is not None
    formulas = _Formulas.of(problem)
    sizes = np.max([np.abs(layer).max(axis=0) for layer in nodes], axis=0)
    # Points in short floats may miss a bound by their precision, and the control is then clipped.
    blur = 4 * max(graph.layers[0].blur, graph.layers[-1].blur)

    def fault(move: _Move) -> str | None:
        x, u, y = nodes[move.k][move.tail], move.control, nodes[move.k + 1][move.head]
        reach = (_TOLERANCE + blur) * sizes
        ends = np.array([move.tail]), np.array([move.head])
        if graph.lattice is not None and graph.stages[move.k].misses(*ends) is not None:
            reach = reach + graph.lattice.spacing * (0.5 + _TOLERANCE)
        found = formulas.fault(move.k, x, u, y, move.cost, reach, sizes)
        names = map(str, (*problem.states, *problem.controls))
        place = ", ".join(
            f"{name} = {each:.6g}" for name, each in zip(names, [*x, *u], strict=True)
        )
        return found and f"at stage {move.k}, from {place}, {found}"

    return fault


@dataclass(frozen=True, eq=False)
class _Formulas:
    """All of the user's expressions."""

    problem: Problem
    dynamics: list[Reading]
    cost: Reading
    terms: list[Reading]
    regions: list[Reading]
    state_regions: list[Reading]

    @classmethod
    def of(cls, problem: Problem) -> "_Formulas":
        regions = {region: Formula(region, problem) for region in problem.forbidden}
        return cls(
            problem,
            *step_readings(problem),
            [*regions.values()],
            [each for region, each in regions.items() if not region.has(*problem.controls)],
        )

    def fault(
        self, k: int, x: Floats, u: Floats, y: Floats, cost: float, reach: Floats, sizes: Floats
    ) -> str | None:
        """What is wrong with the move from x to y, if anything."""
        problem, point = self.problem, np.concatenate([x, u])
        bounds = {**problem.states, **problem.controls}
        scales = np.concatenate([sizes, np.maximum(np.abs(u), sizes.max())])
        for (name, (low, high)), value, scale in zip(bounds.items(), point, scales, strict=True):
            if not low - _TOLERANCE * scale <= value <= high + _TOLERANCE * scale:
                return f"{name} is outside its bounds"
        for (name, (low, high)), f, end, room in zip(
            problem.states.items(), self.dynamics, y, reach, strict=True
        ):
            period = high - low if name in problem.periodic else math.inf
            if not f.takes(k, point, scales, end, room, period):
                return f"the next {name} is {f.at(k, point):.10g}, not {end:.10g}"
        # Rounding goes with the size of the terms, which may cancel.
        size = abs(cost) + float(np.nansum(np.abs([f.at(k, point) for f in self.terms])))
        if not self.cost.takes(k, point, scales, cost, _TOLERANCE * size):
            return f"the cost is {self.cost.at(k, point):.10g}, not {cost:.10g}"
        places = [(each, k, point) for each in self.regions]
        places += [(each, k + 1, np.concatenate([y, u])) for each in self.state_regions]
        for region, stage, place in places:
            if region.at(stage, place) == 1 and 0 not in region.around(stage, place, scales):
                return "the move is forbidden"
        return None
