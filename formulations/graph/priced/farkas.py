"""Proofs that no flow meets the constraints (Farkas's lemma).

If all moves are free, any flow costs 0. So terminal values and prices that prove a lower bound
above 0 for those costs prove that there is no flow.
"""

from dataclasses import replace

import numpy as np

from ddot_model.ends import Match
from ddot_model.values import Floats
from formulations.graph.certificate import LowerBound
from formulations.graph.priced.lower import priced_bound
from formulations.graph.priced.upper import allowed_miss
from formulations.graph.staged import StagedGraph


def without_costs(graph: StagedGraph) -> StagedGraph:
    """The same constraints on the ends, with no terminal cost, penalty or entropy."""
    first, last = graph.matches
    if first.kind == "kl":  # any measure will do there, and one of total 1 is within these limits
        graph, first = replace(graph, initial=2 * np.sign(graph.initial)), Match("at-most")
    if last.kind == "kl":
        graph, last = replace(graph, target=np.sign(graph.target)), Match("free")
    return replace(graph, matches=(first, last), terminal=None, entropy=0.0)


def refutation(graph: StagedGraph, terminal: Floats, prices: Floats) -> LowerBound | None:
    """The proof that these duals give, if they show more than rounding to be missed."""
    if not graph.whole:  # to move nothing is always allowed
        return None
    found = priced_bound(without_costs(graph), terminal, prices, 0.0)
    size = max(np.abs(found.values[-1][graph.sinks]).max(initial=0), found.prices.max(initial=0))
    return found if found.bound > size * allowed_miss(graph) / 8 else None
