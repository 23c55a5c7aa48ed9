"""Problems with an entropy, against POT, closed forms and an independent convex program."""

import math
import pickle
import random

import numpy as np
import pytest

import ddot
from formulations.core.instance import Instance
from formulations.graph.priced.gibbs import policy_bound
from formulations.graph.priced.lower import priced_bound
from tests.random_tester.mixes import graph_with_oracle

FREE = (-math.inf, math.inf)
PROGRAMS = (
    "flow-lp",
    "bellman-lp",
    "bellman-equation",
    "kantorovich",
    "kantorovich-dual",
    "path-lp",
)


def table(seed, rows=5, columns=7):
    rng = np.random.default_rng(seed)
    return rng.random(rows) + 0.1, rng.random(columns) + 0.1, rng.random((rows, columns))


def one_step(a, b, costs, entropy, matched=lambda side, weights: weights):
    arcs = [(f"x{i}", f"y{j}", cost) for (i, j), cost in np.ndenumerate(costs)]
    ends = [
        {f"{x}{i}": w for i, w in enumerate(each)} for x, each in zip("xy", (a, b), strict=True)
    ]
    return ddot.GraphProblem(
        arcs=arcs, steps=1, initial=matched(0, ends[0]), target=matched(1, ends[1]), entropy=entropy
    )


def plan_of(solution, shape):
    names = list(solution.nodes[0])
    rows, columns = (
        [names.index(f"{x}{i}") for i in range(n)] for x, n in zip("xy", shape, strict=True)
    )
    return solution.coupling.toarray()[np.ix_(rows, columns)]


def line(**changes):
    arguments = {
        "states": {"x": (-4, 4)},
        "controls": {"u": FREE},
        "dynamics": {"x": "x + 2*u"},
        "cost": "4*u^2",
        "steps": 1,
        "entropy": 0.3,
        "initial": ddot.Gaussian(-0.5, std=0.4),
        "target": ddot.Gaussian(0.5, std=0.6),
        "grid": 81,
    }
    return ddot.Problem(**arguments | changes)


def gaussian_bridge(e, s=0.4, t=0.6, shift=1.0, gain=2.0):
    """For the cost (y - x)^2, the covariance c of x and y solves c^2 + e c / 2 = (s t)^2."""
    c = math.hypot(s * t, e / 4) - e / 4
    variance = (t**2 - c**2 / s**2) / gain**2
    return shift**2 + s**2 + t**2 - 2 * c - e / 2 * math.log(2 * math.pi * math.e * variance)


def test_the_optimum_of_two_matchings_is_their_soft_minimum():
    problem = one_step([1, 1], [1, 1], np.array([[1, 4], [4, 3]]), 0.7)
    solution, optimum = ddot.solve(problem, "sinkhorn"), -0.7 * np.logaddexp(-2 / 0.7, -4 / 0.7)
    assert solution.status == "optimal"
    assert solution.lower <= optimum <= solution.upper


def test_a_free_end_is_one_soft_sweep_over_parallel_arcs():
    arcs = [("a", "a", 1), ("a", "a", 2), ("a", "a", 2)]
    problem = ddot.GraphProblem(arcs=arcs, steps=3, initial={"a": 1}, target=None, entropy=1)
    solution = ddot.solve(problem, "bellman-lp")
    assert solution.iterations == 0
    assert solution.lower <= -3 * math.log(math.exp(-1) + 2 * math.exp(-2)) <= solution.upper
    assert solution.status == "optimal"


@pytest.mark.slow
@pytest.mark.parametrize("entropy", [1.0, 0.02])
def test_the_coupling_is_that_of_pots_sinkhorn(entropy):
    import ot

    a, b, costs = table(0)
    a, b = a / a.sum(), b / b.sum()
    plan = ot.sinkhorn(a, b, costs, entropy, "sinkhorn_log", numItermax=10**5, stopThr=1e-13)
    solution = ddot.solve(one_step(a, b, costs, entropy), "sinkhorn")
    assert plan_of(solution, costs.shape) == pytest.approx(plan, abs=1e-9)
    value = (plan * (costs + entropy * np.log(plan / a[:, None]))).sum()
    assert solution.value == pytest.approx(value, rel=1e-9)


@pytest.mark.slow
def test_the_unbalanced_coupling_is_that_of_pot():
    import ot

    (a, b, costs), e, penalties = table(1), 0.1, (0.8, 2.0)
    # POT's entropy is that of the pair, which has e KL(first marginal | a) more than ddot's.
    reference = np.outer(a, np.ones(len(b)))
    plan = ot.unbalanced.sinkhorn_unbalanced(
        a, b, costs, e, (penalties[0] - e, penalties[1]), c=reference, stopThr=1e-14
    )
    problem = one_step(a, b, costs, e, lambda side, w: ddot.Matched(w, "kl", penalties[side]))
    solution = ddot.solve(problem, "sinkhorn")
    assert solution.status == "optimal"
    assert plan_of(solution, costs.shape) == pytest.approx(plan, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_random_graphs_have_the_optimum_of_an_independent_program(seed):
    rng = random.Random(seed)
    arguments, oracle = graph_with_oracle(rng)
    oracle.entropy = arguments["entropy"] = rng.choice([0.05, 0.5])
    problem, optimum = ddot.GraphProblem(**arguments), oracle.value()
    own = ddot.solve(problem, "sinkhorn")
    assert own.status == ("infeasible" if optimum == math.inf else "optimal")
    if math.isfinite(optimum):
        room = 3e-7 * (1 + abs(optimum))
        for each in (own, *(ddot.solve(problem, name) for name in PROGRAMS[:2])):
            assert each.lower - room <= optimum <= each.upper + room
            assert each.value == pytest.approx(optimum, rel=1e-5, abs=1e-5)


@pytest.mark.slow
def test_all_programs_have_the_optimum_of_the_reference_graph(case):
    problem, optimum = case("noise/entropic-graph"), 1.163397132685
    comparison = ddot.compare(problem)
    assert comparison.verdict == "holds"
    values = {each.formulation: each.value for each in comparison.results}
    assert values == pytest.approx(dict.fromkeys((*PROGRAMS, "sinkhorn"), optimum), rel=1e-7)
    assert ddot.build(problem, "bellman-lp").solve("CLARABEL") == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sinkhorn", "kantorovich"])
def test_a_differential_entropy_has_the_closed_form_of_two_gaussians(name):
    solution = ddot.solve(line(), name, grid=121)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(gaussian_bridge(0.3), rel=3e-4)


@pytest.mark.slow
def test_programs_on_a_grid_weigh_their_arcs_alike():
    problem = line(states={"x": (-1.5, 1.5)}, steps=2, grid=9)
    optimum = ddot.solve(problem, "sinkhorn").value
    for name in PROGRAMS:
        assert ddot.solve(problem, name).value == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
def test_a_grid_of_controls_has_the_differential_entropy_of_a_gaussian():
    problem = line(
        controls={"u": (-1.5, 1.5), "w": {0, 1}},
        dynamics={"x": "x + u/4"},
        target=None,
        grid=ddot.Grid(states=17, controls=61),
    )
    optimum = -0.3 * math.log(2 * math.sqrt(math.pi * 0.3 / 4))
    assert ddot.solve(problem, "sinkhorn").value == pytest.approx(optimum, rel=1e-6)
    with pytest.raises(ddot.Unavailable, match="no cost c"):
        ddot.solve(problem, "kantorovich")


@pytest.mark.slow
def test_it_converges_at_an_entropy_of_a_ten_thousandth_of_the_cost():
    solution = ddot.solve(line(entropy=1e-4, steps=2), "sinkhorn")
    plain = ddot.solve(line(entropy=0, steps=2), "kantorovich")
    assert solution.status == "optimal"
    # Each stage has a Shannon entropy between 0 and log 81, on controls 0.05 apart.
    assert 0 <= plain.value - 2e-4 * math.log(0.05) - solution.value <= 2e-4 * math.log(81)


@pytest.mark.slow
def test_any_duals_give_true_bounds():
    problem, rng = line(grid=21, steps=2), np.random.default_rng(0)
    optimum = ddot.solve(problem, "flow-lp").value
    graph, none = Instance.of(problem).graph, np.empty(0)
    best = ddot.solve(problem, "sinkhorn").value_functions[-1]
    for size in (10, 0.1, 1e-3):
        terminal = best + size * rng.normal(size=21)
        upper = policy_bound(graph, terminal, none, graph.initial).bound
        assert priced_bound(graph, terminal, None).bound <= optimum <= upper < math.inf


@pytest.mark.slow
def test_the_saved_values_give_measures_and_a_policy_that_costs_the_value(tmp_path):
    solution = ddot.solve(line(steps=2), "sinkhorn")
    solution.save(tmp_path / "bridge.npz")
    for each in (ddot.load_result(tmp_path / "bridge.npz"), pickle.loads(pickle.dumps(solution))):
        assert each.nodes[-1][:, 0] @ each.measures[-1] == pytest.approx(0.5, abs=1e-6)
        assert each.flows[1].sum(axis=1) == pytest.approx(each.measures[1], abs=1e-12)
    simulation = solution.simulate(4_000)
    cost = simulation.cost - 0.3 * solution.diagnostics["entropy"]
    assert abs(cost - solution.value) < 4 * simulation.cost_error


@pytest.mark.slow
def test_noise_that_leaves_the_box_is_reported():
    problem = line(
        states={"x": FREE},
        dynamics={"x": "x + u + w"},
        noise={"w": ddot.Gaussian(0, std=1)},
        cost="u^2",
        entropy=0.01,
        initial=ddot.Points([0]),
        target=None,
        grid=ddot.Grid(states=81, bounds=[(-2, 2)]),
    )
    solution = ddot.solve(problem, "sinkhorn")
    assert solution.value == pytest.approx(-0.005 * math.log(0.01 * math.pi), rel=1e-6)
    assert solution.diagnostics["left_box"] == pytest.approx(math.erfc(math.sqrt(2)), rel=0.1)
    assert any("widen grid.bounds" in each for each in solution.warnings)


def test_a_target_of_points_has_no_finite_optimum():
    with pytest.raises(ddot.Unavailable, match="no finite optimum"):
        ddot.solve(line(target=ddot.Points([0, 1])), "sinkhorn")


@pytest.mark.parametrize("solver", ["highs", "multiscale", "columns"])
def test_linear_solvers_refuse_an_entropy(solver):
    with pytest.raises(ddot.Unavailable, match="curved"):
        ddot.solve(one_step(*table(0), 0.1), "flow-lp", solver=solver)
