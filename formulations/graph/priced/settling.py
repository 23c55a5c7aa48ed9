"""What routes alone say about a graph that is not classical: stranded tails, or a witness.

Side constraints, and the chances of a move's outcomes, can rule out more. Only a linear program
shows that, so it is looked into when a solver has found no flow.
"""

from dataclasses import replace

import numpy as np

from ddot_model.ends import SAME_TOTAL, Match
from ddot_model.limits import NOTABLE_MASS
from ddot_model.values import Floats, normalised
from formulations.graph import feasibility
from formulations.graph.end_term import EndTerm
from formulations.graph.flow import measures, no_flow
from formulations.graph.light_weights import weight_slack
from formulations.graph.routing import route
from formulations.graph.sides import Sides
from formulations.graph.stage import Arcs, ListedStage, Stage
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import forward, only

_PLACES = ("initial", "target")


def settled_ends(graph: StagedGraph, limit: float | None) -> StagedGraph:
    """The graph with the stranded tails of its densities dropped, or with a witness."""
    if graph.classical:
        return feasibility.settled(graph, limit)
    limit = NOTABLE_MASS if limit is None else limit
    graph = _with_tails(graph, limit)
    if graph.random:
        return _with_routes(graph, limit)
    arcs = {stage: _as_arcs(stage) for stage in set(graph.stages)}
    plain = replace(graph, stages=tuple(arcs[stage] for stage in graph.stages), sides=Sides())
    kinds = {each.kind for each in graph.matches}
    if kinds == {"exact"}:
        plain = feasibility.settled(plain, limit, graph.mass)
    else:
        plain = _with_routes(plain, limit)
        if plain.witness is None and graph.whole:
            plain = _with_room(plain, limit)
    return replace(plain, stages=graph.stages, sides=graph.sides)


def _with_tails(graph: StagedGraph, limit: float) -> StagedGraph:
    """A limit that is enough for all the mass gets back the tails that the grid's box cut off."""
    for side, (end, match) in enumerate(zip(graph.ends, graph.matches, strict=True)):
        room = end.masses.sum()
        enough = graph.whole and end.kind == "at-most" and _is_enough(graph, match)
        if enough and graph.layers[-side].lattice and 1 - limit <= room < 1:
            ends = [graph.initial, graph.target]
            ends[side] = normalised(end.masses)
            graph = replace(graph, initial=ends[0], target=ends[1])
    return graph


def _is_enough(graph: StagedGraph, match: Match) -> bool:
    """Whether the marginal, as it was written, holds all the mass that must move."""
    return match.total >= graph.mass * (1 - SAME_TOTAL)


def _as_arcs(stage: Stage) -> Stage:
    if stage.outcomes is None:
        return stage
    tails, aims, costs = stage.arcs
    shape = stage.shape[0], stage.outcomes.shape[1]
    return ListedStage.of(shape, Arcs(tails, stage.heads(aims), costs), np.empty((len(costs), 0)))


def _with_routes(graph: StagedGraph, limit: float) -> StagedGraph:
    """Each node of an exact end needs a route to the other end. Of a limit, enough nodes do."""
    routed = np.isfinite(graph.cost_to_go[0]), np.isfinite(graph.cost_to_come[-1])
    for side, end in enumerate(graph.ends):
        stuck = np.where(routed[side], 0.0, end.masses)
        room = end.masses[routed[side]].sum()
        if graph.random and graph.whole and end.kind != "exact" and _too_little(graph, end, room):
            return feasibility.infeasible(graph, _witness(graph, room, graph.sources[:0]))
        if end.kind != "exact" or not stuck.any():
            continue
        if stuck.sum() <= limit and not graph.written[side].masses[stuck > 0].any():
            graph = _dropping(graph, side, end.masses - stuck)
            continue
        place = feasibility.bulk(graph.layers[-side], np.flatnonzero(stuck), stuck)
        goal = "take" if graph.matches[1].kind == "free" else "reach the target in"
        fails = "cannot be reached in" if side else f"cannot {'be sure to ' * graph.random}{goal}"
        amount = f"the {_PLACES[side]} mass {stuck.sum() * graph.mass:.6g} at {place}"
        advice = feasibility.advice(stuck.sum(), limit) if graph.layers[-side].lattice else None
        return feasibility.infeasible(
            graph, f"{graph.qualifier}{amount} {fails} {graph.horizon}", advice
        )
    return graph


def _too_little(graph: StagedGraph, end: EndTerm, room: float) -> bool:
    return room < 1 - 2 * weight_slack(graph) if end.kind == "at-most" else not room


def _with_room(graph: StagedGraph, limit: float) -> StagedGraph:
    """A mass of 1 has to fit through both ends. A penalty or a free end leaves room for all."""
    initial, target = (
        np.minimum(end.masses if end.kind in ("exact", "at-most") else 2.0 * (end.masses > 0), 2.0)
        for end in graph.ends
    )
    slack, sources = 2 * weight_slack(graph), graph.sources
    sent, met = initial * min(1, target.sum()), target * min(1, initial.sum())
    most = min(initial.sum(), target.sum())
    if graph.matches[0].exact and graph.matches[1].kind != "at-most":
        return graph
    if most >= 1 - slack and not all(stage.complete for stage in graph.stages):
        roomy, rng = replace(graph, initial=initial, target=target), np.random.default_rng(0)
        useful = graph.cost_to_go
        offered = [feasibility.trial_arcs(roomy, k, useful[k + 1], rng) for k in range(graph.steps)]
        routing = route(roomy, no_flow(graph), useful, offered, max(most - 1, 0) + 2e-15)
        sent, *_, met = measures(graph, routing.flow)
        most, sources = sent.sum(), sources[routing.reached[sources]]
        for side, (end, served) in enumerate(zip(graph.ends, (sent, met), strict=True)):
            droppable = end.kind == "exact" and not graph.written[side].masses.any()
            if droppable and slack < 1 - most <= limit:
                return _dropping(graph, side, served)
    if most >= 1 - slack:
        return graph
    return feasibility.infeasible(graph, _witness(graph, most, sources))


def _witness(graph: StagedGraph, most: float, sources: np.ndarray) -> str:
    digits = 6 if most < 1 - 1e-5 else 15
    amounts = f"{most * graph.mass:.{digits}g} of the {graph.mass:.{digits}g} that must move"
    for side, end in enumerate(graph.ends):
        if end.kind == "at-most" and end.masses.sum() <= most * (1 + 1e-12):
            cut = graph.diagnostics.get(f"{_PLACES[side]}_cut_off", 0.0) > 1e-12
            here = graph.qualifier * cut
            return f"{here}the {_PLACES[side]} marginal has room for only {amounts}"
    start = f"{graph.qualifier}in {graph.horizon} there is a way for only {amounts}"
    if not len(sources):
        return start
    starts = only(np.isin(np.arange(len(graph.initial)), sources))
    sinks = graph.sinks[np.isfinite(forward(graph.stages, starts).values[-1])[graph.sinks]]
    origin = f"the initial mass at {feasibility.bulk(graph.layers[0], sources, graph.initial)}"
    if not len(sinks):
        return f"{start}: {origin} reaches none of the target"
    room = graph.target[sinks].sum() * graph.mass
    place = feasibility.bulk(graph.layers[-1], sinks, graph.target)
    return f"{start}: {origin} reaches only the target mass {room:.6g} at {place}"


def _dropping(graph: StagedGraph, side: int, kept: Floats) -> StagedGraph:
    """The graph in which only this much of an exact end counts. Limits keep their proportion."""
    lost = float((graph.ends[side].masses - kept).sum())
    ends = [end.masses / (1 - lost) if end.kind == "at-most" else end.masses for end in graph.ends]
    ends[side] = normalised(kept)
    stranded = graph.diagnostics.get("stranded_mass", 0.0) + lost
    return replace(
        graph,
        initial=ends[0],
        target=ends[1],
        warnings=(*graph.warnings, f"mass {lost:.2g} has no route and is dropped"),
        diagnostics={**graph.diagnostics, "stranded_mass": stranded},
    )
