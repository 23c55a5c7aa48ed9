"""Simulations of problems beyond Theorem 1 cost what their solutions say."""

import math

import numpy as np
import pytest

import ddot

pytestmark = pytest.mark.slow


def line(**changes):
    given = {
        "states": {"x": (-2, 4)},
        "controls": {"u": None},
        "dynamics": {"x": "x + u"},
        "cost": "u^2",
        "steps": 2,
        "initial": ddot.Points([0, 1]),
        "grid": 61,
    }
    return ddot.Problem(**given | changes)


@pytest.mark.parametrize(
    ("name", "formulation"),
    [
        ("noise/inventory", "bellman-lp"),
        ("noise/random-walk", "flow-lp"),
        ("noise/scalar-regulator", "bellman-lp"),
        ("noise/scalar-regulator", "gaussian-sdp"),
        ("noise/covariance-steering", "gaussian-sdp"),
        ("models/risk", "flow-lp"),
    ],
)
def test_a_simulation_matches_the_certified_value(case, name, formulation):
    solution = ddot.solve(case(name), formulation)
    run = solution.simulate(20_000)
    assert abs(run.cost - solution.value) <= 3 * run.cost_error < 0.02 * solution.value
    assert run.violations == 0
    assert math.isnan(run.wasserstein) is (solution.problem.target is None)
    assert max(run.excess.values(), default=0) < 0.01


def test_the_cost_of_a_bridge_leaves_out_its_entropy(case):
    solution = ddot.solve(case("noise/bridge"), "gaussian-sdp")
    run = solution.simulate(20_000)
    gains = solution.gains[:, 0, 0]
    spreads = (run.controls[:, :, 0] - gains * run.states[:, :-1, 0]).var(axis=0)
    entropy = np.log(2 * np.pi * np.e * spreads).sum() / 2
    assert abs(run.cost - 0.1 * entropy - solution.value) <= 3 * run.cost_error
    assert "before the entropy" in repr(run)


@pytest.mark.parametrize("controls", [{-0.5, 0, 0.7}, (-1, 1)])
def test_a_grid_of_controls_steers_between_the_nodes(controls):
    problem = line(
        states={"x": None},
        controls={"u": controls},
        dynamics={"x": "x + u + w*(1 + 0.3*sin(x))"},
        noise={"w": ddot.Gaussian(0, std=0.2)},
        terminal_cost="x^2",
        initial=ddot.Uniform(0, 1),
        grid=ddot.Grid(states=161, bounds=[(-4, 4)]),
    )
    solution = ddot.solve(problem, "bellman-lp")
    for randomised in (False, True):
        run = solution.simulate(4_000, randomised=randomised)
        assert abs(run.cost - solution.value) <= 3 * run.cost_error


@pytest.mark.parametrize("grid", [None, 13])
@pytest.mark.parametrize("noise", [None, {"w": ddot.Points([0, 0.1])}])
def test_a_listed_control_never_takes_another_value(grid, noise):
    listed = {-0.3, 0.1, 0.7}
    motion = {"x": "x + u + w" if noise else "x + u"}
    problem = line(
        controls={"u": listed}, dynamics=motion, noise=noise, terminal_cost="x^2", grid=grid
    )
    solution, x = ddot.solve(problem, "bellman-lp"), np.linspace(-3, 5, 81)
    for k in range(2):
        drawn = solution.policy(k, x, np.random.default_rng(0))
        assert {*solution.controller(k, x), *drawn} <= listed


@pytest.mark.parametrize("formulation", ["flow-lp", "trajectory"])
def test_a_partial_transport_starts_from_the_mass_that_is_sent(formulation):
    spare = [ddot.Matched(ddot.Points(each, [1, 1]), "at-most") for each in ([0, 1], [2, 3])]
    problem = line(initial=spare[0], target=spare[1], moved=1)
    run = ddot.solve(problem, formulation).simulate(100)
    assert run.states[:, [0, -1], 0] == pytest.approx(np.tile([1, 2], (100, 1)))
    assert (run.cost, run.wasserstein) == pytest.approx((0.5, 0), abs=1e-6)


@pytest.mark.parametrize("formulation", ["flow-lp", "trajectory"])
def test_the_cost_at_kl_ends_has_the_mass_and_the_penalties(formulation):
    ends = [ddot.Matched(ddot.Points([each]), "kl", penalty=1) for each in (0, 2)]
    solution = ddot.solve(line(initial=ends[0], target=ends[1]), formulation)
    # At the cost 2 for each unit, the best mass is exp(-1).
    assert solution.simulate(100).cost == pytest.approx(2 - 2 / math.e, rel=1e-5)


def test_a_limited_density_is_sampled_where_it_is_used():
    supply = ddot.Matched(ddot.Uniform(0, 2), "at-most", mass=2)
    solution = ddot.solve(line(initial=supply, target=ddot.Points([3]), grid=121), "flow-lp")
    run = solution.simulate(2_000)
    assert 0.97 <= run.states[:, 0].min() < run.states[:, 0].max() <= 2
    assert run.cost == pytest.approx(7 / 6, rel=5e-3)


def test_a_broken_side_constraint_is_reported_by_name():
    limit = {"expected": "x", "at_least": 0.5, "stages": [0], "name": "start"}
    solution = ddot.solve(line(terminal_cost="x^2", constraints=[limit]), "flow-lp")
    runs = [solution.simulate(3, seed=seed) for seed in range(6)]
    for run in runs:
        assert run.excess == {
            "start at stage 0": pytest.approx(max(0, 0.5 - run.states[:, 0].mean()))
        }
    assert any("start at stage 0 is 0.17 beyond" in repr(run) for run in runs)
