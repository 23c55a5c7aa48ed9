"""The quantile formulation against closed forms and values computed in other ways."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import ddot
from ddot import Gaussian, Mixture, Points, Uniform
from formulations.quantile import modularity

FREE = (-math.inf, math.inf)


def line(initial, target, dynamics="x + u", cost="u^2", steps=2, x=FREE, u=FREE, **more):
    return ddot.Problem(
        states={"x": x},
        controls={"u": u},
        dynamics={"x": dynamics},
        cost=cost,
        steps=steps,
        initial=initial,
        target=target,
        **more,
    )


def solved(problem, expected, rel=1e-6):
    """The solution, once its error figure is seen to be both honest and small."""
    solution = ddot.solve(problem, "quantile")
    assert (solution.status, solution.lower, solution.upper) == ("estimate", -math.inf, math.inf)
    assert abs(solution.value - expected) <= solution.error <= rel * abs(expected)
    return solution


@pytest.fixture(scope="module")
def example(case):
    return solved(case("sine-drift"), 0.1682935753707)


def test_map_feedback_and_potentials_all_give_the_papers_optimum(example):
    figures = [example.diagnostics[name] for name in ("M", "D2", "K")]
    assert figures == pytest.approx([0.1682935753707] * 3, rel=1e-7)


def test_the_controller_reaches_the_target_at_the_optimal_cost(example):
    run = example.simulate(2000)
    assert run.cost == pytest.approx(0.16829358, rel=5e-3)
    assert run.wasserstein < 0.01


def test_a_solution_keeps_its_controller_when_saved_or_pickled(example, tmp_path):
    example.save(tmp_path / "line.npz")
    for copy in (ddot.load_result(tmp_path / "line.npz"), pickle.loads(pickle.dumps(example))):
        assert copy.controller(1, 1.0) == example.controller(1, 1.0)


def test_polynomial_drift_has_the_reference_value(case):
    solved(case("cubic-drift"), 0.4913201647349)


@pytest.mark.parametrize(("mean", "unit"), [(0, 1), (1e6, 1), (0, 1e-9)])
def test_gaussians_cost_their_wasserstein_distance_in_any_unit(mean, unit):
    problem = line(Gaussian(mean, std=unit), Gaussian(mean + unit, std=2 * unit))
    halfway = solved(problem, unit**2).measures[1]
    spread = np.sqrt(halfway.weights @ (halfway.points[:, 0] - mean - unit / 2) ** 2)
    assert spread == pytest.approx(1.5 * unit)


def test_a_reflection_pairs_the_quantiles_in_reverse():
    solution = solved(line(Uniform(0, 1), Uniform(0, 2), "u - x", steps=1), 7 / 3)
    x, y = solution.coupling.points.T
    assert y == pytest.approx(2 - 2 * x, abs=1e-9)


def test_a_marginal_is_cut_to_the_state_bounds():
    problem = line(Gaussian(0, std=1), Points([0]), steps=1, x=(-0.5, 2))
    solved(problem, stats.truncnorm(-0.5, 2).moment(2))


def test_a_gap_in_a_marginal_is_crossed():
    target = Mixture([1, 1], [Uniform(0, 0.5), Uniform(2.5, 3)])
    assert solved(line(Uniform(0, 1), target), 1.0).diagnostics["D2"] == pytest.approx(1.0)


def test_a_long_tail_is_integrated():
    solved(line(stats.lognorm(1), stats.lognorm(1, scale=2)), math.e**2 / 2, rel=1e-5)


def test_weighted_points_give_scipys_distance_and_no_monge_figures(case):
    expected = stats.wasserstein_distance(
        [3.4, 3.9, 7.5, 7.8], [4.5, 1.4], [1.4, 0.9, 3.1, 7.2], [3.2, 3.5]
    )
    solution = solved(case("scipy-1d"), expected)
    assert not solution.diagnostics
    assert "splits an atom" in solution.warnings[-1]


def test_a_binding_control_bound_gives_the_constrained_optimum():
    def pair(x):  # the one free state is the unconstrained optimum, cut to what the bound allows
        y = x + 1.2
        middle = np.clip((x + y) / 4, y - 0.7, x + 0.7)
        return (middle - x) ** 2 + (y - middle) ** 2 + 2 * (x**2 + middle**2)

    problem = line(Uniform(-1, 0), Uniform(0.2, 1.2), cost="u^2 + 2*x^2", u=(-0.7, 0.7))
    solved(problem, integrate.quad(pair, -1, 0, points=[-0.8, -0.4])[0])


def test_a_pair_with_a_single_trajectory_is_joined():
    solved(line(Uniform(0, 1), Uniform(1.5, 2.5), steps=3, u=(-0.5, 0.5)), 0.75)


def test_fuel_is_spent_where_the_dynamics_magnify_it_most():
    problem = line(Uniform(0, 1), Uniform(4, 6), "1.5*x + u", "abs(u)", steps=3)
    solved(problem, (5 - 1.5**3 / 2) / 1.5**2)


def test_the_deeper_of_two_wells_is_found():
    def cost(x):
        return 2 * x**2 - 60 * np.exp(-((x - 5) ** 2)) - 60 * np.exp(-25)

    expected = optimize.minimize_scalar(cost, bounds=(4, 6), options={"xatol": 1e-10}).fun
    solved(line(Points([0]), Points([0]), cost="u^2 - 60*exp(-(x - 5)^2)"), expected)


def test_a_forbidden_interval_is_avoided():
    problem = line(Uniform(-1.1, -0.9), Uniform(0.9, 1.1), forbidden=["abs(x) < 0.5"])
    # Each x goes to x + 2 by way of whichever of -0.5 and 0.5 is nearer to x + 1.
    solved(problem, 2 + 2 * (0.5**3 - 0.4**3) / 0.3)


def test_trajectories_that_merge_and_part_give_no_feedback_figure():
    problem = line(Uniform(0, 1), Uniform(0, 1), cost="u^2 + 10*x", x=(0, 1))
    solution = solved(problem, 5 + 2 / 3)
    assert "D2" not in solution.diagnostics
    assert solution.controller is None


def test_folding_dynamics_are_refused(case):
    with pytest.raises(ddot.Unavailable, match="submodular or supermodular"):
        ddot.solve(case("folding"), "quantile")


def test_a_wrong_order_is_caught_even_if_the_table_misses_it(monkeypatch):
    monkeypatch.setattr(modularity, "_breach", lambda costs: None)
    with pytest.raises(ddot.Unavailable, match="leaving the order"):
        ddot.solve(line(Uniform(0, 1), Uniform(0, 2), "u - x", steps=3), "quantile")


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"u": (-0.1, 0.1)}, "found none"),
        ({"x": (-4, 4), "periodic": ["x"]}, "circle"),
        ({"dynamics": "x + u + sin(u)"}, "solved for it"),
        ({"cost": "u^2 - 3*x^2"}, "bounded below"),
        ({"initial": stats.cauchy(), "steps": 1}, "tails"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(changes, reason):
    problem = line(**{"initial": Uniform(0, 1), "target": Uniform(2, 3), **changes})
    with pytest.raises(ddot.Unavailable, match=reason):
        ddot.solve(problem, "quantile")


def test_two_states_are_refused(case):
    with pytest.raises(ddot.Unavailable, match="one state"):
        ddot.solve(case("swirl"), "quantile")


def test_a_light_point_with_no_trajectory_is_not_dropped():
    problem = line(Points([-5, 0], [1e-11, 1]), Points([1]), u=(-1, 1))
    with pytest.raises(ddot.Unavailable, match="found none from -5 to 1"):
        ddot.solve(problem, "quantile")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terminal", "mean"),
    [("x^4", 16 + 6 * 4 * 4 + 3 * 16), ("piecewise(x > 2.3, 1, 0)", 0.44038230763)],
)
def test_a_terminal_cost_adds_its_mean_over_the_target(terminal, mean):
    problem = ddot.Problem(
        states={"x": (-np.inf, np.inf)},
        controls={"u": (-np.inf, np.inf)},
        dynamics={"x": "x + u"},
        cost="u^2",
        terminal_cost=terminal,
        steps=2,
        initial=ddot.Gaussian(0, 1),
        target=ddot.Gaussian(2, 4),
    )
    found = ddot.solve(problem, "quantile")
    assert abs(found.value - 2.5 - mean) <= found.error < 1e-3 * mean
    assert found.diagnostics["K"] == pytest.approx(found.value, rel=1e-6)
