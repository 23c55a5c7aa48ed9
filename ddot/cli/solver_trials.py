"""Which solvers work here, found out by solving problems whose optimum is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ddot.solving import solve
from ddot_model.errors import DdotError
from ddot_model.graph_problem import AnyProblem, GraphProblem
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from formulations.solvers.registry import registered_solvers

#: Each solver with the kinds of program to try it on.
_KNOWN = {
    "highs": ("LP", "MILP"),
    "network-simplex": ("transport LP",),
    "multiscale": ("LP on the graph",),
    "restarted": ("splitting",),
    "chambolle-pock": ("splitting",),
    "annealing": ("sinkhorn",),
    "soft-sweeps": ("entropy",),
    "pot-sinkhorn": ("entropy on pairs",),
    "pyomo:highs": ("LP", "MILP"),
    "pyomo:glpk": ("LP", "MILP"),
    "pyomo:cbc": ("LP", "MILP"),
    "cvxpy:highs": ("LP",),
    "cvxpy:clarabel": ("LP", "SDP"),
    "cvxpy:scs": ("LP", "SDP"),
    "cvxpy:mosek": ("LP", "SDP"),
    "ipopt": ("trajectories",),
}


@dataclass(frozen=True)
class Probe:
    """Whether a solver works, and what it solved or how to get it."""

    name: str
    works: bool
    detail: str


def probe_solvers(progress: Callable[[str], None] | None = None) -> list[Probe]:
    """Try the built-in solvers, those that users registered, and any other that CVXPY finds."""
    import cvxpy

    found = [f"cvxpy:{name.lower()}" for name in cvxpy.installed_solvers()]
    others = [name for name in (*registered_solvers(), *found) if name not in _KNOWN]
    trials, probes = _trials(), []
    for name, kinds in (_KNOWN | dict.fromkeys(others, ("LP",))).items():
        if progress is not None:
            progress(f"trying {name}")
        faults = [fault for kind in kinds if (fault := _fault(name, *trials[kind]))]
        probes.append(
            Probe(name, not faults, faults[0] if faults else f"solved: {', '.join(kinds)}")
        )
    return probes


def _trials() -> dict[str, tuple[AnyProblem, str, float]]:
    """For each kind of program: a problem, the formulation to use, and the optimum by hand."""
    arcs = [("A", "C", 1), ("A", "D", 4), ("B", "C", 4), ("B", "D", 3)]
    graph = GraphProblem(arcs=arcs, steps=1, initial={"A": 1, "B": 1}, target={"C": 1, "D": 1})
    # The two matchings differ by 2 in their mean cost, and each is taken as a whole.
    spread, soft = graph.replace(entropy=1.0), -math.log(math.exp(-2) + math.exp(-4))
    free = ("-inf", "inf")
    gaussian = Problem(
        states={"x": free},
        controls={"u": free},
        dynamics={"x": "x + u"},
        cost="u^2",
        steps=1,
        initial=Gaussian(0, std=1),
        target=Gaussian(0, std=3),
    )
    return {
        "LP": (graph, "bellman-lp", 2),
        "MILP": (graph, "monge", 2),
        "transport LP": (graph, "kantorovich", 2),
        "LP on the graph": (graph, "flow-lp", 2),
        "splitting": (graph, "splitting", 2),
        "sinkhorn": (graph, "sinkhorn", 2),
        "entropy": (spread, "sinkhorn", soft),
        "entropy on pairs": (spread, "kantorovich", soft),
        "SDP": (gaussian, "gaussian-sdp", 4),
        "trajectories": (
            gaussian.replace(initial=Points([0]), target=Points([2]), steps=2),
            "trajectory",
            2,
        ),
    }


def _fault(solver: str, problem: AnyProblem, formulation: str, optimum: float) -> str | None:
    try:
        solution = solve(problem, formulation, solver=solver)
    except DdotError as error:
        return str(error).removeprefix(f"{formulation}: ")
    if (
        solution.status in ("optimal", "bound")
        and abs(solution.value - optimum) <= 2 * solution.tol * optimum
    ):
        return None
    return (
        solution.warnings[-1]
        if solution.warnings
        else f"it gave {solution.value:g} for {optimum:g}"
    )
