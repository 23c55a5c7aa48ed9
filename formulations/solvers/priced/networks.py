"""`multiscale` on a graph that is a network, or becomes one once its bounds on means are priced."""

from dataclasses import dataclass, replace

import numpy as np

from ddot_model.values import Floats
from formulations.core.run import Run
from formulations.graph.flow import Flow
from formulations.graph.priced.lower import priced_stages
from formulations.graph.priced.network import Network, is_network
from formulations.graph.sides import Sides
from formulations.graph.staged import StagedGraph
from formulations.solvers.multiscale.solver import solve_multiscale

#: The rounds that a guide may take. Its network may have no flow at all.
_GUIDE_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class Answer:
    """The best duals with their bound, and a flow with its cost. It may miss constraints."""

    dual_value: float
    primal_value: float
    terminal: Floats
    prices: Floats
    flow: Flow | None
    iterations: int


def solve_network(graph: StagedGraph, run: Run) -> Answer:
    if graph.classical:
        own = solve_multiscale(graph, run)
        values = own.dual_value, own.primal_value
        return Answer(*values, own.terminal, np.empty(0), own.flow, own.iterations)
    network = Network(graph)
    own = solve_multiscale(network.balanced, run)
    values = own.dual_value * network.total, own.primal_value * network.total
    return Answer(*values, *network.duals(own.terminal), network.flow(own.flow), own.iterations)


def guide(graph: StagedGraph, prices: Floats, run: Run) -> Answer | None:
    """The optimum if the bounds on means are only charged at these prices; None if no network."""
    kinds = graph.sides.split(prices)
    kept = Sides([rows for rows, _ in kinds if rows.name != "limit"])
    if not is_network(replace(graph, sides=kept)):
        return None
    charged = np.concatenate([prices[:0], *(own * (rows.name == "limit") for rows, own in kinds)])
    priced = replace(graph, stages=priced_stages(graph, charged), sides=kept)
    vars(priced)["least_cost"] = graph.least_cost
    quiet = replace(
        run, max_iterations=_GUIDE_ROUNDS, solver_options={}, progress=lambda line: None
    )
    found = solve_network(priced, quiet)
    charged[: len(kept)] = found.prices  # the bounds on means come last
    return replace(found, prices=charged)
