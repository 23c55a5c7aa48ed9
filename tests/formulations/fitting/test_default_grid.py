"""With no counts, the grid's optimum is near the problem's, or the result says that it is not."""

import json
from pathlib import Path

import numpy as np
import ot
import pytest
import scipy.stats

import ddot
from ddot_model.marginals.histogram import Histogram
from formulations.fitting import survey
from tests.added_optima import walk
from tests.oracles import FREE

ROWS = (Path(__file__).parents[2] / "cases" / "expected.jsonl").read_text().splitlines()
TRUTHS = {row["file"][:-5]: row["truth"] for row in map(json.loads, ROWS) if "truth" in row}


def free(**changes):
    """Two steps from N(0, 1) to N(3, 1/4) cost (3^2 + (1 - 1/2)^2) / 2."""
    return walk(**{"target": ddot.Gaussian(3, std=0.5)} | changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "optimum"),
    [
        ({}, 4.625),
        ({"states": {"x": (-1e6, 1e6)}}, 4.625),
        ({"initial": ddot.Gaussian(1e3, std=1e-6), "target": ddot.Points([1e3])}, 0.5e-12),
        ({"cost": "abs(u)", "initial": ddot.Uniform(0, 1), "target": ddot.Uniform(0.5, 1.5)}, 0.5),
        (
            {
                "states": {"x": (0, 100)},
                "periodic": ["x"],
                "initial": ddot.Uniform(99.5, 100.5),
                "target": ddot.Uniform(0.5, 1.5),
            },
            0.5,
        ),
    ],
    ids=["no box", "a huge box", "tiny", "a kink", "across a seam"],
)
def test_a_line_needs_no_box_and_no_counts(changes, optimum):
    solution = ddot.solve(free(**changes), "flow-lp")
    assert solution.value == pytest.approx(optimum, rel=6e-3, abs=0)
    assert all(each.startswith("paths were sought with") for each in solution.warnings)


def test_on_a_line_all_formulations_get_the_same_grid():
    values = [ddot.solve(free(), name).value for name in ("flow-lp", "kantorovich")]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_the_plain_grid_stays_where_it_is_as_good(case):
    solution = ddot.solve(case("sine-drift").replace(grid=ddot.Grid()), "kantorovich")
    assert solution.grid.states == (101,) and solution.value == pytest.approx(0.16865574)


def test_a_way_far_outside_the_marginals_is_found():
    # The middle state x costs 2 x^2 - 80 x, which is least at 20.
    ends = {"initial": ddot.Points([0.0]), "target": ddot.Points([0.0])}
    assert ddot.solve(free(cost="u^2 - 80*x", **ends), "flow-lp").value == pytest.approx(
        -800, rel=5e-3
    )


def test_a_cheaper_way_near_a_far_wall_is_found():
    # Staying is free, and a local minimum. Through x = 50 costs 50 - 80.
    ends = {"initial": ddot.Points([0.0]), "target": ddot.Points([0.0])}
    problem = free(states={"x": (0, 50)}, cost="u^2/100 - 80*(x/50)^8", **ends)
    assert ddot.solve(problem, "flow-lp").value == pytest.approx(-30)


def test_mass_on_the_edge_of_a_chosen_region_is_reported(monkeypatch):
    monkeypatch.setattr(survey, "_WIDENING", 1.0)
    ends = {"initial": ddot.Points([0.0]), "target": ddot.Points([0.0])}
    solution = ddot.solve(free(cost="u^2/1e9 - x", **ends), "flow-lp")
    assert solution.value > -0.9 * 1e9 / 8
    assert any("may cut off the optimum" in each for each in solution.warnings)


def test_the_spacing_is_matched_to_a_drift_so_that_doing_nothing_is_a_move(case):
    problem = case("faults/lot-size-in-hundreds").replace(grid=ddot.Grid())
    assert ddot.solve(problem, "flow-lp").value == pytest.approx(580)


@pytest.mark.slow
def test_a_narrow_well_gets_its_own_nodes(case):
    assert ddot.solve(case("field/narrow-well"), "flow-lp").value == pytest.approx(
        -6.33385, rel=5e-3
    )


def test_a_light_point_far_from_a_density_keeps_its_node():
    initial = ddot.Mixture([1, 1e-9], [ddot.Uniform(0, 1), ddot.Points([30.0])])
    solution = ddot.solve(free(initial=initial, target=ddot.Uniform(2, 3)), "flow-lp")
    assert solution.measures[0][solution.nodes[0][:, 0] > 29].sum() == pytest.approx(1e-9, rel=1e-3)


@pytest.mark.parametrize("steps", [2, 3])
def test_a_bound_that_is_just_enough_leaves_a_transport(steps):
    ends = {"initial": ddot.Uniform(0, 1), "target": ddot.Uniform(steps, steps + 1)}
    problem = free(controls={"u": (-1, 1)}, steps=steps, **ends)
    assert ddot.solve(problem, "flow-lp").value == pytest.approx(steps)


@pytest.mark.slow
def test_mass_that_just_lacks_a_route_gets_a_witness():
    ends = {"initial": ddot.Uniform(0, 1), "target": ddot.Uniform(3.002, 4.002)}
    problem = free(states={"x": (0, 4.5)}, controls={"u": (-1, 1)}, steps=3, **ends)
    assert ddot.solve(problem, "flow-lp", grid=1351).witness.startswith("on this grid")


def test_a_formula_may_be_undefined_in_a_box_that_the_user_did_not_give():
    ends = {"initial": ddot.Points([1.0]), "target": ddot.Points([3.0])}
    solution = ddot.solve(free(cost="u^2 - log(x)", **ends), "flow-lp")
    x = (8 + np.sqrt(80)) / 8  # where (x - 1)^2 + (3 - x)^2 - log(x) is least
    assert solution.value == pytest.approx((x - 1) ** 2 + (3 - x) ** 2 - np.log(x), rel=1e-3)


def test_a_rare_and_distant_mode_is_on_the_grid():
    initial = ddot.Mixture([1 - 1e-7, 1e-7], [ddot.Uniform(0, 1), ddot.Uniform(1e3, 1e3 + 1)])
    solution = ddot.solve(free(initial=initial, target=ddot.Points([0.5]), steps=1), "flow-lp")
    assert solution.value == pytest.approx(1 / 12 + 0.1, rel=0.01)


@pytest.mark.slow
def test_heavy_tails_that_are_cut_off_get_a_warning():
    solution = ddot.solve(free(initial=scipy.stats.t(3), target=[0.0], steps=1), "flow-lp")
    assert solution.value == pytest.approx(3, rel=0.03)
    assert any("far tails" in each for each in solution.warnings)


def test_a_well_far_out_is_found_and_the_box_of_the_search_is_named():
    ends = {"initial": ddot.Points([0.0]), "target": ddot.Points([0.0])}
    solution = ddot.solve(free(cost="u^2/1e4 + piecewise(x >= 30, 0, 1)", **ends), "flow-lp")
    assert solution.value == pytest.approx(1.18, rel=5e-3)
    assert any("paths were sought with x in" in each for each in solution.warnings)


def plane(**changes):
    arguments = {
        "states": {"x": FREE, "y": FREE},
        "controls": {"u": FREE, "w": FREE},
        "dynamics": {"x": "x + u", "y": "y + w"},
        "cost": "u^2 + w^2",
        "steps": 1,
    }
    return ddot.Problem(**arguments | changes)


@pytest.mark.slow
def test_a_picture_gets_a_node_for_each_pixel():
    weights = np.random.default_rng(0).random((2, 40, 45)) + 0.1
    edges = [np.linspace(0, 4, 41), np.linspace(0, 4.5, 46)]
    further = [each + 1 for each in edges]
    ends = {"initial": Histogram(edges, weights[0]), "target": Histogram(further, weights[1])}
    centres = 0.1 * (np.indices((40, 45)).reshape(2, -1).T + 0.5)
    a, b = (each.ravel() / each.sum() for each in weights)
    solution = ddot.solve(plane(**ends), "bellman-lp")
    np.testing.assert_allclose(solution.nodes[0], centres)
    assert solution.value == pytest.approx(
        ot.emd2(a, b, ot.dist(centres, centres + 1), numItermax=10**7), rel=1e-6
    )


def test_what_cannot_be_solved_for_its_controls_gets_a_box_and_says_so():
    ends = {"initial": ddot.Uniform([0, 0], [1, 1]), "target": ddot.Uniform([2, 0], [3, 1])}
    problem = plane(controls={"u": FREE}, dynamics={"x": "x + u", "y": "y"}, cost="u^2", **ends)
    solution = ddot.solve(problem, "flow-lp")
    assert solution.value == pytest.approx(4, rel=0.2)
    assert sum("was chosen for you" in each for each in solution.warnings) == 2


@pytest.fixture(scope="module")
def small(case):
    return ddot.compare(case("cart-free"), "bellman-lp,kantorovich")


def test_compare_shares_one_small_grid_and_says_so(small):
    assert small.verdict == "holds"
    assert small["kantorovich"].value == pytest.approx(12.8776, rel=0.02)
    assert any("small default grid" in each for each in small["bellman-lp"].warnings)
    assert "fitted with up to" in repr(small)


def test_a_fitted_grid_is_saved_with_its_result(small, tmp_path):
    small.save(tmp_path / "small.npz")
    before, after = small["kantorovich"], ddot.load_result(tmp_path / "small.npz")["kantorovich"]
    for own, loaded in zip(before.nodes, after.nodes, strict=True):
        np.testing.assert_array_equal(own, loaded)
    assert after.controller(1, [-0.8, 1.0]) == before.controller(1, [-0.8, 1.0])


def test_the_plots_of_a_fitted_grid_show_its_own_nodes(small):
    solution = small["bellman-lp"]
    slacks = ddot.plots.slack(solution, stage=2).collections[0].get_array()
    assert slacks.count() == len(solution.nodes[2]) and slacks.min() < 1e-9
    (x, density), *_ = (
        each.get_data() for each in ddot.plots.densities(solution, states="x", stages=0).lines
    )
    assert np.trapezoid(x * density, x) == pytest.approx(-1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("double-gyre", "van-der-pol", "grushin", "bryson-denham"),
        *("pendulum", "small-moves", "bounded-cart"),
    ],
)
def test_the_default_grid_is_near_the_true_optimum(case, name):
    solution = ddot.solve(case(f"field/{name}"), "bellman-lp")
    low, high = TRUTHS[f"field/{name}"]
    assert solution.status == "optimal" and 0.98 * low <= solution.value <= 1.02 * high
    if name in ("pendulum", "van-der-pol"):
        run = solution.simulate(1500)
        assert 0.95 * low <= run.cost <= 1.05 * high
        assert run.wasserstein <= 2 * run.wasserstein_floor and run.violations == 0
