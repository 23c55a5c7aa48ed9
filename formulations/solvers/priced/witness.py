"""Why no flow meets the side constraints, or meets the target in spite of noise.

If all moves are free, any flow costs 0. So terminal values and prices that prove a lower bound
above 0 for those costs prove that there is no flow (Farkas's lemma). They are sought as the duals
of the least total by which the constraints must be missed.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ddot_model.ends import Match
from ddot_model.graph_problem import AnyProblem, GraphProblem
from ddot_model.values import Floats
from formulations.core.formulation import Outcome, SolverFailed
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.graph.certificate import LowerBound
from formulations.graph.flow import Flow
from formulations.graph.priced.lower import priced_bound
from formulations.graph.staged import StagedGraph
from formulations.runtime.stopping import Stopped
from formulations.solvers.priced.columns import NO_MISS, rounds

_MOST_NAMED = 4
#: A proved miss of this share of the least one found is near enough to report.
_NEAR = 0.5


def with_witness(instance: Instance, outcome: Outcome, run: Run) -> Outcome:
    """An outcome without a flow, or in its place the proof that there is none.

    If that is only because mass cannot wait, the witness says so.
    """
    if outcome.upper < math.inf:
        return outcome
    found = None
    with suppress(Stopped, SolverFailed):
        found = run.computations.once(("witness", instance.graph), lambda: _witness(instance, run))
    return outcome if found is None else Outcome(witness=found)


def _witness(instance: Instance, run: Run) -> str | None:
    problem, graph = instance.problem, instance.graph
    found = graph.witness or (
        None if graph.has_pair_costs else _unmet_constraints(graph, problem, run)
    )
    if found is None or not isinstance(problem, GraphProblem) or problem.wait is not None:
        return found
    waiting = Instance.of(problem.replace(wait=0.0)).graph
    if waiting.witness is None and (waiting.has_pair_costs or any_flow(waiting, run) is not None):
        return f"{found}. That is only because mass cannot wait; give graph.wait to let it"
    return found


def any_flow(graph: StagedGraph, run: Run) -> Flow | None:
    """A flow that meets the constraints, whatever it costs; None if none is found."""
    return _least_miss(_without_costs(graph), run)[1]


def _without_costs(graph: StagedGraph) -> StagedGraph:
    first, last = graph.matches
    if first.kind == "kl":  # any measure will do there, and one of total 1 is within these limits
        graph, first = replace(graph, initial=2 * np.sign(graph.initial)), Match("at-most")
    if last.kind == "kl":
        graph, last = replace(graph, target=np.sign(graph.target)), Match("free")
    return replace(graph, matches=(first, last), terminal=None, entropy=0.0)


def _least_miss(free: StagedGraph, run: Run) -> tuple[LowerBound, Flow | None]:
    start = best = priced_bound(free, None, None, 0.0)
    for best, optimum in rounds(free, start, 1.0, replace(run, solver_options={}), 0.0):
        if optimum.missed <= NO_MISS:
            return best, optimum.flow
        if best.bound >= _NEAR * optimum.value:
            break
    return best, None


def _unmet_constraints(graph: StagedGraph, problem: AnyProblem, run: Run) -> str | None:
    """A witness of infeasibility in words, if one is found."""
    if not graph.whole:  # to move nothing is always allowed
        return None
    free = _without_costs(graph)
    best, last = _least_miss(free, run)[0], free.matches[1]
    if best.bound <= NO_MISS:
        return None
    causes = list(_causes(free, problem, best.prices))
    if np.ptp(best.values[-1][free.sinks]) > 0 or last.exact:
        causes.append("the target")
    noise = ", because of the noise" * graph.random
    what = causes[0] if len(causes) == 1 else f"all of these: {'; '.join(causes)}"
    return f"{graph.qualifier}in {graph.horizon} no flow keeps to {what}{noise}"


def _causes(graph: StagedGraph, problem: AnyProblem, prices: Floats) -> Iterator[str]:
    for rows, own in graph.sides.split(prices):
        index = rows.index[own > 1e-9 * prices.max()]
        if not len(index):
            continue
        if rows.name == "density":
            yield f"max_density (at step{_some(np.unique(index[:, 0]).tolist())})"
        elif rows.name == "limit":
            yield from (problem.limits[row].name for row in index[:_MOST_NAMED, 0])
            yield from [f"{len(index) - _MOST_NAMED} more bounds"] * (len(index) > _MOST_NAMED)
        else:
            assert isinstance(problem, GraphProblem)
            arcs = [problem.arcs[n] for n in np.unique(index[:, 1])]
            ends = [f"{a} -> {b if isinstance(b, str) else ' or '.join(b)}" for a, b, _ in arcs]
            yield f"the capacity of the arc{_some(ends)}"


def _some(items: list[object] | list[str]) -> str:
    """What follows a noun: its plural ending, and the first few items."""
    more = f" and {len(items) - _MOST_NAMED:,} more" * (len(items) > _MOST_NAMED)
    return f"{'s' * (len(items) > 1)} {', '.join(map(str, items[:_MOST_NAMED]))}{more}"
