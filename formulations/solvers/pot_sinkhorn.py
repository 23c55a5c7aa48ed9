"""POT's log-domain Sinkhorn on the table of soft pair costs: a second opinion on `sinkhorn`."""

import numpy as np
from scipy.special import xlogy

from ddot_model.errors import Unavailable
from ddot_model.quiet import quiet
from formulations.core.formulation import solver_call
from formulations.core.run import Run
from formulations.graph.pairs import Pairs
from formulations.graph.staged import StagedGraph
from formulations.solvers.program import LinearAnswer

SOLVER = "pot-sinkhorn"
_MOST_ITERATIONS, _BETWEEN_POLLS = 3_000, 50
_MARGINAL_ERROR = 1e-13


def suits(graph: StagedGraph) -> bool:
    return bool(graph.entropy) and all(each.exact for each in graph.matches)


def check(graph: StagedGraph) -> None:
    if not suits(graph):
        raise Unavailable(f"{SOLVER} needs an entropy and two exact marginals")


def solve(pairs: Pairs, run: Run) -> LinearAnswer:
    """The plan on the pairs, and (phi, psi)."""
    import ot

    graph, e = pairs.graph, pairs.graph.entropy
    a, b = graph.initial[graph.sources], graph.target[graph.sinks]
    costs = np.full((len(a), len(b)), np.inf)
    costs[pairs.rows, pairs.columns] = pairs.costs
    limit, done, logs = run.max_iterations or _MOST_ITERATIONS, 0, None
    while True:
        count = min(_BETWEEN_POLLS, limit - done)
        options = {"numItermax": count, "stopThr": 0, "warmstart": logs, **run.solver_options}
        with solver_call(), quiet():
            table, log = ot.bregman.sinkhorn_log(a, b, costs, e, log=True, warn=False, **options)
        done, logs = done + count, (log["log_u"], log["log_v"])
        converged = np.abs(table.sum(axis=0) - b).sum() <= _MARGINAL_ERROR
        if converged or done == limit or run.should_stop():
            break
    plan = table[pairs.rows, pairs.columns]
    value = plan @ pairs.costs + e * xlogy(plan, plan / a[pairs.rows]).sum()
    value += graph.final_costs @ graph.target
    potentials = np.append(e * (logs[0] - np.log(a)), -e * logs[1])
    return LinearAnswer("optimal" if converged else "stopped", value, plan, potentials, done)
