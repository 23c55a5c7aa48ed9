"""Seeded nonsense must be solved or refused; any other exception is a crash.

For a longer run set DDOT_FUZZ to a multiple of the usual number of seeds.
"""

import copy
import io
import json
import os
import random
import re
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from PIL import Image

import ddot
from ddot_model.data.coercion import as_marginal
from ddot_model.files.reading import from_document
from ddot_model.files.writing import to_document
from ddot_model.symbolic.algebra import FUNCTIONS

ROUNDS = int(os.environ.get("DDOT_FUZZ", 1))
CASES = Path(__file__).parents[1] / "cases"
SAMPLES = ["sine-drift", "cart", "folding", "merging-paths", "time-varying", "swirl", "split-atom"]
NEWER = sorted(str(path.relative_to(CASES))[:-5] for path in CASES.glob("[mn]o*/*.toml"))
ATOMS = ["x", "u", "x", "u", "k", "a", "0", "1", "2", "3", "0.5", "-1", "pi", "e", "1e-9"]
EXTREMES = ["1e308", "1e-320", "1000", "999", "170", "1e30", "0.3333333", "(1/3)"]
UNARY = [*sorted(FUNCTIONS.keys() - {"atan2", "mod"}), "sqrt", "log10", "-"]
BINARY = ["min", "max", "mod", "atan2", "hypot", "log", "pow", "heaviside"]
NOISE = [*"()[]{},.=\"'#\\\n\t -+*/^<>&|~`;e01x\0²−θ“\ufeff", "inf", "nan", '"""']
VALUES = [
    *(0, -1, 1, 2, 3, 0.5, 1e308, -1e308, 5e-324, 16**4000, float("inf"), float("nan"), True),
    *("", "x", "1/0", "k", "inf", "x < 1", "points", "mixture", "density", "file", "scipy"),
    *([], [[]], [0], [0, 0], [1, 2], [[1, 2]], [[0], [1, 2]], ["x"], [{}], {}, {"x": 1}),
    *([-1e308, 1e308], [0, 5e-324], [[0, 1], [0, 1]], [[1, 1], [1, 1]], [1e300, 1e300]),
    *("at-most", "kl", "covariance-at-most", "euler", "t", "d[k]", "d[k + 1]", "x[0]", "1/w"),
    {"values": [0, 1]},
    {"expected": "x", "at_most": 1},
    {"kind": "table", "values": [1, 0, 2]},
    {"kind": "density", "expression": "x"},
    {"kind": "histogram", "edges": [0, 1, 2], "weights": [1, 0]},
    {"kind": "scipy", "name": "beta", "parameters": {"a": 2, "b": 3}},
    {"kind": "scipy", "name": "binom", "parameters": {"n": 2, "p": 0.5}},
    {"kind": "mixture", "components": [{"kind": "points", "points": 0.5}]},
    {"kind": "independent", "components": [{"kind": "uniform", "lower": 0, "upper": 1}] * 2},
]
KEYS = [
    "forbidden",
    "periodic",
    "grid",
    "weights",
    "bounds",
    "controls",
    "std",
    "k",
    "default_cost",
    *("time_step", "substeps", "integrator", "ode", "terminal_cost", "moved", "entropy", "noise"),
    *("max_density", "constraints", "match", "penalty", "mass", "stages", "summed", "at_least"),
    *("values", "wait", "nodes"),
]


def expression(rng, depth):
    choice = rng.random()
    if depth == 0 or choice < 0.12:
        return rng.choice(EXTREMES if rng.random() < 0.12 else ATOMS)
    left, right = expression(rng, depth - 1), expression(rng, depth - 1)
    if choice < 0.55:
        return f"({left} {rng.choice('+-*/^+*')} {right})"
    if choice < 0.8:
        return f"{rng.choice(UNARY)}({left})"
    if choice < 0.93:
        return f"{rng.choice(BINARY)}({left}, {right})"
    return f"piecewise({condition(rng, depth - 1)}, {left}, {right})"


def condition(rng, depth):
    if depth and rng.random() < 0.3:
        joint = rng.choice(["and", "or", "and not"])
        return f"({condition(rng, depth - 1)}) {joint} ({condition(rng, depth - 1)})"
    sign = rng.choice(["<", "<=", ">", ">=", "==", "!="])
    return f"{expression(rng, depth)} {sign} {expression(rng, max(depth - 1, 0))}"


def garbled(rng, text):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice([*NOISE, ""]) + text[at + rng.choice([0, 1, 1, 5]) :]
    return text


def exercise(problem):
    """Save and load the problem, which must succeed, then solve it on a tiny grid."""
    again = from_document(json.loads(json.dumps(to_document(problem), allow_nan=False)))
    grid = None
    if isinstance(problem, ddot.Problem):
        grid, rng = ddot.Grid(states=3), np.random.default_rng(0)
        x, u = rng.random((9, len(problem.states))), rng.random((9, len(problem.controls)))
        costs = [each.system.cost(1, x, u) for each in (problem, again)]
        tame = np.isfinite(costs).all(axis=0) & (np.abs(costs) < 1e6).all(axis=0)
        assert costs[1][tame] == pytest.approx(costs[0][tame], rel=1e-6, abs=1e-9)
    with suppress(ddot.DdotError):
        ddot.solve(problem.replace(steps=min(problem.steps, 2)), "kantorovich", grid=grid)


def fuzz_expression(seed, folder):
    rng = random.Random(seed)
    arguments = {"cost": "u^2", "dynamics": "x + u", "forbidden": "x > 5", "density": "1"}
    key = rng.choice(["cost", "cost", "dynamics", "dynamics", "forbidden", "density"])
    text = (condition if key == "forbidden" else expression)(rng, rng.randint(1, 4))
    arguments[key] = garbled(rng, text) if rng.random() < 0.15 else text
    print(key, repr(arguments[key]))
    return ddot.Problem(
        states={"x": (0, 1)},
        controls={"u": (-1, 1)},
        parameters={"a": rng.choice([0, 0.3, -2])},
        dynamics={"x": arguments["dynamics"]},
        cost=arguments["cost"],
        forbidden=arguments["forbidden"],
        periodic=["x"] * (rng.random() < 0.2),
        steps=2,
        initial=ddot.Density(arguments["density"]) if key == "density" else ddot.Uniform(0, 1),
        target=ddot.Uniform(0, 1),
    )


def fuzz_equation(seed, folder):
    rng = random.Random(seed)
    rate, cost = (
        re.sub(r"\b(pi|e|3)\b", lambda _: rng.choice(["t", "d[k]", "w"]), expression(rng, depth))
        for depth in (3, 2)
    )
    print(repr(rate), repr(cost))
    return ddot.Problem(
        states={"x": (0, 1)},
        controls={"u": (-1, 1)},
        parameters={"a": rng.choice([0, 0.3, -2]), "d": rng.choice([[0, 1], [2, 2], [-1, 0.5]])},
        ode=[f"u + {rate}"],
        cost=cost,
        noise={"w": [-1, 1]} if "w" in re.findall(r"\w+", f"{rate} {cost}") else None,
        time_step=0.25,
        substeps=rng.choice([1, 1, 3]),
        integrator=rng.choice(["rk4", "rk4", "euler"]),
        steps=2,
        initial=ddot.Uniform(0, 1),
        target=ddot.Uniform(0, 1),
    )


def fuzz_newer_document(seed, folder):
    return fuzz_document(seed, folder, NEWER)


def fuzz_document(seed, folder, samples=SAMPLES):
    rng = random.Random(seed)
    document = tomllib.loads((CASES / f"{rng.choice(samples)}.toml").read_text("utf-8"))
    for _ in range(rng.randint(1, 2)):
        holder, key = document, rng.choice([*document])
        while isinstance(inner := holder[key], dict | list) and inner and rng.random() < 0.8:
            holder, key = (
                inner,
                rng.choice([*inner] if isinstance(inner, dict) else range(len(inner))),
            )
        if rng.random() < 0.1:
            del holder[key]
        else:
            fresh = isinstance(holder, dict) and rng.random() < 0.2
            holder[rng.choice(KEYS) if fresh else key] = copy.deepcopy(rng.choice(VALUES))
    return from_document(document, folder)


def fuzz_problem_file(seed, folder):
    rng = random.Random(seed)
    text = garbled(rng, (CASES / f"{rng.choice(SAMPLES)}.toml").read_text("utf-8"))
    path = folder / "problem.toml"
    path.write_bytes(text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1253"]), "replace"))
    return ddot.load(path)


@pytest.mark.parametrize(
    "make",
    [
        *(fuzz_expression, fuzz_document, fuzz_problem_file),
        *(pytest.param(f, marks=pytest.mark.slow) for f in (fuzz_equation, fuzz_newer_document)),
    ],
)
def test_a_garbled_problem_is_refused_or_saved_and_solved(make, tmp_path):
    accepted, seeds = 0, range((30 if make is fuzz_equation else 80) * ROUNDS)
    for seed in seeds:
        print("seed", seed)
        try:
            problem = make(seed, tmp_path)
        except ddot.DdotError:
            continue
        exercise(problem)
        accepted += 1
    assert 0 < accepted < len(seeds)


def data_files():
    array, book, picture = io.BytesIO(), io.BytesIO(), io.BytesIO()
    np.save(array, np.eye(2))
    workbook = openpyxl.Workbook()
    for row in (["x", "y"], [1, 2]):
        workbook.active.append(row)
    workbook.save(book)
    Image.fromarray(np.eye(4, dtype=np.uint8)).save(picture, "PNG")
    tables = [
        "x,y,weight\n0.5,1,2\n3,4,5\n",
        'T\n\n;y;"x"\n0;1,5;2\n1;3;4\n',
        "1 2\n3 4\n",
        "# x y\n1 2",
    ]
    return tables, {
        "a.npy": array.getvalue(),
        "a.xlsx": book.getvalue(),
        "a.png": picture.getvalue(),
    }


def test_a_garbled_data_file_is_refused_or_read(tmp_path):
    (tables, binaries), accepted, seeds = data_files(), 0, range(400 * ROUNDS)
    for seed in seeds:
        rng = random.Random(seed)
        name, data = "a.csv", garbled(rng, rng.choice(tables)).encode()
        if rng.random() < 0.2:
            name, data = rng.choice([*binaries.items()])
            at = rng.randrange(len(data))
            data = data[:at] + rng.randbytes(1) + data[at + rng.choice([1, 1, 9999]) :]
        print("seed", seed, data[:100])
        (tmp_path / name).write_bytes(data)
        with suppress(ddot.DdotError):
            names = rng.choice([["x"], ["x", "y"], ["x", "y"]])
            marginal = as_marginal(tmp_path / name, names, np.array([[0, 1], [0, 1]]))
            assert marginal.weights.sum() == pytest.approx(1)
            accepted += 1
    assert 0 < accepted < len(seeds)


def test_a_garbled_table_of_masses_is_refused_or_read(tmp_path):
    accepted, seeds = 0, range(100 * ROUNDS)
    for seed in seeds:
        rng = random.Random(seed)
        text = garbled(rng, rng.choice(["1,2,3\n4,5,6\n", "1,5;2\n0;4\n", "1 2\n3 4"]))
        print("seed", seed, repr(text))
        (tmp_path / "a.csv").write_bytes(text.encode())
        with suppress(ddot.DdotError):
            marginal = as_marginal(ddot.MassTable(tmp_path / "a.csv"), ["x", "y"])
            assert marginal.weights.sum() == pytest.approx(1)
            accepted += 1
    assert 0 < accepted < len(seeds)
