"""The restarted method with other ends, side constraints and noise."""

import math
import random

import numpy as np
import pytest

import ddot
from tests.random_tester import mixes

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("models/partial", 2.75),
        ("models/unbalanced", 2.124212680263),
        ("models/evacuation", 3.28125),
        ("noise/slippery", 5.75),
        pytest.param("models/spare-supply", 8600 / 4100, marks=slow),
        pytest.param("models/crowd", 8.0314, marks=slow),
        pytest.param("models/risk", 1.054, marks=slow),
        pytest.param("models/mine", -58.11394195234, marks=slow),
    ],
)
def test_it_brackets_the_reference_value_within_its_default_tolerance(case, name, optimum):
    solution = ddot.solve(case(name), "splitting")
    assert solution.status == "optimal"
    assert solution.lower - 1e-10 <= optimum <= solution.upper + 1e-10
    assert (np.diff(solution.history["lower"]) >= 0).all()
    assert solution.history["upper"][-1] == pytest.approx(solution.upper)


@slow
@pytest.mark.parametrize("seed", range(12))
def test_it_agrees_with_an_independent_program_on_a_random_mix(seed):
    arguments, oracle = mixes.graph_with_oracle(random.Random(seed))
    arguments["entropy"] = oracle.entropy = 0.0
    solution, optimum = (
        ddot.solve(ddot.GraphProblem(**arguments), "splitting"),
        oracle.optimum("grid"),
    )
    assert solution.status == ("infeasible" if math.isinf(optimum.least) else "optimal")
    assert solution.lower <= optimum.most + optimum.noise
    assert optimum.least - optimum.noise <= solution.upper


def test_it_gives_up_early_where_capacities_leave_no_flow():
    problem = ddot.GraphProblem(
        arcs=[("A", "B", 1, 1), ("A", "B", 2, 2)],
        wait=1,
        steps=1,
        initial={"A": 4},
        target={"B": 4},
    )
    lines = []
    solution = ddot.solve(problem, "splitting", progress=lines.append)
    assert "capacity" in solution.witness
    assert 0 < sum(line.startswith("iteration") for line in lines) < 10


def test_an_early_stop_still_brackets_the_optimum(case):
    solution = ddot.solve(case("models/evacuation"), "splitting", max_iterations=3)
    assert (solution.status, solution.iterations) == ("inaccurate", 3)
    assert solution.lower <= 3.28125 <= solution.upper < math.inf


def test_the_papers_algorithm_declines_what_the_paper_does_not_have(case):
    with pytest.raises(ddot.Unavailable, match="use the solver restarted"):
        ddot.solve(case("models/partial"), "splitting", solver="chambolle-pock")
