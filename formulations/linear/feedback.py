"""Dynamic transport under a feedback law, D2 (Problem 5): each occupied node picks one arc.

    minimise    sum over arcs of cost * flow
    subject to  outflow - inflow = initial on the first layer, -target on the last, 0 between
                0 <= flow <= capacity * choose
                at most one arc out of each node has choose = 1

Mass that has merged never parts again, so no arc carries more than the heaviest target.

A terminal cost is added to the last arcs. A target that is a limit bounds the last inflow, and a
free end is the limit 1 at each node. Side constraints are the rows that `flow-lp` has.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ddot_model.features import SIDE_CONSTRAINTS
from ddot_model.values import Floats
from formulations.graph.flow import Flow, StageFlow, measures
from formulations.graph.staged import StagedGraph
from formulations.linear import flow as flow_lp
from formulations.linear.search import UnsplitProgram
from formulations.linear.unsplit import unsplit_formulation
from formulations.solvers.priced.programs import end_nodes, with_terms


def build(graph: StagedGraph) -> UnsplitProgram:
    useful = _on_some_path(graph)
    index = graph.arc_index()[useful]
    keys, supply = (
        [*map(tuple, index.tolist())],
        [v.tolist() for v in graph.by_layer(graph.supply())],
    )
    leaving, arriving = defaultdict(list), defaultdict(list)
    heads = np.concatenate([stage.heads(stage.arcs.heads) for stage in graph.stages])[useful]
    head_of = dict(zip(keys, heads.tolist(), strict=True))
    for arc, head in head_of.items():
        leaving[arc[:2]].append(arc)
        arriving[arc[0] + 1, head].append(arc)
    usage, exact = graph.usage(), graph.matches[1].exact
    rows, bounds = sparse.lil_array(usage[:, np.flatnonzero(useful)]), graph.sides.bounds.tolist()
    # A model keeps its rules, and may be sent to another process: they must not hold the graph.
    target, heaviest, last = (
        graph.target.tolist(),
        min(float(graph.target.max()), 1.0),
        graph.steps - 1,
    )

    def write(costs: Floats) -> Any:
        import pyomo.environ as pyo

        model = pyo.ConcreteModel(name="ddot")
        model.choose = choose = pyo.Var(keys, domain=pyo.Binary)
        model.flow = flow = pyo.Var(keys, domain=pyo.NonNegativeReals)
        terms = (c * flow[arc] for arc, c in zip(keys, costs.tolist(), strict=True))
        model.objective = pyo.Objective(expr=pyo.quicksum(terms))

        def balance(_: Any, k: int, i: int) -> Any:
            out, into = (
                pyo.quicksum(flow[a] for a in s.get((k, i), ())) for s in (leaving, arriving)
            )
            return out - into == supply[k][i] if exact or k <= last else into <= target[i]

        def side(_: Any, row: int) -> Any:
            terms = zip(rows.rows[row], rows.data[row], strict=True)
            load = pyo.quicksum(float(each) * flow[keys[place]] for place, each in terms)
            return load <= bounds[row]

        def only_if_chosen(_: Any, k: int, i: int, j: int) -> Any:
            if k == 0:
                return flow[k, i, j] == supply[0][i] * choose[k, i, j]
            capacity = min(target[head_of[k, i, j]], 1.0) if k == last else heaviest
            return flow[k, i, j] <= capacity * choose[k, i, j]

        model.balance = pyo.Constraint(sorted({*leaving, *arriving}), rule=balance)
        model.only_if_chosen = pyo.Constraint(keys, rule=only_if_chosen)
        if used := [row for row, places in enumerate(rows.rows) if places]:
            model.side = pyo.Constraint(used, rule=side)
        model.one_arc = pyo.Constraint(
            list(leaving), rule=lambda _, k, i: pyo.quicksum(choose[a] for a in leaving[k, i]) <= 1
        )
        return model

    def follow(chosen: np.ndarray) -> Flow:
        parts, mass = [], graph.initial
        for k, stage in enumerate(graph.stages):
            _, tails, aims = index[chosen & (index[:, 0] == k)].T
            tails, first = np.unique(tails, return_index=True)
            parts.append(StageFlow(tails, aims[first], mass[tails]).where(mass[tails] > 0))
            mass = stage.arrivals(parts[-1].heads, parts[-1].masses)
        return tuple(parts)

    def needed(chosen: np.ndarray) -> np.ndarray:
        occupied = np.concatenate(measures(graph, follow(chosen))) > 0
        return chosen & occupied[graph.offsets[index[:, 0]] + index[:, 1]]

    costs, ends = graph.arc_costs()[useful], index[:, 0] == last
    costs[ends] += graph.final_costs[heads[ends]]
    relaxation = with_terms(flow_lp.build(graph), graph, end_nodes(graph), usage)
    final = slice(graph.offsets[-2], graph.offsets[-1])
    return UnsplitProgram(graph, costs, write, follow, relaxation, lambda v: v[final], needed)


def _on_some_path(graph: StagedGraph) -> np.ndarray:
    """Over all arcs, those that lie on a path from a source to a sink."""
    reached, leading = ([*map(np.isfinite, v)] for v in (graph.cost_to_come, graph.cost_to_go))
    return np.concatenate(
        [
            reached[k][s.arcs.tails] & leading[k + 1][s.heads(s.arcs.heads)]
            for k, s in enumerate(graph.stages)
        ]
    )


FORMULATION = unsplit_formulation(
    "feedback", "D2", build, choices=lambda graph: graph.size, also=SIDE_CONSTRAINTS
)
