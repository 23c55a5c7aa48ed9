import math
from dataclasses import replace
from fractions import Fraction

import pytest
import sympy as sp

import ddot
from ddot.exact.proof import solved, verified
from ddot.exact.rational_graph import rational_graph
from formulations.core.instance import Instance
from tests import oracles


def test_the_steel_problem_costs_exactly_what_the_book_says(case):
    proof = ddot.prove(case("steel"))
    assert (proof.value, proof.gap) == (Fraction(196200, 6900), 0)


@pytest.mark.parametrize("seed", range(15))
def test_the_exact_optimum_is_that_of_brute_force(seed):
    problem = oracles.random_graph(seed)
    if math.isinf(optimum := oracles.kantorovich(problem)):
        with pytest.raises(ddot.Unavailable, match="infeasible"):
            ddot.prove(problem)
    else:
        assert float(ddot.prove(problem).value) == pytest.approx(optimum, abs=1e-12)


def test_a_grid_with_thirds_and_tenths_is_taken_exactly():
    ends = {"initial": ddot.Points([0.1]), "target": ddot.Points([0.9])}
    proof = ddot.prove(oracles.line(**ends), grid=4)
    assert (
        proof.value
        == (Fraction(1, 3) - Fraction(1, 10)) ** 2 + (Fraction(9, 10) - Fraction(1, 3)) ** 2
    )


def test_uniform_marginals_and_a_binding_bound_give_the_reference_value(case):
    assert float(ddot.prove(case("speed-limit")).value) == pytest.approx(1.780648148148, rel=1e-12)


def test_a_control_grid_is_taken_exactly():
    problem = oracles.line(dynamics={"x": "x + u + u^3/1000"}, controls={"u": (0, 1)}, steps=1)
    problem = problem.replace(initial=ddot.Points([0]), target=ddot.Points([1 / 3]))
    assert ddot.prove(problem, grid=ddot.Grid(controls=4)).value == Fraction(1, 9)


@pytest.mark.parametrize(
    ("flow_change", "value_change", "message"),
    [(1, 0, "does not take"), (0, 1, "Bellman inequality fails"), (0, -1, "the gap is")],
)
def test_a_solution_that_is_off_by_1e_30_is_no_proof(case, flow_change, value_change, message):
    graph, tiny = rational_graph(Instance.of(case("steel"))), Fraction(1, 10**30)
    flow, values = solved(graph)
    flow[next(iter(flow))] += flow_change * tiny
    values[0, 0] += value_change * tiny
    with pytest.raises(ArithmeticError, match=message):
        verified(graph, flow, values)


@pytest.mark.parametrize(
    ("name", "message"), [("sine-drift", "rational masses"), ("time-varying", "masses")]
)
def test_gaussian_masses_are_not_rational(case, name, message):
    with pytest.raises(ddot.Unavailable, match=message):
        ddot.prove(case(name))


def test_an_irrational_cost_is_named_with_its_place():
    with pytest.raises(ddot.Unavailable, match=r"the cost at x = 0\.1, "):
        ddot.prove(oracles.line(cost="u^2 + sin(x)"))


def test_the_closed_form_keeps_the_parameters_as_the_users_symbols():
    x, u, a = sp.symbols("x u a")
    problem = oracles.line(
        states={x: oracles.FREE},
        dynamics={x: a * x + u},
        parameters={a: 2},
        initial=ddot.Gaussian(0, std=1),
        target=ddot.Gaussian(3, std=2),
    )
    found = ddot.derive(problem)
    # Least energy over two steps: the miss squared, over the Gramian 1 + a^2.
    assert sp.simplify(found.pair_cost - (found.y - a**2 * x) ** 2 / (1 + a**2)) == 0
    assert found.optimum.subs(a, 3) == sp.Rational(3**2 + (2 - 9) ** 2, 10)
    assert found.value == sp.Rational(13, 5)


def test_the_closed_form_gives_the_reference_values(case):
    assert float(ddot.derive(case("scalar-gaussian")).value) == pytest.approx(
        2.179162957612, rel=1e-12
    )
    assert ddot.derive(case("unstable-point")).value == sp.Rational(3 * 4**30, 4**30 - 1)


@pytest.mark.parametrize(
    ("cost", "message"), [("-u^2", "strictly convex"), ("u^4", "quadratic cost")]
)
def test_the_closed_form_is_refused_where_it_would_be_wrong(cost, message):
    with pytest.raises(ddot.Unavailable, match=message):
        ddot.derive(oracles.line(states={"x": oracles.FREE}, cost=cost))


def test_a_cost_that_jumps_on_a_node_is_the_same_in_both_arithmetics():
    problem = oracles.line(cost="piecewise(abs(u) <= 0.1, 0, 1)", target=ddot.Uniform(0.2, 0.7))
    assert ddot.prove(problem).value == 0
    assert ddot.solve(problem, "flow-lp").upper < 1e-12
    stairs = problem.replace(cost="floor(10*abs(u))")
    assert ddot.solve(stairs, "flow-lp").value == pytest.approx(float(ddot.prove(stairs).value))
    with pytest.raises(ddot.Unavailable, match="the cost jumps at"):
        ddot.prove(problem.replace(cost="floor(10*abs(u) - 1e-20)"))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("spare-supply", Fraction(8600, 4100)),
        ("partial", Fraction(11, 4)),
        ("evacuation", Fraction(105, 32)),
    ],
)
def test_limits_on_ends_and_arcs_give_the_reference_value_exactly(case, name, value):
    assert ddot.prove(case(f"models/{name}")).value == value


def test_a_free_end_on_a_grid_pays_its_terminal_cost_exactly():
    problem = oracles.line(initial=ddot.Points([0]), target=None, terminal_cost="(1 - x)^2")
    assert ddot.prove(problem, grid=4).value == 3 * Fraction(1, 3) ** 2


def test_a_flow_above_a_capacity_is_no_proof(case):
    problem = case("models/evacuation")
    graph = rational_graph(Instance.of(problem))
    unlimited = tuple(tuple(arc._replace(capacity=None) for arc in arcs) for arcs in graph.stages)
    with pytest.raises(ArithmeticError, match="is not allowed"):
        verified(graph, *solved(replace(graph, stages=unlimited)))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("models/unbalanced", "logarithms"),
        ("models/risk", "a mean"),
        ("noise/slippery", "outcomes"),
    ],
)
def test_what_is_no_rational_network_is_refused_with_the_reason(case, name, message):
    with pytest.raises(ddot.Unavailable, match=message):
        ddot.prove(case(name))


def test_listed_controls_are_taken_exactly_however_they_are_spaced():
    ends = {"initial": ddot.Points([0]), "target": ddot.Points([0.3])}
    problem = oracles.line(controls={"u": {0, 0.1, 0.2, 1}}, **ends)
    assert ddot.prove(problem, grid=11).value == Fraction(5, 100)
