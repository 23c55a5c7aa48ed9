"""Whether every weight that the user wrote has a route, however light it is beside the others."""

from dataclasses import replace

import numpy as np

from ddot_model.values import Mask
from formulations.graph.flow import Flow, no_flow
from formulations.graph.routing import route, trimmed
from formulations.graph.stage import Arcs
from formulations.graph.staged import StagedGraph
from formulations.graph.sweeps import backward, forward, only

#: A weight is trusted to 15 digits, or to this many spacings of the floats that it was given in.
_TYPED, _SPACINGS = 1e-14, 2
#: The share of a point's mass that may be lost with the tails of a density.
_LOST_WITH_TAILS = 1e-3


def weight_slack(graph: StagedGraph) -> float:
    """The share of a written weight that rounding can account for."""
    return max([_TYPED, *(_SPACINGS * each.precision for each in graph.written)])


def serving_weights(
    graph: StagedGraph, offered: list[Arcs], slack: float, limit: float, total: float
) -> Flow | str:
    """A flow that serves each written weight to within its own rounding, or a witness.

    At each end in turn, the weights are shrunk by that rounding and the other end is swollen by
    it. Then all of them must find a route, however light they are beside the others. `limit` is
    the mass of a density that may be stranded, and the witness calls all of the mass `total`.
    """
    flow, witnesses, lost = no_flow(graph), [], max(_LOST_WITH_TAILS, limit)
    for end, (own, other) in enumerate((graph.written, graph.written[::-1])):
        if not own.masses.any():
            continue
        kept = own.masses * (1 - (lost if None in (own.given, other.given) else slack))
        initial = graph.initial * (1 + slack) if end else kept
        target = kept if end else graph.target * (1 + slack)
        eased = replace(graph, initial=initial, target=target)
        routing = route(eased, trimmed(eased, flow), graph.cost_to_go, offered, enough=0.0)
        short = (routing.unmet if end else routing.unsent) > slack * kept
        if short.any():
            witnesses.append(_light_witness(graph, routing.flow, short, bool(end), total))
        flow = routing.flow
    return min(witnesses)[1] if witnesses else flow


def _light_witness(
    graph: StagedGraph, flow: Flow, short: Mask, at_target: bool, total: float
) -> tuple[float, str]:
    """The mass of the nodes that compete with those that are `short`, and the witness in words.

    The masses are summed over these nodes alone, since beside the total they may round to nothing.
    """
    sweep, end = (backward, -1) if at_target else (forward, 0)
    own, other = (graph.target, graph.initial) if at_target else (graph.initial, graph.target)
    nodes, before = short, np.zeros_like(short)
    while (nodes != before).any():
        reach = rivals = np.isfinite(sweep(graph.stages, only(nodes)).values[~end]) & (other > 0)
        if own[nodes].sum() > other[reach].sum():
            break
        for k in range(graph.steps) if at_target else reversed(range(graph.steps)):
            ends = flow[k].tails, flow[k].heads
            near, far = ends if at_target else ends[::-1]
            rivals = np.isin(np.arange(graph.layers[k + at_target].size), far[rivals[near]])
        nodes, before = nodes | rivals, nodes
    mass, room = own[nodes].sum(), other[reach].sum()
    if mass <= room:
        raise ArithmeticError("the minimum cut is not a witness of infeasibility")
    here, mass, room = graph.qualifier, mass * total, room * total
    this, that = ("target", "initial") if at_target else ("initial", "target")
    reaches = "be reached from" if at_target else "reach"
    steps = graph.horizon
    start = f"the {this} mass {mass:.6g} at {graph.layers[end].describe(np.flatnonzero(nodes))}"
    if not reach.any():
        return mass, f"{here}in {steps}, {start} can {reaches} none of the {that} mass"
    return mass, (
        f"{here}in {steps}, {start} can {reaches} only the {that} mass {room:.6g} at "
        f"{graph.layers[~end].describe(np.flatnonzero(reach))}, which is {mass - room:.3g} less"
    )
