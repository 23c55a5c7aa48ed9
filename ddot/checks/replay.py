"""The moves of an optimal flow, replayed through the user's own expressions.

All formulations on the grid share one discretiser, so a fault in it would pass every comparison
between them. This check shares none of its code: mpmath evaluates the dynamics, the cost and the
forbidden regions as the user wrote them, at the states and controls that the solution reports.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ddot.checks.findings import Check
from ddot.checks.recount import Move, Recount, chances_of
from ddot.checks.step_judge import TOLERANCE, Ends, StepJudge
from ddot_model.features import is_classical
from ddot_model.graph_problem import GraphProblem
from formulations.graph.flow import StageFlow
from formulations.results.grid_transport import GridTransport
from formulations.results.soft_transport import SoftTransport
from formulations.results.solution import Solution

CLAIM = "moves replayed"
#: With more moves than this, the heaviest half and an even spread of the others are replayed.
_MOST_MOVES = 1_000
#: With noise, fewer are replayed, so that about this many of its values are tried in all.
_MOST_OUTCOMES = 20_000
#: Of a soft policy, the moves of so many nodes in each stage are candidates.
_SOFT_NODES = 20

_Judge = Callable[[Move], str | None]


def with_likeliest_moves(solution: Solution) -> Solution:
    """The solution; but of a soft policy, which makes every move, only some that carry most.

    Those are no whole flow, so they bound nothing.
    """
    if not isinstance(own := solution._transport, SoftTransport):
        return solution
    return replace(solution, upper=math.inf, _transport=own.likeliest(_SOFT_NODES))


def replay(solution: Solution) -> Check:
    """Whether each move ends where the flow says, keeps the bounds, and costs what was charged.

    Beyond the problem of Theorem 1, a flow that gives an upper bound is recounted too.
    """
    problem, moves = solution.problem, _moves(solution)
    judge = _graph_judge if isinstance(problem, GraphProblem) else _system_judge
    fault_of, most = judge(solution)
    chosen = _some(moves, most)
    faults = [fault for move in chosen if (fault := fault_of(move))]
    count = f"{len(chosen):,} of the {len(moves):,}" if len(chosen) < len(moves) else "all"
    subject = f"{count} moves of {solution.formulation}"
    if faults:
        detail = f"{len(faults):,} among {subject} contradict the problem as written: {faults[0]}"
        return Check(CLAIM, "violated", detail, counts=False)
    if isinstance(problem, GraphProblem):
        detail = f"{subject} follow the problem's own arcs, at their costs"
    else:
        rounded = solution.diagnostics.get("landing_error", 0.0) > TOLERANCE
        ends = "ends (to half a spacing)" if rounded else "ends"
        what = "mean ends, bounds and mean costs" if problem.noise else f"{ends}, bounds and costs"
        detail = f"{subject} have the {what} of the problem's own expressions"
    if not is_classical(problem) and solution.upper < math.inf:
        recount = Recount(solution, moves)
        if fault := next(recount.faults(), None):
            detail = f"the flow of {solution.formulation} contradicts the problem as written"
            return Check(CLAIM, "violated", f"{detail}: {fault}", counts=False)
        detail += "; recounted, the flow keeps to its ends and limits"
        if recount.left_out:
            detail += f" (not recounted: {', '.join(dict.fromkeys(recount.left_out))})"
    return Check(CLAIM, "holds", detail, counts=False)


def _moves(solution: Solution) -> list[Move]:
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
        moves += [Move(k, *row) for row in zip(*columns, outcomes, strict=True)]
    return moves


def _some(moves: list[Move], most: int) -> list[Move]:
    if len(moves) <= most:
        return moves
    ordered, half = sorted(moves, key=lambda move: -move.mass), most // 2
    spread = np.linspace(half, len(moves) - 1, half, dtype=np.int64)
    return ordered[:half] + [ordered[each] for each in spread]


def _graph_judge(solution: Solution) -> tuple[_Judge, int]:
    problem, names = solution.problem, (solution.nodes or ())[0]
    assert isinstance(problem, GraphProblem)
    arcs: dict[tuple[str, frozenset[str]], list[tuple[Mapping[str, float], float]]] = {}
    waits = [] if problem.wait is None else [(node, node, problem.wait) for node in names]
    for tail, head, cost in (*problem.arcs, *waits):
        chances = chances_of(head)
        arcs.setdefault((tail, frozenset(chances)), []).append((chances, cost))

    def fault(move: Move) -> str | None:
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

    return fault, _MOST_MOVES


def _system_judge(solution: Solution) -> tuple[_Judge, int]:
    problem, graph, nodes = solution.instance.continuous, solution.graph_of_steps, solution.nodes
    assert nodes is not None
    sizes = np.max([np.abs(layer).max(axis=0) for layer in nodes], axis=0)
    judge = StepJudge(problem, sizes)
    # Points in short floats may miss a bound by their precision, and the control is then clipped.
    reach = (TOLERANCE + 4 * max(graph.layers[0].blur, graph.layers[-1].blur)) * sizes
    rounds = solution.instance.graph.moves is None and not (problem.noise or problem.entropy)
    if graph.lattice is not None and rounds:
        reach = reach + graph.lattice.spacing * (0.5 + TOLERANCE)
    no_cells = np.zeros(len(sizes)), np.outer(np.ones(len(sizes)), [-np.inf, np.inf])

    def fault(move: Move) -> str | None:
        x, u, lattice = nodes[move.k][move.tail], move.control, graph.layers[move.k + 1].lattice
        cells = (lattice.spacing, lattice.box) if lattice else no_cells
        heads, chances = map(np.array, zip(*move.outcomes.items(), strict=True))
        ends = Ends(nodes[move.k + 1][heads], chances, reach, *cells)
        found = next(judge.faults(move.k, x, u, ends, move.cost), None)
        if found is None and abs(chances.sum() - 1) > TOLERANCE:
            found = f"the probabilities of the outcomes add up to {chances.sum():.10g}"
        names = map(str, (*problem.states, *problem.controls))
        place = ", ".join(
            f"{name} = {each:.6g}" for name, each in zip(names, [*x, *u], strict=True)
        )
        return found and f"at stage {move.k}, from {place}, {found}"

    return fault, min(_MOST_MOVES, max(2, _MOST_OUTCOMES // judge.work))
