"""The feasible flow that is nearest to a solver's, for a flow whose policy misses a constraint.

It is a linear program on the moves in use and on the best few of each node: as much as possible
of the given flow is kept, and as little as possible added. Costs play almost no part, so the
result is good only if the solver's flow was.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from formulations.core.formulation import SolverFailed
from formulations.core.run import Run
from formulations.graph.certificate import LowerBound
from formulations.graph.flow import Flow, flow_from_moves, summed
from formulations.graph.kernels.ranking import NO_JITTER
from formulations.graph.stage import Arcs, joined
from formulations.graph.staged import StagedGraph
from formulations.solvers.highs import MASS_SCALE, Matrices, solve_matrices
from formulations.solvers.priced.columns import best_moves
from formulations.solvers.priced.programs import program_on

#: Moves with less than this share of the heaviest one's mass are a solver's traces.
_TRACE = 1e-11
#: Up to this many moves, all are offered if the best few do not do.
_MOST_MOVES = 200_000


def repaired(graph: StagedGraph, flow: Flow, lower: LowerBound, run: Run) -> Flow | None:
    """A flow near this one that meets all constraints, if one is found."""
    heaviest = max(part.masses.max(initial=0) for part in flow)
    if not heaviest:
        return None
    flow = tuple(part.where(part.masses > _TRACE * heaviest) for part in flow)
    used = [
        Arcs(t, h, stage.cost(t, h)) for stage, (t, h, _) in zip(graph.stages, flow, strict=True)
    ]
    best = best_moves(graph, lower, 1.0, NO_JITTER, everywhere=True)
    best = [
        each._replace(costs=s.cost(*each[:2])) for s, each in zip(graph.stages, best, strict=True)
    ]
    found = _nearest(
        graph, flow, used, [joined([*each]) for each in zip(used, best, strict=True)], lower, run
    )
    if found is None and graph.size <= _MOST_MOVES:
        return _nearest(graph, flow, used, [stage.arcs for stage in graph.stages], lower, run)
    return found


def _nearest(
    graph: StagedGraph,
    flow: Flow,
    used: list[Arcs],
    offered: list[Arcs],
    lower: LowerBound,
    run: Run,
) -> Flow | None:
    kept, program = program_on(graph, used).minimum, program_on(graph, offered).minimum
    given, count = np.concatenate([part.masses for part in flow]), len(joined(offered).costs)
    slack = np.concatenate([_slack(graph, k, moves, lower) for k, moves in enumerate(offered)])
    dearness = slack / (slack + (np.median(slack) or 1.0))
    others, scale = len(program.objective) - count, MASS_SCALE / flow[0].masses.sum()
    limits = program.limits * scale
    matrices = Matrices(
        minimise=True,
        objective=np.concatenate([-np.ones(len(given)), 1 + 10 * dearness, np.zeros(others)]),
        rows=sparse.csc_array(sparse.hstack([kept.rows[:, : len(given)], program.rows], "csc")),
        floors=limits,
        limits=limits,
        least=np.zeros(len(given) + count + others),
        most=np.append(given * scale, np.full(count + others, np.inf)),
        integer=np.zeros(len(given) + count + others, dtype=bool),
    )
    try:
        answer = solve_matrices(matrices, replace(run, solver_options={}, max_iterations=None))[0]
    except SolverFailed:
        return None
    if answer.status != "optimal" or answer.primal is None:
        return None
    masses = answer.primal / scale
    parts = zip(
        flow_from_moves(used, masses), flow_from_moves(offered, masses[len(given) :]), strict=True
    )
    return tuple(summed(pair) for pair in parts)


def _slack(graph: StagedGraph, k: int, moves: Arcs, lower: LowerBound) -> np.ndarray:
    """How much more than the best move of its node each costs, prices included."""
    charges = lower.prices @ graph.stage_usage(k, moves.tails, moves.heads)
    after = graph.stages[k].expected(lower.values[k + 1])[moves.heads]
    with np.errstate(invalid="ignore"):
        slack = moves.costs + charges + after - lower.values[k][moves.tails]
    return np.nan_to_num(slack, nan=1e100).clip(0, 1e100)
