"""Other ends and side constraints: their optima, their prices and their witnesses."""

import math

import numpy as np
import ot
import pytest

import ddot
from ddot import Matched

FREE = (-math.inf, math.inf)


def bipartite(seed, match, **arguments):
    rng = np.random.default_rng(seed)
    a, b, costs = rng.uniform(0.5, 2, 5), rng.uniform(0.5, 2, 6), rng.uniform(0, 4, (5, 6))
    initial, target = (
        Matched({f"{side}{i}": w for i, w in enumerate(weights)}, *match)
        for side, weights in (("s", a), ("t", b))
    )
    arcs = [(f"s{i}", f"t{j}", cost) for (i, j), cost in np.ndenumerate(costs)]
    return (
        a,
        b,
        costs,
        ddot.GraphProblem(arcs=arcs, steps=1, initial=initial, target=target, **arguments),
    )


@pytest.mark.parametrize("formulation", ["bellman-lp", "flow-lp", "kantorovich", "path-lp"])
def test_partial_transport_has_the_value_of_pot(formulation):
    a, b, costs, problem = bipartite(0, ("at-most",), moved=3.5)
    solution = ddot.solve(problem, formulation)
    assert (solution.status, solution.mass) == ("optimal", 3.5)
    assert 3.5 * solution.value == pytest.approx(
        ot.partial.partial_wasserstein2(a, b, costs, m=3.5)
    )


@pytest.mark.parametrize("formulation", ["bellman-lp", "flow-lp", "kantorovich-dual"])
def test_unbalanced_transport_has_the_value_of_pot(formulation):
    a, b, costs, problem = bipartite(1, ("kl", 2.0))
    plan, log = ot.unbalanced.mm_unbalanced(a, b, costs, 2.0, numItermax=20_000, log=True)
    solution = ddot.solve(problem, formulation)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(log["total_cost"], rel=1e-6)
    assert solution.diagnostics["moved"] == pytest.approx(plan.sum(), rel=1e-4)


def roads(near=30.0, narrow=12.0, share=0.55, shop=50.0):
    arcs = [
        ("near", "hub", 1, narrow),
        ("near", "hub", 2.5),
        ("far", "hub", 4),
        ("far", "lane", 6),
        ("near", "lane", 3.25),
        *(
            (inner, end, cost)
            for inner in ("hub", "lane")
            for end, cost in (("shop", 1), ("inn", 2))
        ),
    ]
    return ddot.GraphProblem(
        arcs=arcs,
        steps=2,
        initial=Matched({"near": near, "far": 100}, "at-most"),
        target={"shop": shop, "inn": 10},
        constraints=[{"name": "jam", "expected": ["hub"], "at_most": share, "stages": [1]}],
    )


@pytest.mark.parametrize("solver", ["highs", "columns"])
def test_a_price_is_what_easing_its_limit_saves(solver):
    solution, nodes = ddot.solve(roads(), "bellman-lp", solver=solver), roads().nodes

    def saving(**change):
        return 60 * (solution.value - ddot.solve(roads(**change), "flow-lp").value) / 1e-3

    assert solution.prices["initial"][nodes.index("near")] == pytest.approx(saving(near=30.001))
    assert solution.prices["capacities"][0, 0] == pytest.approx(saving(narrow=12.001))
    assert solution.prices["jam at stage 1"] == pytest.approx(saving(share=0.551))
    assert min(saving(near=30.001), saving(narrow=12.001), saving(share=0.551)) > 0.1


def test_a_weights_sensitivity_is_the_slope_of_the_value():
    solution, nodes = ddot.solve(roads(), "bellman-lp"), roads().nodes
    first, last = solution.weight_sensitivities
    for slope, change in (
        (first[nodes.index("near")], {"near": 30.0001}),
        (last[nodes.index("shop")], {"shop": 50.0001}),
    ):
        moved = ddot.solve(roads(**change), "flow-lp").value
        assert slope == pytest.approx((moved - solution.value) / 1e-4, rel=1e-4)


@pytest.mark.parametrize(
    "matches", [("exact", "exact"), ("kl", "exact"), ("exact", "kl"), ("kl", "kl")]
)
def test_the_weights_sensitivities_hold_for_each_kind_of_end(matches):
    def problem(a=2.0, c=3.0):
        ends = {"A": a, "B": 1.5}, {"C": c, "D": 1.0}
        initial, target = (
            Matched(w, m, 2 if m == "kl" else None) for w, m in zip(ends, matches, strict=True)
        )
        arcs = [("A", "C", 1), ("A", "D", 3), ("B", "C", 2.5), ("B", "D", 0.5)]
        return ddot.GraphProblem(arcs=arcs, steps=1, initial=initial, target=target)

    first, last = ddot.solve(problem(), "bellman-lp").weight_sensitivities
    for slope, key, at in ((first[0], "a", 2.0), (last[1], "c", 3.0)):
        low, high = (ddot.solve(problem(**{key: at + h}), "flow-lp").value for h in (-1e-2, 1e-2))
        assert slope == pytest.approx((high - low) / 2e-2, abs=1e-3)


def line(**changes):
    arguments = {
        "states": {"x": (-2, 2)},
        "controls": {"u": FREE},
        "dynamics": {"x": "x + u"},
        "cost": "u^2 + 5*x^2",
        "steps": 3,
        "initial": ddot.Uniform(-1.5, -0.5),
        "target": ddot.Uniform(0.5, 1.5),
        "grid": 21,
    }
    return ddot.Problem(**arguments | changes)


@pytest.mark.parametrize("solver", ["highs", "multiscale", "columns"])
def test_the_price_of_max_density_is_the_slope_of_the_value(solver):
    solution = ddot.solve(line(max_density=1.17), "bellman-lp", solver=solver)
    eased = ddot.solve(line(max_density=1.1701), "flow-lp", solver="highs")
    assert solution.prices["max_density"] == pytest.approx(
        (solution.value - eased.value) / 1e-4, rel=1e-4
    )
    assert max(each.max() for each in solution.measures[1:-1]) == pytest.approx(1.17 * 0.2)


def cart(**changes):
    return ddot.Problem(
        states={"x": (0, 8), "v": (-2, 4)},
        controls={"u": FREE},
        dynamics={"x": "x + v", "v": "v + u"},
        cost="u^2",
        steps=4,
        initial=ddot.Points([[0, 0]]),
        target=ddot.Points([[6, 0]]),
        grid=(9, 7),
        **changes,
    )


def test_limits_hold_at_the_steps_within_an_arc():
    free = ddot.solve(cart(), "flow-lp")
    assert free.instance.graph.times == (0, 2, 4) and free.measures[1].max() == pytest.approx(1)
    crowded = ddot.solve(cart(max_density=0.9), "flow-lp")
    curves = crowded.trajectories
    for k in (1, 2, 3):
        places, cell = np.unique(np.rint(curves.states[:, k]), axis=0, return_inverse=True)
        volumes = np.where(places[:, 0] % 8, 1, 0.5) * np.where((places[:, 1] + 2) % 6, 1, 0.5)
        assert (np.bincount(cell.ravel(), curves.weights) <= 0.9 * volumes + 1e-9).all()
    slow = {"expected": "v + u/8", "at_most": 1.5, "stages": [1]}
    curves = ddot.solve(cart(constraints=[slow]), "bellman-lp").trajectories
    assert curves.weights @ (
        curves.states[:, 1, 1] + curves.controls[:, 1, 0] / 8
    ) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (lambda: line(max_density=0.2), "max_density"),
        (lambda: line(max_density=0.5, controls={"u": (-0.8, 0.8)}), "max_density"),
        (
            lambda: line(
                constraints={"name": "fuel", "expected": "abs(u)", "at_most": 1, "summed": True}
            ),
            "fuel",
        ),
        (
            lambda: line(target=Matched(ddot.Uniform(0, 1), "at-most", mass=0.5)),
            "only 0.5 of the 1",
        ),
        (
            lambda: roads(near=5).replace(initial=Matched({"near": 5, "far": 9}, "at-most")),
            "only 14 of the 60",
        ),
    ],
)
@pytest.mark.parametrize("solver", ["highs", "columns"])
def test_a_witness_names_what_cannot_be_met(problem, words, solver):
    solution = ddot.solve(problem(), "flow-lp", solver=solver)
    assert solution.status == "infeasible" and words in solution.witness


@pytest.mark.parametrize(
    ("capacity", "steps", "blamed"),
    [(math.inf, 2, True), (1, 2, True), (1, 1, False), (0.5, 2, False)],
)
def test_waiting_is_blamed_only_where_it_would_help(capacity, steps, blamed):
    arcs = [("A", "B", 1, capacity)]
    problem = ddot.GraphProblem(arcs=arcs, steps=steps, initial={"A": 2}, target={"B": 2})
    assert ("cannot wait" in ddot.solve(problem).witness) == blamed
    assert (ddot.solve(problem.replace(wait=0)).status == "optimal") == blamed


def test_a_flow_that_breaks_a_limit_gives_no_upper_bound():
    from ddot import extend

    instance = extend.Instance.of(line(max_density=1.2))
    unlimited = ddot.solve(line(), "flow-lp")
    outcome = extend.certify(instance, unlimited.value, None, unlimited._transport.flow)
    assert (
        outcome.upper == math.inf
        and outcome.lower < ddot.solve(line(max_density=1.2), "flow-lp").value
    )


def test_a_limit_is_not_enlarged_where_the_grids_box_cuts_it():
    room = Matched(ddot.Uniform(0, 4), "at-most", mass=2)
    problem = line(states={"x": FREE}, cost="u^2", steps=1, initial=ddot.Points([0]), target=room)
    solution = ddot.solve(problem, "flow-lp", grid=ddot.Grid(301, bounds=[(0, 3)]))
    assert solution.value == pytest.approx(4 / 3, rel=1e-4)  # it fills [0, 2] at the density 1/2


@pytest.mark.parametrize("formulation", ["bellman-lp", "flow-lp", "kantorovich", "path-lp"])
def test_the_exported_program_has_the_optimum(formulation):
    import pyomo.environ as pyo

    problem = roads() if formulation != "kantorovich" else bipartite(2, ("at-most",), moved=2)[-1]
    model = ddot.build(problem, formulation)
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.objective) == pytest.approx(ddot.solve(problem).value)


def test_a_saved_solution_keeps_its_prices_and_its_parallel_arcs(tmp_path):
    solution = ddot.solve(roads(), "bellman-lp")
    solution.save(tmp_path / "roads.npz")
    loaded = ddot.load_result(tmp_path / "roads.npz")
    assert loaded.to_dict() == solution.to_dict()
    assert loaded.trajectories.weights @ loaded.trajectories.costs == pytest.approx(solution.value)


def test_a_huge_limit_that_is_not_used_does_not_widen_the_allowance():
    problem = ddot.GraphProblem(
        arcs=[("a", "b", -1), ("c", "b", 2), ("c", "d", 2)],
        steps=1,
        initial=Matched({"a": 1, "c": 1e20}, "at-most"),
        target=Matched({"b": 2, "d": 1e20}, "at-most"),
    )
    solution = ddot.solve(problem, "bellman-lp")
    assert solution.lower <= -1 <= solution.upper
    assert solution.status != "optimal" or solution.upper == pytest.approx(-1)


@pytest.mark.parametrize("capacity", [(), (9,)])
def test_a_closed_depot_has_the_price_of_opening_it(capacity):
    problem = ddot.GraphProblem(
        arcs=[("a", "near", 1, *capacity), ("a", "far", 5)],
        steps=1,
        initial={"a": 2},
        target=Matched({"near": 0, "far": 5}, "at-most"),
        terminal_cost={"near": 1.5},
    )
    prices = dict(zip(problem.nodes, ddot.solve(problem).prices["target"], strict=True))
    assert prices == pytest.approx({"a": 0, "near": 5 - 1 - 1.5, "far": 0})


def test_a_bound_cannot_take_the_name_of_another_price():
    bound = {"name": "initial", "expected": ["a"], "at_most": 1, "summed": True}
    with pytest.raises(ddot.ProblemError, match=r"constraints\[0\]: name: .* 'initial'"):
        ddot.GraphProblem(arcs=[("a", "b", 1)], steps=1, initial={"a": 1}, constraints=[bound])


def test_a_witness_beside_capacities_counts_in_the_users_amounts():
    ends = {"initial": {"a": 30}, "target": {"b": 30}}
    problem = ddot.GraphProblem(arcs=[("a", "b", 1, 10)], steps=3, **ends)
    assert "the initial mass 30 at a" in ddot.solve(problem).witness


def shifting(bounds, initial, target):
    system = {"states": {"x": bounds}, "controls": ["u"], "dynamics": {"x": "x + u"}}
    return ddot.Problem(**system, cost="u^2", steps=1, initial=initial, target=target)


def test_a_limit_that_is_just_enough_keeps_the_tails_that_the_box_cuts_off():
    problem = shifting(None, ddot.Gaussian(0, std=1), Matched(ddot.Gaussian(1, std=1), "at-most"))
    solution = ddot.solve(problem, "bellman-lp", grid=ddot.Grid(45, bounds=[(-5, 6)]))
    assert solution.value == pytest.approx(1, rel=1e-3)


def test_stock_beyond_the_state_bounds_does_not_pass_to_the_other_bins():
    stock = Matched(ddot.Histogram([0, 1, 2], [10, 90]), "at-most")
    problem = shifting((0, 1), stock, ddot.Points([0.0], [10]))
    solution = ddot.solve(problem, "bellman-lp", grid=41)
    assert solution.value == pytest.approx(1 / 3, rel=1e-3)
    assert "initial: the box cuts off 0.9 of it" in solution.warnings
