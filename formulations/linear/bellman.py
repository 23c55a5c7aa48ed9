"""The Bellman-inequality dual, C2 (Problem 6).

maximise    <initial, v[0]> - <target, v[steps]>
subject to  v[k](x) - v[k + 1](y) <= cost    for each arc x -> y of stage k

With noise, v[k + 1](y) is the mean over a move's outcomes. Another kind of end replaces its term
of the objective by a conjugate, and the price of a side constraint is added to the cost of each
move that uses it; `with_terms` writes both.
"""

from formulations.graph.staged import StagedGraph
from formulations.linear.arc_programs import arc_formulation
from formulations.solvers.program import Family, LinearProgram


def build(graph: StagedGraph) -> LinearProgram:
    return LinearProgram(
        "maximise",
        objective=graph.supply(),
        rows=graph.incidence().T,
        limits=graph.arc_costs(),
        variables=(Family("v", graph.node_index()),),
        constraints=(Family("bellman", graph.arc_index()),),
        multipliers=("flow",),
        dual_constraints=("balance",),
    )


FORMULATION = arc_formulation("bellman-lp", "C2", build, dual=True)
