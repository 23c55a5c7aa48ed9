"""The replay finds a flow out that was solved for another problem than the one that is written."""

from dataclasses import replace

import pytest

import ddot
from ddot.checks.replay import replay
from formulations.core.instance import Instance

pytestmark = pytest.mark.slow

WALK = {
    "states": {"x": (-4, 4)},
    "controls": {"u": {-1, 0, 1}},
    "dynamics": {"x": "x + u + w"},
    "cost": "0.1*u^2 + w^2",
    "terminal_cost": "x^2",
    "noise": {"w": ddot.Points([-1, 1])},
    "steps": 2,
    "initial": ddot.Points([2]),
    "grid": 17,
}


def verdict_as(solution, written):
    """The check of this solution and its graph, had the user written the other problem."""
    instance = Instance.of(written).keeping(solution.instance.graph)
    return replay(replace(solution, instance=instance))


@pytest.fixture(scope="module")
def walk():
    return ddot.solve(ddot.Problem(**WALK), "flow-lp")


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"noise": {"w": ddot.Points([-1, 1], [1, 2])}}, "the mean of the next x"),
        ({"dynamics": {"x": "x + u + w/2"}}, "standard deviation"),
        ({"cost": "0.1*u^2"}, "the mean cost"),
        ({"controls": {"u": {-1.5, 0, 1}}}, "none of its listed values"),
        ({"states": {"x": (-0.5, 4)}}, "noise may take x"),
        ({"forbidden": "x < -0.5"}, "forbidden"),
        ({"terminal_cost": "2*x^2"}, "the terminal cost"),
        ({"constraints": [{"expected": "u", "at_least": -0.5}]}, "constraints[0] at stage 0"),
        ({"constraints": [{"expected": "x > 1", "at_most": 1.4, "summed": True}]}, "in sum"),
        ({"max_density": 0.9}, "the density at stage 1"),
        ({"target": ddot.Matched(ddot.Uniform(-4, 4), "at-most", mass=2)}, "exceeds the target"),
    ],
)
def test_a_flow_of_another_problem_is_found_out(walk, changes, fault):
    assert replay(walk).verdict == "holds"
    check = verdict_as(walk, ddot.Problem(**WALK | changes))
    assert check.verdict == "violated"
    assert fault in check.detail


def test_a_density_of_noise_with_the_wrong_width_is_found_out(case):
    problem = case("noise/scalar-regulator")
    solution = ddot.solve(problem, "flow-lp")
    check = verdict_as(solution, problem.replace(noise={"w": ddot.Gaussian(0, std=0.29)}))
    assert "standard deviation" in check.detail


@pytest.mark.parametrize(
    ("capacity", "room", "fault"), [(1, 3, "above its capacity 1"), (2, 1.5, "exceeds the target")]
)
def test_capacities_and_limits_are_recounted_on_a_graph(capacity, room, fault):
    def network(capacity, room):
        return ddot.GraphProblem(
            arcs=[("a", "b", 1, capacity), ("a", "c", 2)],
            steps=1,
            initial={"a": 3},
            target=ddot.Matched({"b": room, "c": 3}, "at-most"),
        )

    solution = ddot.solve(network(2, 3), "flow-lp")
    assert replay(solution).verdict == "holds"
    assert fault in verdict_as(solution, network(capacity, room)).detail
