"""The plan of a problem with one state and kinks or jumps, from a table of all pair costs.

Extrapolating c(x, y) from a few solved pairs needs it smooth, so here it is computed for every
pair, on the graph of `line_graph`. The same is done with about half and a quarter of the nodes, and
the changes make the error.
"""

from dataclasses import replace

import numpy as np

from ddot_model.marginals.base import Marginal
from ddot_model.marginals.quantiles import Quantiles
from ddot_model.marginals.simple import Points
from ddot_model.values import Floats
from formulations.core.run import Run
from formulations.trajectory.curves import checked
from formulations.trajectory.line_graph import Line, paths
from formulations.trajectory.matching import Matching
from formulations.trajectory.plan import Plan
from formulations.trajectory.search import Search

#: A density is cut into cells between these two of its quantiles; the end cells take the rest.
_BULK = np.array([1e-6, 1 - 1e-6])
_MOST_REFINED = 64
#: Not powers of two: nested graphs can share their best nodes, and so agree on a wrong value.
_THINNINGS = (3.7, 1.9, 1.0)


def line_plan(
    line: Line, ends: tuple[Points | None, Points | None], search: Search, run: Run
) -> tuple[Plan, Points, Points]:
    """The plan and the points that it joins. An end that is None is a density."""
    found = []
    for thinning in _THINNINGS:
        count = max(8, round(line.count / thinning))
        found.append(_on_one_graph(replace(line, count=count), ends, run))
        if run.should_stop():
            break
    plan, sources, targets = found[-1]
    costs = [each.cost for each, _, _ in found if each.routed]
    changes = np.abs(np.diff(costs))
    doubt = float(2 * changes[-1] + changes[:-1].sum() / 2) if len(changes) else np.inf
    if plan.routed and None not in ends and len(plan.curves) <= _MOST_REFINED:
        refined = plan._replace(curves=search.refined(plan.curves))
        plan, doubt = refined, max(doubt if len(changes) else 0.0, plan.cost - refined.cost)
    return plan._replace(doubt=doubt if np.isfinite(doubt) else abs(plan.cost)), sources, targets


def _on_one_graph(
    line: Line, ends: tuple[Points | None, Points | None], run: Run
) -> tuple[Plan, Points, Points]:
    problem, (sources, targets) = line.problem, ends
    sources = sources or _cells(problem.initial, line, np.empty(0))
    if targets is None:
        arrivals = sources.points[:, 0] if line.scales.special.any() else np.empty(0)
        for k in range(problem.steps):
            arrivals = line.drifted(k, arrivals)
        # Cells that the sources' own drift onto let that mass do nothing all the way.
        targets = _cells(problem.goal, line, arrivals if ends[0] is None else np.empty(0))
    graph = line.graph(sources.points[:, 0], targets.points[:, 0])
    run.progress(f"pair costs on {max(layer.size for layer in graph.layers):,} nodes")
    (table, nodes), matching = line.table(graph), Matching.of(problem, sources, targets)
    barred = ~np.isfinite(table + matching.arrival)
    pairs, masses = matching.cheapest(np.where(barred, 0, table), barred * 1.0, run)
    pairs, masses = matching.with_light_atoms(pairs, masses, lambda pair: not barred[pair])
    real = np.array([not barred[pair] for pair in pairs], dtype=bool)
    rows, columns = np.array(pairs, dtype=np.int64).reshape(-1, 2)[real].T
    candidates = list(paths(graph, rows, nodes[rows, columns])) if real.any() else []
    found = checked(problem, line.scales, candidates)
    real[real] = [each is not None for each in found]
    pairs = [pair for pair, kept in zip(pairs, real, strict=True) if kept]
    plan = Plan(
        pairs=pairs,
        curves=[each._replace(converged=True) for each in found if each],
        masses=masses[real],
        unrouted=float(masses[~real].sum()),
        doubt=0.0,
        complete=True,
        rounds=1,
        tried=table.size,
        failed=int(barred.sum()),
        charge=matching.charge(pairs, masses[real]),
    )
    return plan, sources, targets


def _cells(marginal: Marginal, line: Line, given: Floats) -> Points:
    """The mass nearest to each of the `given` states, and to even ones beyond their range."""
    quantiles = Quantiles.of(marginal, line.problem.system.state_bounds[0])
    low, high = quantiles.at(_BULK)
    edges = np.linspace(low, high, line.count // 2 + 1)
    nodes, given = (edges[1:] + edges[:-1]) / 2, given[(given >= low) & (given <= high)]
    if len(given) > 1:
        margin = (np.ptp(given) / len(given) + edges[1] - edges[0]) / 2
        nodes = np.append(
            given, nodes[(nodes < given.min() - margin) | (nodes > given.max() + margin)]
        )
    nodes = np.unique(nodes)
    below = quantiles.below((nodes[1:] + nodes[:-1]) / 2)
    masses = np.diff(below, prepend=0, append=1)
    return Points(nodes[masses > 0, None], masses[masses > 0])
