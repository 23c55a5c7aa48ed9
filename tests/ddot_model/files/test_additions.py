"""Ends, side constraints, data for each stage, noise and entropy, as a problem holds them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import ddot
from ddot_model.features import features
from ddot_model.files.reading import from_document
from ddot_model.files.writing import to_document

CASES = Path(__file__).parents[2] / "cases"
TOP = """steps = 3
cost = "u^2 + d[k]*x"
terminal_cost = "x^2"
moved = 1.5
max_density = 4
entropy = 0.1
"""
TABLES = {
    "states": "[states]\nx = [0, 4]\n",
    "controls": "[controls]\nu = { values = [1, 0, 2] }\n",
    "dynamics": '[dynamics]\nx = "x + u - w"\n',
    "initial": '[initial]\nkind = "points"\npoints = [0, 1]\nweights = [2, 3]\nmatch = "at-most"\n',
    "target": '[target]\nkind = "uniform"\nlower = 1\nupper = 3\n'
    'match = "kl"\npenalty = 2\nmass = 7\n',
    "noise": '[noise]\nw = { kind = "points", points = [-1, 1] }\n',
    "parameters": "[parameters]\nd = [2, 5, 1]\ncap = 3\n",
    "constraints[0]": '[[constraints]]\nexpected = "x > 2"\nat_most = "cap/d[k]"\n'
    "stages = [1, 2]\n",
}
FILE = TOP + "".join(TABLES.values())


@pytest.fixture
def read(tmp_path):
    def load(text):
        (tmp_path / "p.toml").write_text(text)
        return ddot.load(tmp_path / "p.toml")

    return load


def test_every_key_is_read_and_survives_documents_pickles_and_replace(read):
    problem = read(FILE)
    saved = from_document(json.loads(json.dumps(to_document(problem), allow_nan=False)))
    for copy in (problem, saved, pickle.loads(pickle.dumps(problem)), problem.replace(name="b")):
        assert copy.matches == (("at-most", None, None, 5), ("kl", 2, 7, 7))
        assert (copy.mass, copy.max_density, copy.entropy) == (1.5, 4, 0.1)
        assert [(each.stages, each.bound) for each in copy.limits] == [((1,), 0.6), ((2,), 3)]
        assert list(copy.control_values.values()) == [(0, 1, 2)]
        assert copy.final_cost(np.array([3.0])) == 9
        assert copy.system.cost(1, np.array([2.0]), np.array([1.0])) == 11
        assert copy.disturbed.step(0, np.array([2.0]), np.array([1.0, -1])) == 4
        assert copy.warnings == ()


def test_replace_changes_a_list_and_takes_features_away(read):
    problem = read(FILE).replace(parameters={"d": [1, 1, 6]})
    assert [each.bound for each in problem.limits] == [3, 0.5]
    gone = dict.fromkeys(
        ("terminal_cost", "moved", "max_density", "entropy", "constraints", "noise")
    )
    plain = problem.replace(**gone, dynamics=["x + u"], controls=["u"], initial=[0], target=[1])
    assert features(plain).keys() == {"dynamics", "state-bounds"}


@pytest.mark.slow
@pytest.mark.parametrize("group", ["models", "noise"])
def test_the_reference_cases_are_written_back_as_they_were_read(group):
    for path in (CASES / group).glob("*.toml"):
        problem = ddot.load(path)
        copy = from_document(json.loads(json.dumps(to_document(problem))))
        assert to_document(copy) == to_document(problem)
        assert features(copy) == features(problem)
        assert "<math" in problem._repr_html_()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('terminal_cost = "x^2"', 'terminal_cost = "u"', "terminal_cost: .*the control u"),
        ('terminal_cost = "x^2"', 'terminal_cost = "d[k]"', r"terminal_cost: at stage 3"),
        ("moved = 1.5", "moved = 0", "moved: expected a finite number above 0"),
        ('match = "at-most"', "", "moved: all of the initial marginal moves"),
        ('match = "at-most"', 'match = "atmost"', "initial: match: .*did you mean 'at-most'"),
        ('match = "at-most"', 'mach = "at-most"', "initial: .*did you mean 'match'"),
        ("penalty = 2", "", "target: penalty: the match kl needs one"),
        ('match = "kl"', "", "target: penalty: it belongs to"),
        ('"kl"\npenalty = 2', '"covariance-at-most"', "target: match: .*needs a Gaussian"),
        ("mass = 7", "mass = -7", "target: mass"),
        ("max_density = 4", "max_density = inf", "max_density"),
        ("entropy = 0.1", "entropy = -1", "entropy"),
        ("[target]", "[taget]", "did you mean 'target'"),
        ("[target]", "[initial.target]", "initial: unknown key 'target'"),
        ("values = [1, 0, 2]", "values = []", "controls.u: values"),
        ("values = [1, 0, 2]", "value = [1]", "controls.u: .*did you mean 'values'"),
        ("d = [2, 5, 1]", "d = [2, 5]", r"at stage 2, d\[k\] is d\[2\]"),
        ("d = [2, 5, 1]", "d = [2, nan, 1]", "parameters.d"),
        ("d = [2, 5, 1]", "d = [2, 0, 1]", r"constraints\[0\]: at_most"),
        ("d = [2, 5, 1]", "d = 2", "parameters.d is a number, not a list"),
        ("d[k]*x", "d*x", r"cost: d has a value for each stage; write d\[k\]"),
        ("d[k]*x", "d[x]", "cost: .*only the stage k"),
        ("d[k]*x", "t*x", "cost: unknown name 't'"),
        ('kind = "points", points = [-1, 1]', "std = 1", "noise.w: the key 'kind'"),
        ("points = [-1, 1]", "points = [[0, 1]]", "noise.w: it has 2 dimensions"),
        ('"x > 2"', '"w > 2"', r"constraints\[0\]: expected: .*the noise w"),
        ('"cap/d[k]"', '"x"', r"constraints\[0\]: at_most: .*the state x"),
        ("at_most =", "atmost =", r"constraints\[0\]: .*did you mean 'at_most'"),
        ("stages = [1, 2]", "stages = [4]", r"constraints\[0\]: stages"),
        ("stages = [1, 2]", "stages = [1, 1]", r"constraints\[0\]: stages"),
        ("stages = [1, 2]", "summed = true", "bound of a sum cannot depend on the stage"),
        ("stages = [1, 2]", 'summed = "yes"', r"constraints\[0\]: summed"),
    ],
)
def test_a_fault_names_its_key(read, old, new, message):
    assert old in FILE
    with pytest.raises(ddot.ProblemError, match=message):
        read(FILE.replace(old, new))


@pytest.mark.parametrize("last", TABLES)
def test_a_key_that_toml_puts_into_the_last_table_is_sent_to_the_top(read, last):
    tables = "".join(text for name, text in TABLES.items() if name != last) + TABLES[last]
    for line in TOP.splitlines(keepends=True):
        advice = f"'{line.split()[0]}' belongs at the top"
        try:
            warnings = read(TOP.replace(line, "") + tables + line).warnings
        except ddot.ProblemError as error:
            assert advice in str(error)
        else:  # a parameter that nothing uses is valid
            assert last == "parameters" and any(advice in each for each in warnings)


def test_a_parameter_may_have_the_name_of_a_key_if_a_formula_uses_it(read):
    problem = read(FILE.replace("entropy = 0.1\n", "").replace("cap", "entropy"))
    assert (problem.entropy, problem.parameters["entropy"]) == (0, 3)


def test_a_formula_may_lack_a_value_at_the_mean_of_the_noise(read):
    problem = read(FILE.replace("x + u - w", "x + u/w"))
    assert abs(problem.system.step(0, np.zeros(1), np.ones(1))) == 1
    with pytest.raises(ddot.ProblemError, match=r"noise\.w: .* undefined at w = 0"):
        problem.replace(noise={"w": [0]})
    with pytest.raises(ddot.ProblemError, match=r"noise\.w: expected a distribution"):
        problem.replace(noise={"w": 0.1})


def test_what_no_formula_reads_is_pointed_out(read):
    warnings = read(FILE.replace("u - w", "u").replace("5, 1]", "5, 1, 8]")).warnings
    assert "noise.w occurs in neither" in warnings[0]
    assert "from d[3] on are not used" in warnings[1]


def test_an_index_may_be_a_formula_in_the_stage_and_the_parameters(make):
    parameters = {"d": [10, 20, 30], "lag": 1}
    problem = make(cost="d[mod(k + lag, 3)]", steps=365, parameters=parameters)
    costs = [problem.system.cost(k, np.zeros(1), np.zeros(1)) for k in (0, 2, 364)]
    assert costs == [20, 10, 30]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["bellman-lp", "trajectory", "quantile", "sos", "linear-quadratic"]
)
def test_each_kind_of_method_reads_a_list_at_the_right_stage(make, name):
    """The least of sum c[k] u[k]^2 with sum u[k] = 1 - sum d[k] = 1.75 is 1.75^2 / sum 1 / c[k]."""
    problem = make(
        bounds=(-np.inf, np.inf) if name == "linear-quadratic" else (-2, 2),
        dynamics=["x + u + d[k]"],
        cost="c[k]*u^2",
        steps=3,
        parameters={"c": [1, 2, 4], "d": [-1, 0.5, -0.25]},
        target=[1],
    )
    solution = ddot.solve(problem, name, **({"grid": 17} if name == "bellman-lp" else {}))
    assert solution.value == pytest.approx(1.75, rel=1e-5)
