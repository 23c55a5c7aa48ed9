"""The moves of an optimal flow, replayed through the user's own expressions.

All formulations on the grid share one discretiser, so a fault in it would pass every comparison
between them. This check shares none of its code: mpmath evaluates the dynamics, the cost and the
forbidden regions as the user wrote them, at the states and controls that the solution reports.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddot.checks.findings import Check, Verdict
from ddot.checks.readings import Formula, Reading, step_readings
from ddot_model.graph_problem import GraphProblem
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.graph.flow import StageFlow
from formulations.results.grid_transport import GridTransport
from formulations.results.solution import Solution

CLAIM = "moves replayed"
#: With more moves than this, the heaviest half and an even spread of the others are replayed.
_MOST_MOVES = 1_000
_TOLERANCE = 1e-9


class _Move(NamedTuple):
    k: int
    tail: int
    aim: int
    mass: float
    cost: float
    control: Floats
    outcomes: dict[int, float]

    @property
    def head(self) -> int:
        """Its node, or the first of several."""
        return next(iter(self.outcomes))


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
    """Step by step; but where moves have aims, those of the flow itself, with aims for heads."""
    graph, own, moves = solution.instance.graph, solution._transport, []
    if isinstance(own, GridTransport) and any(each.outcomes is not None for each in graph.stages):
        flow = list(own.flow)
    else:
        graph, tables = solution.graph_of_steps, (each.tocoo() for each in solution.flows or ())
        flow = [StageFlow(m.row.astype(np.int64), m.col.astype(np.int64), m.data) for m in tables]
    for k, ((tails, heads, masses), stage) in enumerate(zip(flow, graph.stages, strict=True)):
        ends = stage.landings(heads)
        rows = (slice(*each) for each in pairwise(ends.indptr))
        outcomes = [
            dict(zip(ends.indices[row].tolist(), ends.data[row], strict=True)) for row in rows
        ]
        columns = tails, heads, masses, stage.cost(tails, heads), stage.controls(tails, heads)
        moves += [_Move(k, *row) for row in zip(*columns, outcomes, strict=True)]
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
    arcs: dict[tuple[str, frozenset[str]], list[tuple[Mapping[str, float], float]]] = {}
    waits = [] if problem.wait is None else [(node, node, problem.wait) for node in names]
    for tail, head, cost in (*problem.arcs, *waits):
        chances = {head: 1.0} if isinstance(head, str) else {n: p for n, p in head.items() if p}
        arcs.setdefault((tail, frozenset(chances)), []).append((chances, cost))

    def fault(move: _Move) -> str | None:
        tail, ends = names[move.tail], {names[node]: p for node, p in move.outcomes.items()}
        costs = [
            cost
            for chances, cost in arcs.get((tail, frozenset(ends)), ())
            if all(math.isclose(p, ends[node], rel_tol=1e-8) for node, p in chances.items())
        ]
        if not costs and len(ends) == 1 and problem.default_cost is not None:
            costs = [problem.default_cost]
        arc = f"{tail} -> {' or '.join(ends)}"
        if not costs:
            return f"there is no arc {arc}"
        allowed = costs if problem.capacities or problem.entropy else [min(costs)]
        return None if move.cost in allowed else f"{arc} costs {min(costs):g}, not {move.cost:g}"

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
        if graph.lattice is not None and solution.instance.graph.moves is None:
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
