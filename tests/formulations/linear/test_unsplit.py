import numpy as np
import pytest

import ddot
from formulations.solvers import pyomo_solving
from formulations.solvers.program import LinearAnswer
from tests.oracles import line


def test_a_lower_bound_from_the_search_is_marked_and_a_proved_one_is_not(case):
    searched = ddot.solve(case("monge-gap"), "monge")
    assert searched.rests_on_search
    assert searched.diagnostics["certified_lower"] == pytest.approx(1 / 3)
    assert not ddot.solve(case("merging-paths"), "monge").rests_on_search


@pytest.mark.parametrize("name", ["monge", "feedback"])
def test_equal_atoms_on_a_line_are_matched_in_order(name):
    problem = line(initial=ddot.Points([0.4, 0.0, 0.2]), target=ddot.Points([0.6, 1.0, 0.8]))
    solution = ddot.solve(problem, name)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(2 * 0.3**2))


@pytest.mark.parametrize("name", ["monge", "feedback"])
def test_a_map_that_fits_only_within_the_solvers_tolerance_is_rejected(name):
    problem = ddot.GraphProblem(
        arcs=[],
        default_cost=1,
        steps=1,
        initial={"A": 1, "B": 1, "C": 1, "D": 1},
        target={"E": 2 + 4e-10, "F": 2 - 4e-10},
    )
    assert ddot.solve(problem, name).status == "infeasible"


@pytest.mark.parametrize("name", ["monge", "feedback"])
@pytest.mark.parametrize("detour", [1e-12, 1e12, 1e32])
def test_a_forced_detour_is_priced_whatever_its_cost(name, detour):
    arcs = [("A", "C", 0), ("A", "D", detour), ("B", "C", detour), ("B", "D", 0), ("A", "E", 1)]
    problem = ddot.GraphProblem(
        arcs=arcs, steps=1, initial={"A": 2, "B": 1}, target={"C": 1, "D": 2}
    )
    solution = ddot.solve(problem, name)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(detour, rel=1e-9, abs=0))


def test_a_choice_that_misses_the_target_is_never_an_upper_bound(case, monkeypatch):
    def cheapest_arcs(model, run, integer):
        free = [key in ((0, 1), (3, 2)) for key in model.choose]  # A -> C and B -> D, at no cost
        return LinearAnswer("optimal", primal=np.array(free, dtype=float)), 0.0

    monkeypatch.setattr(pyomo_solving, "solve_model", cheapest_arcs)
    solution = ddot.solve(case("monge-gap"), "monge")
    assert (solution.status, solution.upper) == ("inaccurate", float("inf"))


@pytest.mark.parametrize("name", ["monge", "feedback"])
def test_densities_are_refused_with_the_reason(case, name):
    with pytest.raises(ddot.Unavailable, match="needs point marginals"):
        ddot.solve(case("sine-drift"), name)


SHOPS = {
    "arcs": [("A", "near", 1), ("A", "far", 5), ("B", "near", 1), ("B", "far", 3)],
    "steps": 1,
    "initial": {"A": 2, "B": 2},
}


@pytest.mark.parametrize("name", ["monge", "feedback"])
@pytest.mark.parametrize(
    ("end", "total"),
    [
        ({"terminal_cost": {"near": 3}}, 2 * 4 + 2 * 3),
        # Half of B would fit beside A, if it could split.
        ({"target": ddot.Matched({"near": 3, "far": 4}, "at-most")}, 2 * 1 + 2 * 3),
    ],
    ids=["free", "at-most"],
)
def test_atoms_stay_whole_at_an_end_that_is_not_exact(name, end, total):
    solution = ddot.solve(ddot.GraphProblem(**SHOPS, **end), name)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(total / 4))


def test_a_feedback_leaves_an_arc_unused_that_cannot_take_the_whole_atom():
    problem = ddot.GraphProblem(
        arcs=[("A", "B", 1, 3), ("A", "B", 2, 4), ("A", "B", 7)], steps=1, initial={"A": 4}
    )
    solution = ddot.solve(problem, "feedback")
    assert (solution.status, solution.value) == ("optimal", pytest.approx(2))
    assert solution.diagnostics["certified_lower"] == pytest.approx((3 * 1 + 2) / 4)


@pytest.mark.parametrize(
    ("name", "reason"),
    [("models/partial", "only a limit"), ("models/unbalanced", "kl"), ("noise/slippery", "noise")],
)
def test_what_a_feedback_cannot_take_is_refused_with_the_reason(case, name, reason):
    with pytest.raises(ddot.Unavailable, match=reason):
        ddot.solve(case(name), "feedback")


@pytest.mark.parametrize("name", ["monge", "feedback"])
def test_an_entropy_is_declined(case, name):
    with pytest.raises(ddot.Unavailable, match="entropy"):
        ddot.solve(case("noise/entropic-graph"), name)
