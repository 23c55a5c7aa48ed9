"""Whatever a table holds, it fits the terminal, breaks no word, and prints only true bounds."""

import random
import re
from dataclasses import replace
from fractions import Fraction

import pytest
from typer.testing import CliRunner

import ddot
from ddot.cli import app
from ddot.cli.examples import _description
from ddot.display.summary import bound_cell, solution_text
from ddot.display.tables import Table
from ddot.shipped import example_files


def random_table(draw):
    """Names, then a lower and an upper bound, then side columns or prose; and the exact bounds."""

    def word():
        return "-".join("abcdefgh"[: draw.randint(2, 8)] for _ in range(draw.randint(1, 3)))

    naming, extra, prose = draw.randint(1, 3), draw.randint(0, 4), draw.random() < 0.4
    constants = [draw.choice([word(), None]) for _ in range(extra)]
    values = [draw.uniform(-1, 1) * 10 ** draw.randint(-12, 12) for _ in range(draw.randint(1, 5))]
    rows = [
        [word() for _ in range(naming)]
        + [bound_cell(value, False, "L"), bound_cell(value, True, "U")]
        + [each or word() for each in constants]
        + [" ".join(word() for _ in range(draw.randint(1, 20)))] * prose
        for value in values
    ]
    header = [word() for _ in rows[0]]
    aside = () if prose else range(naming + 2, len(header))
    return Table(word(), header, rows, (naming, naming + 1), naming=naming, aside=aside), values


@pytest.mark.parametrize("width", [80, 100])
def test_any_table_fits_with_whole_words_and_true_bounds(width):
    draw = random.Random(width)
    for _ in range(150):
        table, values = random_table(draw)
        text = table.text(width)
        assert max(map(len, text.splitlines())) <= width
        cells = [cell for row in table.rows for cell in row if cell[0] == "a"]
        assert {word for cell in cells for word in cell.split()} <= {*re.split(r"[,\s]+", text)}
        lower, upper = (re.findall(rf"(\S+){side}", text) for side in "LU")
        for low, value, high in zip(lower, values, upper, strict=True):
            assert Fraction(low) <= Fraction(value) <= Fraction(high)
            assert float(high) - float(low) <= 1.001e-5 * abs(value)


def test_results_on_several_solvers_stay_rows_of_80_columns(case):
    comparison = ddot.compare(case("monge-gap"), "flow-lp,kantorovich")
    long = {"formulation": "gaussian-closed-form", "value": -1e-7 / 3}
    long |= {"lower": -1e-7 / 3, "upper": -1e-7 / 3}
    solvers = ("cvxpy:clarabel", "network-simplex", "pyomo:highs")
    results = tuple(replace(comparison["flow-lp"], solver=name, **long) for name in solvers)
    text = str(replace(comparison, results=results))
    assert max(map(len, f"{text}\n{solution_text(results[0])}".splitlines())) <= 80
    lines = text.splitlines()
    assert all(any(name in line and "e-08" in line for line in lines) for name in solvers)


def test_the_list_of_examples_fits_and_cuts_no_description(tmp_path):
    text = CliRunner().invoke(app, ["examples"], env={"COLUMNS": "80"}).stdout
    assert max(map(len, text.splitlines())) <= 80
    for path in example_files().values():
        assert path.read_text("utf-8").splitlines()[0][2:] in " ".join(text.split())
    (tmp_path / "two.toml").write_text("# It runs over\n# two lines.\n#\n# Source.\nsteps = 1\n")
    assert _description(tmp_path / "two.toml") == "It runs over two lines."


def test_trajectories_show_their_count_and_not_their_numbers(case):
    curves = ddot.solve(case("merging-paths"), "path-lp").trajectories
    assert repr(curves).startswith("Trajectories(2 curves of 2 steps;") and len(repr(curves)) < 90
