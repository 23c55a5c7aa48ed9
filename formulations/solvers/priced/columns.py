"""The solver `columns`: any staged graph with linear terms, without listing all its moves.

A round solves the flow program on the moves found so far, and sweeps its terminal values and
prices back over all moves. That gives a lower bound, and each node's best few moves. Once the
program has those already, it is optimal. Its duals are held in a box round the best so far, which
widens while it holds mass back (the boxstep method).

If the graph is a network but for bounds on means, `multiscale` supplies the best terminal values
for each round's prices, and a flow that meets the ends. The program only has to find the prices.
"""

import math
from collections.abc import Iterator

import numpy as np

from ddot_model.values import Floats, Mask
from formulations.core.run import Run
from formulations.graph.certificate import LowerBound
from formulations.graph.kernels.ranking import JITTER_PERIOD
from formulations.graph.priced.farkas import refutation
from formulations.graph.priced.lower import priced_bound, priced_stages
from formulations.graph.stage import Arcs, joined
from formulations.graph.staged import StagedGraph
from formulations.solvers.priced.master import Master, Optimum
from formulations.solvers.priced.networks import Answer, guide

#: The moves that a sweep proposes for a node.
_MOVES = 3
#: The first radius, in sizes of the values, and how far it may grow before mass is given up.
_FIRST_RADIUS, _WIDENING, _WIDEST = 0.25, 4.0, 1e9
#: From this radius on, the duals are tried as a proof that there is no flow.
_WIDE = 10.0
#: The box widens if the bound fell short of the program's optimum by less than this share of the
#: gain that it promised.
_SETTLED = 0.3
_SHARE_OF_TOL = 1e-2


def is_a_sweep(graph: StagedGraph) -> bool:
    """Whether nothing is asked of where the mass goes, so that dynamic programming is all."""
    return graph.matches[1].kind == "free" and not graph.sides.kinds and not graph.entropy


def solve_by_sweep(graph: StagedGraph) -> Answer:
    """One backward sweep. There is no flow to return: it is the one that follows the values."""
    lower = priced_bound(graph, None, None)
    return Answer(lower.bound, math.nan, lower.values[-1], lower.prices, None, 1)


def solve_by_columns(graph: StagedGraph, run: Run) -> Answer:
    """Solve the graph. If it is infeasible, the flow of the answer misses some constraint."""
    if is_a_sweep(graph):
        return solve_by_sweep(graph)
    best, optimum, done = priced_bound(graph, None, None), None, 0
    search = rounds(graph, best, _size(graph, best), run)
    for done, (best, optimum) in enumerate(search, 1):
        left = f"{optimum.missed:.2g} to route" if optimum.missed else f"upper {optimum.value:.10g}"
        run.progress(f"round {done}: lower {best.bound:.10g}, {left}")
        gap = math.inf if optimum.missed else optimum.value - best.bound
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
    master, rng = Master(graph, size, weight), np.random.default_rng(0)
    radius, last = size * (_FIRST_RADIUS if weight else 1.0), graph.layers[-1].size
    latest, centre, optimum, guided, promised = best, _duals(best), None, None, 0.0
    while True:
        jitter, fresh = 1e-13 * size * rng.random(JITTER_PERIOD), 0
        if optimum is not None or not weight:
            fresh = master.add(best_moves(graph, latest, weight, jitter, optimum is None))
        if weight and (guided is None or not np.allclose(guided, latest.prices, rtol=1e-9, atol=0)):
            guided, found = latest.prices, guide(graph, latest.prices, run)
            better = latest if found is None else priced_bound(graph, found.terminal, found.prices)
            if found is not None or optimum is None:
                fresh += master.add(best_moves(graph, better, weight, jitter, optimum is None))
            if found is not None and found.flow is not None:
                fresh += master.add([Arcs(*part) for part in found.flow])
            best = max(better, best, key=lambda each: each.bound)
        if optimum is not None:
            held = weight and optimum.missed
            gap = optimum.value - best.bound
            if held and (not fresh or gap <= _SETTLED * (optimum.value - promised)):
                radius *= _WIDENING
            if (
                weight
                and held
                and radius > _WIDE * size
                and refutation(graph, best.values[-1], best.prices)
            ):
                return
            if radius > _WIDEST * size or not (fresh or held):
                return
        centre, promised = _duals(best) if weight else centre, best.bound
        if run.should_stop() or (optimum := master.solve(centre, radius, run)) is None:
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
