"""The solver `columns`: any staged graph with linear terms, without listing all its moves.

A round solves the flow program on the moves found so far, and sweeps its terminal values and
prices back over all moves. That gives a lower bound, and each node's best few moves. Once the
program has those already, it is optimal. Its duals are held in a box round the best so far, which
widens while it holds mass back (the boxstep method).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddot_model.values import Floats, Mask
from formulations.core.run import Run
from formulations.graph.certificate import LowerBound
from formulations.graph.flow import Flow
from formulations.graph.kernels.ranking import JITTER_PERIOD
from formulations.graph.priced.lower import priced_bound, priced_stages
from formulations.graph.priced.upper import pushed, total_cost
from formulations.graph.stage import Arcs, joined
from formulations.graph.staged import StagedGraph
from formulations.solvers.priced.master import Master, Optimum

#: The moves that a sweep proposes for a node.
_MOVES = 3
#: A share of the mass below this, in the box's columns, is the solver's rounding.
NO_MISS = 1e-12
#: The first radius, in sizes of the values, and how far it may grow before mass is given up.
_FIRST_RADIUS, _WIDENING, _WIDEST = 0.25, 4.0, 1e9
_SHARE_OF_TOL = 1e-2


@dataclass(frozen=True, eq=False)
class Answer:
    """The best duals with their bound, and the last flow with its cost. It may miss constraints."""

    dual_value: float
    primal_value: float
    terminal: Floats
    prices: Floats
    flow: Flow | None
    iterations: int


def is_a_sweep(graph: StagedGraph) -> bool:
    """Whether nothing is asked of where the mass goes, so that dynamic programming is all."""
    return graph.matches[1].kind == "free" and not graph.sides.kinds


def solve_by_sweep(graph: StagedGraph) -> Answer:
    """One backward sweep, and the flow that follows its choices."""
    lower = priced_bound(graph, None, None)
    flow = pushed(graph, None, lower)
    return Answer(lower.bound, total_cost(graph, flow)[0], lower.values[-1], lower.prices, flow, 1)


def solve_by_columns(graph: StagedGraph, run: Run) -> Answer:
    """Solve the graph. If it is infeasible, the flow of the answer misses some constraint."""
    if is_a_sweep(graph):
        return solve_by_sweep(graph)
    best, optimum, done = priced_bound(graph, None, None), None, 0
    search = rounds(graph, best, _size(graph, best), run)
    for done, (best, optimum) in enumerate(search, 1):
        left = (
            f"{optimum.missed:.2g} to route"
            if optimum.missed > NO_MISS
            else f"upper {optimum.value:.10g}"
        )
        run.progress(f"round {done}: lower {best.bound:.10g}, {left}")
        gap = math.inf if optimum.missed > NO_MISS else optimum.value - best.bound
        if gap <= _SHARE_OF_TOL * run.tol * abs(best.bound) or done == run.max_iterations:
            break
    value, flow = (math.nan, None) if optimum is None else (optimum.value, optimum.flow)
    return Answer(best.bound, value, best.values[-1], best.prices, flow, done)


def rounds(
    graph: StagedGraph, best: LowerBound, size: float, run: Run, weight: float = 1.0
) -> Iterator[tuple[LowerBound, Optimum]]:
    """The best bound and the last optimum after each round, until nothing is left to try.

    With `weight` 0 the moves are free, and the box stays at +-`size`: the optimum is then the
    least total by which the constraints must be missed.
    """
    master, latest, rng = Master(graph, size, weight), best, np.random.default_rng(0)
    radius, last = size * (_FIRST_RADIUS if weight else 1.0), graph.layers[-1].size
    centre, optimum = _duals(best), None
    while True:
        jitter = 1e-13 * size * rng.random(JITTER_PERIOD)
        fresh = master.add(best_moves(graph, latest, weight, jitter, everywhere=optimum is None))
        if optimum is not None:
            held = weight and optimum.missed > NO_MISS
            improved = latest is best
            settled = not fresh or optimum.value - latest.bound <= 0.1 * radius * optimum.missed
            if held and settled:
                radius *= _WIDENING
            if radius > _WIDEST * size or not (fresh or held):
                return
            if weight and improved:
                centre = _duals(best)
        optimum = (
            None if run.should_stop() else master.solve(centre, np.full(len(centre), radius), run)
        )
        if optimum is None:
            return
        latest = priced_bound(graph, optimum.duals[:last], optimum.duals[last:], weight)
        best = max(latest, best, key=lambda each: each.bound)
        yield best, optimum


def best_moves(
    graph: StagedGraph, lower: LowerBound, weight: float, jitter: Floats, everywhere: bool
) -> list[Arcs]:
    """The moves of least Bellman slack out of each node that such moves reach, and into each.

    With `everywhere`, out of all nodes. Their costs include the prices.
    """
    stages, values, found = priced_stages(graph, lower.prices, weight), lower.values, []
    reached: Mask = graph.initial > 0
    before = np.where(reached & np.isfinite(values[0]), -values[0], np.inf)
    for k, stage in enumerate(stages):
        after = stage.expected(values[k + 1])
        moves = stage.best_arcs(after, _MOVES, False, jitter)
        moves = moves if everywhere else moves.where(reached[moves.tails])
        if stage.outcomes is None:
            into = stage.best_arcs(before, _MOVES, True, jitter)
            moves = joined([moves, into.where(np.isfinite(after[into.heads]))])
            before = stage.sweep_forward(before)[0]
        else:
            before = np.where(np.isfinite(values[k + 1]), -values[k + 1], np.inf)
        reached = stage.arrivals(moves.heads, np.ones(len(moves.heads))) > 0
        found.append(moves)
    return found


def _duals(lower: LowerBound) -> Floats:
    return np.append(np.nan_to_num(lower.values[-1], posinf=0.0), lower.prices)


def _size(graph: StagedGraph, lower: LowerBound) -> float:
    """A guess at how large the values and prices are: what the dearer sinks cost to get to."""
    costs = np.abs(graph.cost_to_come[-1][graph.sinks])
    weights = np.where(np.isfinite(costs), graph.target[graph.sinks], 0.0)
    mean = np.average(np.nan_to_num(costs, posinf=0), weights=weights) if weights.any() else 0.0
    known = abs(lower.bound) / min(1.0, graph.initial.sum()) if math.isfinite(lower.bound) else 0.0
    return max(float(mean), known if graph.whole else 0.0, graph.least_cost) or 1.0
