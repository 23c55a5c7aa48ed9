"""The Monge problem, M (Problem 1): each source atom picks one target.

minimise    sum of initial(x) c(x, y) choose(x, y)
subject to  sum over y of choose(x, y) = 1
            sum over x of initial(x) choose(x, y) = target(y)
            choose(x, y) in {0, 1}

A terminal cost is added to c(x, y). A target that is a limit has <= for =, and a free end is the
limit 1 at each node.
"""

import operator
from collections import defaultdict
from typing import Any

import numpy as np

from ddot_model.values import Floats
from formulations.graph.flow import Flow, flow_from_paths
from formulations.graph.pairs import joined_pairs
from formulations.graph.staged import StagedGraph
from formulations.linear import kantorovich
from formulations.linear.pair_programs import end_rows, pair_index, terminal_values
from formulations.linear.search import UnsplitProgram
from formulations.linear.unsplit import unsplit_formulation
from formulations.solvers.priced.programs import with_terms


def build(graph: StagedGraph) -> UnsplitProgram:
    pairs = joined_pairs(graph)
    index = pair_index(pairs)
    keys, a, b = [*map(tuple, index.tolist())], graph.initial.tolist(), graph.target.tolist()
    targets, sources = defaultdict(list), defaultdict(list)
    for i, j in keys:
        targets[i].append(j)
        sources[j].append(i)
    meets = operator.eq if graph.matches[1].exact else operator.le

    def write(costs: Floats) -> Any:
        import pyomo.environ as pyo

        model = pyo.ConcreteModel(name="ddot")
        model.choose = choose = pyo.Var(keys, domain=pyo.Binary)
        terms = (a[i] * c * choose[i, j] for (i, j), c in zip(keys, costs.tolist(), strict=True))
        model.objective = pyo.Objective(expr=pyo.quicksum(terms))
        model.one_target = pyo.Constraint(
            list(targets), rule=lambda _, i: pyo.quicksum(choose[i, j] for j in targets[i]) == 1
        )
        model.target = pyo.Constraint(
            list(sources),
            rule=lambda _, j: meets(pyo.quicksum(a[i] * choose[i, j] for i in sources[j]), b[j]),
        )
        return model

    def follow(chosen: np.ndarray) -> Flow:
        return flow_from_paths(pairs.paths(np.flatnonzero(chosen)), graph.initial[index[chosen, 0]])

    costs = pairs.costs + graph.final_costs[index[:, 1]]
    relaxation = with_terms(kantorovich.build(pairs), graph, end_rows(graph))
    return UnsplitProgram(
        graph, costs, write, follow, relaxation, lambda dual: terminal_values(graph, dual)
    )


FORMULATION = unsplit_formulation(
    "monge", "M", build, choices=lambda graph: len(graph.sources) * len(graph.sinks)
)
