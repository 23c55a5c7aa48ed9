"""Random mixes of the features against one independent convex program."""

import math
import random

import pytest

import ddot
from tests.random_tester import judging
from tests.random_tester.mixes import mixed_graph, mixed_line

RUNS = [
    ("bellman-lp", None),
    ("flow-lp", None),
    ("flow-lp", "multiscale"),
    ("bellman-lp", "columns"),
    ("bellman-equation", None),
    ("kantorovich", None),
    ("kantorovich-dual", None),
    ("path-lp", None),
]
#: These once had a terminal cost on a smaller last layer, a limit that noise made too small, an
#: optimum of 0 with no fixed mass, and a greatest density that left multiscale no flow.
FORMER_FAULTS = [49, 66, 158, 29, 92, 303]
SEEDS = [*FORMER_FAULTS, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1000, 1120))]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_program_has_the_optimum_of_the_independent_one(seed):
    case = (mixed_graph, mixed_line)[seed % 2](random.Random(seed))
    problem, truth = case.make(**case.arguments), case.optimum("grid")
    answered = set()
    for formulation, solver in RUNS:
        try:
            solution = ddot.solve(problem, formulation, solver=solver)
        except ddot.Unavailable:
            continue
        assert list(judging.false_statements(solution, lambda _: truth)) == []
        if not solution.solver.startswith("cvxpy"):  # a cone solver may fall short of the tolerance
            assert solution.status == ("infeasible" if truth.least == math.inf else "optimal")
        elif truth.least == math.inf:
            assert solution.status == "infeasible"
        elif math.isfinite(truth.most) and formulation.endswith("-lp") and formulation != "path-lp":
            assert solution.value == pytest.approx(float(truth.most), rel=1e-4, abs=1e-5)
        answered.add(formulation)
    assert answered >= {"bellman-lp", "flow-lp"}
