"""Compiled, pruned sweeps against the dense table of costs that NumPy gives."""

import numpy as np
import pytest

import ddot
from ddot_model.symbolic.algebra import FUNCTIONS
from formulations.core.instance import Instance
from formulations.graph.discretise import unsettled_graph
from formulations.graph.kernels.bilinear import bilinear
from formulations.graph.kernels.ranking import JITTER_PERIOD
from formulations.graph.kernels.tape import Op, Tape, evaluate, evaluate_in_lanes, evaluate_plainly
from formulations.graph.kernels.tracing import move_tape

FREE = (-np.inf, np.inf)


def line(cost, dynamics="x + 0.3*sin(3*x) + u", control=FREE, **more):
    return ddot.Problem(
        states={"x": (-1, 1)},
        controls={"u": control},
        dynamics={"x": dynamics},
        cost=cost,
        steps=2,
        initial=ddot.Uniform(-1, 1),
        target=ddot.Uniform(-1, 1),
        **{"grid": 601, **more},
    )


def plane(cost, control=FREE, dynamics=("x - 0.2*y + u", "y + 0.2*sin(x) + v"), **more):
    return ddot.Problem(
        states={"x": (-1, 1), "y": (-1, 1)},
        controls={"u": control, "v": control},
        dynamics=dict(zip("xy", dynamics, strict=True)),
        cost=cost,
        steps=2,
        initial=ddot.Uniform([-1, -1], [1, 1]),
        target=ddot.Uniform([-1, -1], [1, 1]),
        **{"grid": (37, 29), **more},
    )


def stage_and_table(problem):
    instance = Instance.of(problem)
    stage = unsettled_graph(instance.problem, instance.grid).stages[-1]
    x, y = stage.before.points[:, None], stage.after.points
    return stage, stage.moves.move(stage.k, x, y)[0]


def uneven_values(rng, size):
    """Smooth, with a few deep and narrow dips, and inf here and there."""
    values = np.sin(np.linspace(0, 5, size)) - 3 * (rng.random(size) < 0.003)
    return np.where(rng.random(size) < 0.1, np.inf, values)


# These use only arithmetic on both ends together, so every bit must agree.
PROBLEMS = {
    "smooth": lambda: line("0.01*x^4 + u^2"),
    "concave and folding": lambda: line("sqrt(abs(u)) - x^2", "cos(3*x) + u"),
    "constant": lambda: line("1"),
    "of the state alone": lambda: line("x^2", "u"),
    "bound on a node": lambda: line("u^2", "x + u", (-0.1, 0.2)),
    "one bound": lambda: line("sqrt(u)", "x + u", (0, np.inf)),
    "edge on a node": lambda: line("u^2", "x + u", forbidden=["u > 0.3", "abs(x - k/5) < 0.1"]),
    "jumps": lambda: line("sign(u) + floor(10*u) + piecewise(u < 0.2, 1e32, x)", "x + u"),
    "narrow well": lambda: line("1 + u^2 - 5*max(0, 1 - 400*abs(u - 0.7*x))"),
    "vanishing gain": lambda: line("u^2", "x + x*u", (-3, 3)),
    "two roots": lambda: line("(u - 0.3)^2", "x - 0.5 + u^2", (-1, 1)),
    "periodic": lambda: line("u^2 + u", "x + 0.7 + u", periodic=["x"]),
    "periodic with a gain": lambda: line("u^2", "x + (2 + x^2)*u", (-0.3, 0.3), periodic=["x"]),
    "time-varying": lambda: line("(1 + k)*u^2 + piecewise(k == 1, x*u, 0)", "x*(1 - k/9) + u"),
    "huge of both signs": lambda: line("1e307*(3*u - x)"),
    "plane": lambda: plane("u^2 + v^2 + exp(-8*(x^2 + y^2))"),
    "disc": lambda: plane("abs(u) + v^2", (-0.5, 0.5), forbidden=["u^2 + v^2 > 0.2 or x*y > 0.5"]),
    "coupled gain": lambda: plane("u^2 + v^2", (-2, 2), ("x + u + y*v", "y - x*u + v")),
    "two wells": lambda: line("(u*u - 0.25)*(u*u - 0.25) + x*u", "cos(3*x) + u"),
    "concave": lambda: line("-u^2"),
    "linear": lambda: line("x*u", "x + u"),
    "all tails alike": lambda: line("u^2 + max(x, 0)*u", "u"),
    "mixed": lambda: plane("(2 + x)*u^2 + 5*u*v + y*v", dynamics=("y + u + v", "x*y - u + 2*v")),
    "far offset": lambda: line("u^2 + 1e15*x"),
    "box": lambda: plane("u^2 + 3*v^2 - u", (-0.3, 0.4)),
    "box and wall": lambda: plane("u^2 + v^2", (-0.2, 0.2), forbidden=["abs(x) < 0.3 and y < 0"]),
    "two steps": lambda: ddot.Problem(
        states={"x": (-1, 1), "v": (-1, 1)},
        controls={"u": (-3, 3)},
        dynamics={"x": "x + 0.5*v", "v": "v + 0.5*(u - x)"},
        cost="u^2 + v^2",
        steps=2,
        initial=ddot.Uniform([-1, -1], [1, 1]),
        target=ddot.Uniform([-1, -1], [1, 1]),
        grid=(23, 19),
    ),
    "out of reach": lambda: line("u^2", "3*x + u", (0, 0.004)),
}
#: Those whose cost is a sum of products that is worth using.
PRODUCTS = {"smooth", "plane", "two wells", "concave", "linear", "all tails alike", "mixed"}
PRODUCTS |= {"bound on a node", "box", "box and wall", "out of reach"}


@pytest.mark.parametrize("name", PROBLEMS)
def test_only_a_proved_sum_of_products_is_used_as_one(name):
    stage, table = stage_and_table(PROBLEMS[name]())
    products = bilinear(move_tape(stage.moves, stage.k, stage.before.points, stage.after.points))
    assert (products is not None) == (name in PRODUCTS | {"time-varying"})
    if products is not None:
        tails, heads, noise = products
        costs, arcs = (
            tails.own[:, None] + heads.own + tails.factors.T @ heads.factors,
            table < np.inf,
        )
        assert np.abs(costs - table)[arcs].max() <= noise
        room = (tails.rooms[:, :, None] + heads.rooms[:, None]).min(axis=0, initial=np.inf)
        room[~(tails.allowed[:, None] & heads.allowed)] = -np.inf
        assert room[arcs].min() >= -1
        assert room[~arcs].max(initial=0) < 1


@pytest.mark.parametrize("name", sorted(PRODUCTS))
@pytest.mark.parametrize("finite", [0, 3, 1000])
def test_narrowing_finds_the_best_among_ties_and_among_too_few(name, finite):
    stage, table = stage_and_table(PROBLEMS[name]())
    # All heads tie for one tail, and nearly so for its neighbours.
    tying = -np.nan_to_num(table[200], posinf=0)
    known = np.where(np.random.default_rng(0).permutation(table.shape[1]) < finite, tying, np.inf)
    ranking = stage.ranked(known, 5, forward=False)
    assert np.array_equal(ranking.totals, np.sort(table + known, axis=1)[:, :5])


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_large_stage_has_the_arcs_and_sweeps_of_its_dense_table(name):
    stage, table = stage_and_table(PROBLEMS[name]())
    rng = np.random.default_rng(0)
    before, after = (uneven_values(rng, size) for size in table.shape)
    tails, heads = np.indices(table.shape)
    assert np.array_equal(stage.cost(tails, heads), table)

    for sweep, known, dense in (
        (stage.sweep_back, after, table),
        (stage.sweep_forward, before, table.T),
    ):
        values, best = sweep(known)
        totals, found = dense + known, best >= 0
        assert np.array_equal(values, totals.min(axis=1))
        assert np.array_equal(found, np.isfinite(values))
        assert np.array_equal(totals[found, best[found]], values[found])
        ranking = stage.ranked(known, 7, forward=dense is not table)
        assert np.array_equal(ranking.totals, np.sort(totals, axis=1)[:, :7])

    sums = before[:, None] + table + after
    least = np.sort(sums[np.isfinite(sums)])
    for limit in (10, 3000, 50_000):
        arcs = stage.cheapest(before, after, limit)
        assert len(np.unique(arcs.tails * len(after) + arcs.heads)) == len(arcs.costs)
        assert np.array_equal(np.sort(sums[arcs.tails, arcs.heads]), least[:limit])


@pytest.mark.parametrize("op", [op for op in Op if op <= Op.floor], ids=lambda op: op.name)
def test_numpy_and_the_kernel_run_a_tape_to_the_same_bits(op):
    numbers = np.array([[0.0, -0.0, 1, -1, 0.1, -2.7, 5e-324, 1e308, np.inf, -np.inf, np.nan]])
    tape = Tape(np.array([[op, 3, 0, 1, 2]]), np.array([3.0]), numbers, numbers)
    tails, heads = np.indices((numbers.size, numbers.size)).reshape(2, -1)
    plain, tuned = evaluate_plainly(tape, tails, heads), evaluate_in_lanes(tape, tails, heads)
    assert list(map(float.hex, plain)) == list(map(float.hex, tuned))


CALLS = {
    "atan2": "atan2(u, x)",
    "min": "min(u, x, sqrt(u + 1))",
    "max": "max(u, 0.1, log(u + 1))",
    "mod": "mod(u, 0.3) + mod(x, u) + mod(u, -0.7)",
    "gamma": "gamma(u) + gamma(x + u + 1/7)",
}
POWERS = [f"u^({power})" for power in ("2", "3", "8", "9", "-1", "-2", "1/2", "-3/2", "1/3", "x")]
CONDITIONS = [
    "piecewise(u < 0 and x >= 0, 1, u > 1 or not (x <= u), u, 3)",
    "piecewise(u == 0, 1, u != x, 2, 3)",
    "piecewise(piecewise(x > 0, u, -u) > 0.5, 1, 2)",
    "2^u + pi*u + exp(1)",
]


@pytest.mark.parametrize(
    "cost", [*(CALLS.get(name, f"{name}(u)") for name in FUNCTIONS), *POWERS, *CONDITIONS]
)
def test_the_tape_agrees_with_numpy_also_where_a_function_is_undefined(cost):
    actuation, points = line(cost, "x + u").actuation, np.linspace(-1, 1, 33)[:, None]
    expected = actuation.move(0, points[:, None], points)[0].ravel()
    tails, heads = np.indices((33, 33)).reshape(2, -1)
    found = evaluate(move_tape(actuation, 0, points, points), tails, heads)
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-15)


def test_a_cost_undefined_on_few_arcs_that_no_sweep_wants_is_reported():
    problem = line("u^2 + piecewise(x == -1 and u > 1.999, log(-u), 0)", "x + u")
    with pytest.raises(ddot.ProblemError, match=r"cost: not a finite real number at x = -1, u = 2"):
        ddot.solve(problem, "flow-lp", solver="multiscale")


def test_a_cost_undefined_only_where_it_is_forbidden_is_no_error():
    stage, table = stage_and_table(line("log(u)", "x + u", forbidden=["u <= 0"]))
    assert np.array_equal(np.isinf(stage.sweep_back(np.zeros(601))[0]), np.isinf(table).all(axis=1))


@pytest.mark.parametrize("nodes", [200, 601])
def test_a_jitter_spreads_the_choices_among_equal_arcs(nodes):
    stage, _ = stage_and_table(line("1", grid=nodes))
    jitter = 1e-14 * np.random.default_rng(0).random(JITTER_PERIOD)
    assert len(np.unique(stage.ranked(np.zeros(nodes), 3, False, jitter).others)) > nodes / 2
