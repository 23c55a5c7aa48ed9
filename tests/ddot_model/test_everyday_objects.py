"""Variables as SymPy's users write them, tables of masses, and misspelt arguments."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from sympy.physics.vector import dynamicsymbols

import ddot
from ddot_model.files.reading import from_document
from ddot_model.files.writing import to_document
from formulations.results.loading import restore_instance

t, k, u = sp.symbols("t k u")
q, force = dynamicsymbols("q F")
x, d, X = sp.IndexedBase("x"), sp.IndexedBase("d"), sp.MatrixSymbol("X", 2, 1)
A = sp.Matrix([[1, 1], [0, 1]])
SPELLINGS = {
    "text": (["p", "v"], "u", ["p + v", "v + u"], "u^2"),
    "indexed": ([x[0], x[1]], [u], [x[0] + x[1], x[1] + u], u**2),
    "indexed text": ({x[0]: None, x[1]: (None, None)}, u, ["x[0] + x[1]", "x[1] + u"], "u^2"),
    "functions": (sp.Matrix([q, q.diff(t)]), force, [q + q.diff(t), q.diff(t) + force], force**2),
    "matrix symbol": (X, [u], A * X + sp.Matrix([0, u]), u**2),
}


def cart(states, controls, dynamics, cost, **more):
    ends = {"initial": [[0, 0]], "target": [[1, 0]]}
    return ddot.Problem(
        states=states, controls=controls, dynamics=dynamics, cost=cost, steps=2, **ends | more
    )


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_same_system_and_is_given_back(spelling):
    problem = cart(*SPELLINGS[spelling])
    own = [problem.in_user_symbols(each) for each in problem.states]
    saved = from_document(to_document(problem)).with_symbols(problem.symbols_record())
    for copy in (problem, saved, problem.replace(steps=3)):
        assert copy.matrices.A[0].tolist() == [[1, 1], [0, 1]]
        assert copy.matrices.B[0].tolist() == [[0], [1]]
        assert set(copy.states.values()) == {(-math.inf, math.inf)}
        assert [copy.in_user_symbols(each) for each in copy.states] == own
    given = SPELLINGS[spelling][0]
    assert own == [*(sp.symbols(given) if spelling == "text" else sp.Matrix([*given]))]


def test_an_indexed_symbol_with_a_list_is_data_for_each_stage():
    moves = [x[0] + d[sp.Idx("k")], x[1] + u * d[k]]
    problem = cart([x[0], x[1]], u, moves, u**2, parameters={d: np.array([2, 3])})
    assert problem.system.step(1, np.zeros(2), np.ones(1)).tolist() == [3, 3]
    assert problem.in_user_symbols(problem.dynamics[problem.system.x[1]]).has(d[problem.stage])


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (q.diff(t, 2), "unknown name \"q''\""),
        (q.subs(t, t - 1), "not a plain symbol"),
        (q.subs(t, u), "not a plain symbol"),
        (x[2], r"unknown name 'x\[2\]'"),
    ],
)
def test_what_is_not_declared_is_not_taken_for_a_variable(cost, message):
    with pytest.raises(ddot.ProblemError, match=f"^cost: .*{message}"):
        cart([q, q.diff(t)], u, [q, u], cost)


def test_a_saved_result_keeps_the_users_variables_and_the_values_of_a_control():
    problem = ddot.Problem(
        states={q: (0, 2)},
        controls={force: {0, 2}},
        dynamics=[q + force],
        cost=force**2,
        steps=2,
        initial=[0],
        target=[2],
    )
    record = {"problem": to_document(problem), "assumptions": problem.symbols_record(), "grid": {}}
    restored = restore_instance(record).problem
    assert restored.in_user_symbols(restored.cost) == force**2
    assert list(restored.control_values.values()) == [(0, 2)]


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: ddot.Problem(stats=["x"]), "states"),
        (lambda: cart(*SPELLINGS["text"], targt=None), "target"),
        (lambda: cart(*SPELLINGS["text"]).replace(step=1), "steps"),
        (lambda: ddot.GraphProblem(arks=[]), "arcs"),
        (lambda: ddot.Gaussian(0, varience=1), "variance"),
        (lambda: ddot.Points([0], weight=[1]), "weights"),
        (lambda: ddot.Grid(control=3), "controls"),
        (lambda: ddot.Matched([0], penality=1), "penalty"),
        (lambda: ddot.linear_quadratic([[1]], step=1), "steps"),
        (lambda: ddot.solve(cart(*SPELLINGS["text"]), formulaton="sos"), "formulation"),
        (lambda: ddot.solve(cart(*SPELLINGS["text"]), "flow-lp", gird=3), "grid"),
        (lambda: ddot.compare(cart(*SPELLINGS["text"]), formulation=["sos"]), "formulations"),
        (lambda: ddot.load(paht="a.toml"), "path"),
    ],
)
@pytest.mark.slow
def test_a_misspelt_argument_is_a_type_error_with_a_suggestion(call, meant):
    with pytest.raises(TypeError, match=f"did you mean '{meant}'") as caught:
        call()
    assert isinstance(caught.value, ddot.ProblemError)


def test_a_public_function_can_still_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(ddot.load)) is ddot.load


def test_a_table_has_its_rows_along_the_first_state(make):
    table = [[0, 1, 0], [2, 0, 5]]
    on_bounds = make("x y", (0, 1), initial=ddot.MassTable(table)).initial
    assert on_bounds.points.tolist() == [[0, 0.5], [1, 0], [1, 1]]
    assert on_bounds.weights.tolist() == [1 / 8, 2 / 8, 5 / 8]
    assert make("x y", initial=ddot.MassTable(table)).initial.points.max(0).tolist() == [1, 2]
    spread = make("x y", initial=ddot.MassTable(table, bounds=[[0, 2], [0, 3]], spread=True))
    assert spread.initial.pdf(np.array([[1.9, 2.1]])) == pytest.approx([5 / 8])


TABLE_FILE = """steps = 1
cost = "u^2"
states = { x = [0, 1], y = [0, 2] }
controls = { u = [-9, 9] }
dynamics = { x = "x + u", y = "y" }
[initial]
kind = "table"
path = "masses.csv"
"""


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5,0\n2,0,4.5\n",
        "\ufeff0;1,5;0;\r\n\r\n2;0;4,5;\r\n",
        "# by numpy\n0.0e0 1.5e0 0.0e0\n2.0e0 0.0e0 4.5e0",
        '\t"0"\t1.5\t0\n\t2\t0\t4.5\n',
    ],
)
def test_a_table_file_is_read_however_it_was_saved(tmp_path, text):
    (tmp_path / "masses.csv").write_bytes(text.encode())
    (tmp_path / "p.toml").write_text(TABLE_FILE)
    points = ddot.load(tmp_path / "p.toml").initial
    assert points.points.tolist() == [[0, 1], [1, 0], [1, 2]]
    assert points.given_weights.tolist() == [1.5, 2, 4.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", r"line 1 holds no number; leave it out with skip = \[1\]"),
        ("1,2,3\n1,2\n", "line 2 has 2 cells"),
        ("1,,3\n1,2,3\n", "line 1, column 2: the cell is empty"),
        ("1,-2\n1,2\n", "cannot be negative"),
        ("", "no rows of numbers"),
    ],
)
def test_a_fault_in_a_table_file_is_located(tmp_path, text, message):
    (tmp_path / "masses.csv").write_text(text)
    (tmp_path / "p.toml").write_text(TABLE_FILE)
    with pytest.raises(ddot.ProblemError, match=f"initial: masses.csv: .*{message}"):
        ddot.load(tmp_path / "p.toml")


def test_an_empty_column_at_the_edge_of_a_table_is_pointed_out(tmp_path):
    (tmp_path / "masses.csv").write_text("1,2,\n3,4,\n")
    (tmp_path / "p.toml").write_text(TABLE_FILE)
    assert "leaves 2 x 2 numbers" in ddot.load(tmp_path / "p.toml").warnings[0]
