"""Whether the target can be reached: stranded tails, and witnesses of infeasibility."""

from dataclasses import replace
from itertools import product

import numpy as np

from ddot_model.errors import ProblemError
from ddot_model.limits import NOTABLE_MASS, STRANDED_MASS
from ddot_model.values import Floats, Indices, normalised
from formulations.graph.flow import measures, no_flow
from formulations.graph.kernels.ranking import JITTER_PERIOD
from formulations.graph.layer import Layer
from formulations.graph.light_weights import serving_weights, weight_slack
from formulations.graph.pair_stage import BLOCK
from formulations.graph.routing import ROUNDING_MASS, route, trimmed
from formulations.graph.stage import Arcs, joined
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import forward, only

_ROUNDING, _NO_EXCESS = 2e-15, 1e-12
_TRIAL_ARCS_PER_NODE = 40
_BEYOND_COSTS = 1e200
_BULK_LEAVES_OUT = 0.01


def settled(graph: StagedGraph, limit: float | None = None, total: float = 1.0) -> StagedGraph:
    """The graph with its stranded mass dropped, or with a witness that it is more than `limit`.

    The witness calls all of the mass `total`.
    """
    if all(stage.complete for stage in graph.stages):
        return graph
    useful = graph.cost_to_go
    initial = np.where(np.isfinite(useful[0]), graph.initial, 0.0)
    target = np.where(np.isfinite(graph.cost_to_come[-1]), graph.target, 0.0)
    stranded = max((graph.initial - initial).sum(), (graph.target - target).sum())

    slack = weight_slack(graph)
    all_written = all(each.given is not None for each in graph.written)
    if all_written:
        limit = STRANDED_MASS
    elif limit is None:
        limit = NOTABLE_MASS
    # Either these sources reach no target, or all sources together miss some.
    dead_ends = (graph.initial - initial).sum() >= stranded
    stuck = graph.sources[initial[graph.sources] == 0] if dead_ends else graph.sources
    if graph.fitted and stranded > max(limit, 2 * slack):  # this spares a slow maximum flow
        return infeasible(graph, _witness(graph, total, stuck), advice(stranded, limit))

    rng = np.random.default_rng(0)
    offered = [trial_arcs(graph, k, useful[k + 1], rng) for k in range(graph.steps)]
    routing = route(graph, no_flow(graph), useful, offered, enough=stranded + _ROUNDING)
    if routing.shortfall > max(limit, 2 * slack):
        cut = graph.sources[routing.reached[graph.sources]]
        hint = None if all_written else advice(routing.shortfall, limit)
        # A flow that stopped at the mass without a route has not looked for a cut.
        return infeasible(graph, _witness(graph, total, cut, stuck), hint)
    rests = zip((routing.unsent, routing.unmet), graph.written, strict=True)
    if any(((rest > slack * each.masses) & (each.masses > 0)).any() for rest, each in rests):
        served = serving_weights(graph, offered, slack, limit, total)
        if isinstance(served, str):
            return infeasible(graph, served)
        routing = route(graph, trimmed(graph, served), useful, offered, stranded + _ROUNDING)
    if stranded > routing.shortfall + STRANDED_MASS:  # a route exists, but its cost is infinite
        raise ProblemError("cost: along a path it adds up to more than 1e308; use smaller units")
    if routing.shortfall > (ROUNDING_MASS if all_written else _ROUNDING):
        stranded = routing.shortfall
        initial, *_, target = measures(graph, routing.flow)
    if not stranded:
        return graph
    cause = ", which is within the rounding of the weights," if all_written else ""
    return replace(
        graph,
        initial=normalised(initial),
        target=normalised(target),
        warnings=(*graph.warnings, f"mass {stranded:.2g}{cause} has no route and is dropped"),
        diagnostics={**graph.diagnostics, "stranded_mass": float(stranded)},
    )


def advice(shortfall: float, limit: float) -> str | None:
    """How to drop this much mass, if it is little enough to be a density's tail."""
    if shortfall > _BULK_LEAVES_OUT:
        return None
    return f"to drop the mass without a route, raise grid.stranded_mass from {limit:g}"


def infeasible(graph: StagedGraph, witness: str, hint: str | None = None) -> StagedGraph:
    """The graph with this witness, and with notes on what may give it a transport."""
    notes = []
    if graph.lattice:
        notes.append("a finer or wider grid may have a route that this one lacks")
    if graph.lattice and not graph.fitted and graph.times[-1] > graph.steps:
        notes.append(
            "arcs of several steps need close nodes; give no counts to have them fitted, or "
            "grid.controls for rounded moves"
        )
    if hint is not None:
        notes.append(hint)
    return replace(graph, witness=witness, warnings=(*graph.warnings, *notes))


def trial_arcs(graph: StagedGraph, k: int, to_go: Floats, rng: np.random.Generator) -> Arcs:
    """All arcs of a small stage. Of a large one a random few and the longest, which mostly do."""
    stage = graph.stages[k]
    count = max(BLOCK, _TRIAL_ARCS_PER_NODE * max(stage.shape))
    if stage.size <= count:
        return stage.arcs
    tails, heads = (rng.integers(size, size=count) for size in stage.shape)
    arcs = Arcs(tails, heads, stage.cost(tails, heads))
    parts = [arcs.where(np.isfinite(arcs.costs))]
    # A bound that binds leaves room only for the moves that go furthest in some direction.
    jitter = _BEYOND_COSTS / 2 * rng.random(JITTER_PERIOD)
    starts = graph.initial > 0 if k == 0 else True
    for onwards, layer, wanted in ((False, k + 1, np.isfinite(to_go)), (True, k, starts)):
        points = graph.layers[layer].points
        for height in _directions(points.shape[1]) @ points.T:
            tilt = np.where(
                wanted, _BEYOND_COSTS * np.unique(height, return_inverse=True)[1], np.inf
            )
            parts.append(stage.best_arcs(tilt, 1, onwards, jitter))
    return joined(parts)


def _directions(axes: int) -> Floats:
    """Both ways along each axis and, in two or three dimensions, towards each corner."""
    corners = product((-1.0, 1.0), repeat=axes) if axes in (2, 3) else ()
    return np.vstack([np.eye(axes), -np.eye(axes), *corners])


def _witness(graph: StagedGraph, total: float, *candidates: Indices) -> str:
    """The first set of sources whose mass exceeds that of all the targets they reach, in words."""
    for sources in candidates:
        starts = only(np.isin(np.arange(len(graph.initial)), sources))
        reachable = np.isfinite(forward(graph.stages, starts).values[-1])[graph.sinks]
        mass, room = graph.initial[sources].sum(), graph.target[graph.sinks[reachable]].sum()
        if mass > room * (1 + _NO_EXCESS):
            break
    else:
        raise ArithmeticError("the minimum cut is not a witness of infeasibility")
    steps, here, mass, room = graph.horizon, graph.qualifier, mass * total, room * total
    start = f"the initial mass {mass:.6g} at {bulk(graph.layers[0], sources, graph.initial)}"
    beyond = bulk(graph.layers[-1], graph.sinks[~reachable], graph.target)
    if room <= _BULK_LEAVES_OUT * mass and (graph.layers[-1].lattice or not reachable.any()):
        fails = "can reach almost none" if reachable.any() else "cannot reach any"
        return f"{here}{start} {fails} of the target, at {beyond}, in {steps}"
    return (
        f"{here}in {steps}, {start} can reach only the target mass {room:.6g} at "
        f"{bulk(graph.layers[-1], graph.sinks[reachable], graph.target)}; the other "
        f"{mass - room:.3g} would have to get to {beyond}, and cannot"
    )


def bulk(layer: Layer, nodes: Indices, masses: Floats) -> str:
    """Where the mass of these nodes lies. A density's tails would stretch that to the whole box."""
    if layer.lattice is None:
        return layer.describe(nodes)
    nodes = nodes[np.argsort(masses[nodes])]
    return layer.describe(nodes[np.cumsum(masses[nodes]) > _BULK_LEAVES_OUT * masses[nodes].sum()])
