"""Committed files still open whole. write_fixtures.py has their problems, all solvable by hand."""

from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import ddot
from formulations.graph import discretise, layout
from formulations.results.archive import FORMAT, read_archive
from formulations.results.kinds import TRANSPORTS

HERE = Path(__file__).parent


def old(name, version=1):
    return ddot.load_result(HERE / f"format-{version}" / f"{name}.npz")


@pytest.mark.parametrize("kind", TRANSPORTS)
def test_each_kind_of_transport_has_a_file(kind):
    with read_archive(min(HERE.glob(f"format-*/{kind}.npz"))) as (_, content):
        assert content["solution"]["transport"]["kind"] == kind


def test_a_grid_solution_opens_on_its_own_grid_whatever_the_defaults(monkeypatch):
    monkeypatch.setattr(layout, "_NODES_FULLY_ACTUATED", (7,))
    solution = old("grid")
    assert (solution.formulation, solution.status) == ("kantorovich", "optimal")
    assert (solution.value, solution.lower, solution.upper) == pytest.approx((5, 5, 5))
    assert solution.nodes[1].shape == (101, 1)
    assert solution.measures[1][[20, 60]] == pytest.approx([0.5, 0.5])
    assert solution.coupling.toarray() == pytest.approx(np.eye(2) / 2)
    assert solution.value_functions[0].mean() - solution.value_functions[2].mean() == pytest.approx(
        5
    )
    assert solution.simulate(50, randomised=True).states[:, 1].max() == pytest.approx(3)
    assert solution.versions["ddot-model"] == "0.1.0"


def test_a_grid_of_controls_opens_whatever_the_defaults(monkeypatch):
    monkeypatch.setattr(layout, "_CONTROL_NODES", (2,))
    solution = old("control-grid")
    assert solution.grid.controls == (11, 11)
    paths = solution.trajectories
    assert paths.weights @ (paths.controls**2).sum(axis=(1, 2)) == pytest.approx(solution.value)


def test_a_solution_on_a_graph_opens():
    solution = old("graph")
    assert solution.value == pytest.approx(2)
    assert dict(zip(solution.nodes[1], solution.measures[1], strict=True)) == pytest.approx(
        {"A": 0, "B": 0.5, "C": 0.5}
    )


def test_each_kind_of_marginal_opens():
    problem, halves = old("marginals").problem, [np.array([0, 2.5, 5])]
    assert problem.initial.cell_masses(halves)[0] == pytest.approx(1 / 16 + 13 / 32)
    assert problem.target.cell_masses(halves)[0] == pytest.approx(11 / 16)
    assert (dict(problem.parameters), str(problem.forbidden[0])) == ({"c": 2}, "u > 4")


def test_a_gaussian_solution_opens():
    solution = old("gaussian")
    assert solution.value == pytest.approx(10)
    assert solution.gains.ravel() == pytest.approx([1, 0.5])
    assert solution.controller(0, [0, 1]) == pytest.approx([2, 3])
    assert solution.measures[1].covariance.item() == pytest.approx(4)
    assert solution.value_functions[0](1) - solution.value_functions[2](7) == pytest.approx(18)


def test_a_polynomial_solution_opens():
    solution, x = old("polynomial"), sp.Symbol("x")
    first, _, last = solution.value_functions
    assert solution.lower == pytest.approx(10, rel=1e-4)
    assert float(first.subs(x, 1) - last.subs(x, 7)) == pytest.approx(18, rel=1e-3)
    assert solution.controller(0, [0, 1]) == pytest.approx([2, 3], rel=1e-2)


def test_a_quantile_solution_opens():
    solution = old("quantile")
    assert solution.value == pytest.approx(14 / 3)
    assert solution.controller(0, [0.25, 0.5]) == pytest.approx([1.25, 1.5])
    assert solution.measures[1].weights @ solution.measures[1].points == pytest.approx([2])


def test_a_solution_of_trajectories_opens():
    solution = old("trajectories")
    assert solution.value == pytest.approx(5)
    states = np.sort(solution.trajectories.states[..., 0], axis=0)
    assert states == pytest.approx(np.array([[0, 1, 2], [1, 3, 5]]), abs=1e-5)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_comparison_opens(version):
    comparison = old("comparison", version)
    assert comparison.checks[0].link == ("grid", "C2", "=", "K")
    assert (comparison.verdict, comparison.grid.states) == ("holds", 11)
    assert [each.value for each in comparison.results] == pytest.approx([5, 5])
    assert comparison["kantorovich"].measures[1][[2, 6]] == pytest.approx([0.5, 0.5])
    assert "bellman-lp" in repr(comparison)


@pytest.mark.parametrize(("count", "nodes"), [(5000, 5000), (5001, 11)])
def test_points_are_binned_from_the_count_that_saved_files_assume(count, nodes):
    problem = old("grid").problem.replace(initial=ddot.Points(np.linspace(0, 1, count)))
    assert discretise.unsettled_graph(problem, ddot.Grid(11)).layers[0].size == nodes


def test_a_default_answer_opens():
    answer = old("answer", 2)
    assert (answer.status, answer.sources["value"]) == ("optimal", "linear-quadratic")
    assert answer.value == pytest.approx(5) and answer.controller(0, 1.0) == pytest.approx(2)


def test_moves_that_end_half_way_between_nodes_keep_the_arcs_that_were_saved():
    solution = old("ties")  # the Van der Pol oscillator of tests/cases/field on 41 x 41 nodes
    curves = solution.trajectories
    assert curves.weights @ curves.costs == pytest.approx(solution.value, rel=1e-9)


def test_a_fitted_grid_with_arcs_of_two_steps_opens():
    solution = old("fitted", 2)
    curves = solution.trajectories
    assert curves.controls.ravel() == pytest.approx([3, 1, -1, -3], abs=0.05)
    assert (curves.controls**2).sum() == pytest.approx(solution.value, rel=1e-9)


def test_parallel_arcs_and_their_prices_open():
    solution = old("limits", 3)
    assert (solution.value, solution.mass) == pytest.approx((2, 2))
    assert solution.prices["capacities"] == pytest.approx(np.array([[2, 0]]))
    assert sorted(solution.trajectories.costs) == pytest.approx([1, 3])


@pytest.mark.parametrize("name", ["noise", "reachable"])
def test_a_solution_with_noise_opens(name):
    # After u = 1 the state is 0 or 2. From 0, u = 1 costs 1 + 5; from 2, either control costs 2.
    solution = old(name, 3)
    assert solution.value == pytest.approx(1 + (6 + 2) / 2)
    held = solution.measures[1] > 0
    assert sorted(solution.nodes[1][held].ravel()) == pytest.approx([0, 2])
    assert solution.controller(1, 0.0) == 1


def test_a_solution_with_entropy_opens():
    solution = old("soft", 3)
    assert solution.value == pytest.approx(-2 * np.log(np.exp(-0.5) + np.exp(-1.5)))
    assert solution.flows[0].toarray() == pytest.approx(np.array([[0, 1], [0, 0]]))


def test_a_noisy_regulator_opens():
    solution = old("regulator", 3)
    assert solution.value == pytest.approx(4.5)
    assert solution.gains.ravel() == pytest.approx([-1 / 3, -1 / 2], abs=1e-6)


def test_a_differential_equation_opens():
    solution = old("ode", 3)
    assert (solution.value, solution.problem.time_step) == pytest.approx((10, 0.5))
    assert sorted(solution.trajectories.controls[:, 0, 0]) == pytest.approx([2, 4])
