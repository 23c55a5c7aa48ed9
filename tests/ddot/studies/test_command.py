import json
import sys
from pathlib import Path

import pytest

from ddot.cli import main

pytestmark = pytest.mark.usefixtures("in_threads")
CASES = Path(__file__).parents[2] / "cases"


@pytest.fixture
def command(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", ["ddot", "study", str(CASES / f"{name}.toml"), *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_the_output_folder_holds_the_tables_and_plots_of_the_latest_study(command, tmp_path):
    common = ("--formulations", "kantorovich", "--output", str(tmp_path))
    code, out, _ = command("sine-drift", "--grid", "26,51,101", "--json", *common)
    assert code == 0
    assert json.loads(out) == json.loads((tmp_path / "study.json").read_text())
    assert json.loads(out)["rows"][2]["value"] == pytest.approx(0.16865574, abs=1e-8)
    assert len([*tmp_path.glob("*.png")]) == len([*tmp_path.glob("*.csv")]) == 2

    code, out, _ = command("sine-drift", "--grid", "51", *common)
    assert "1 run: 1 optimal (1 read from the folder)" in out
    assert {each.name for each in tmp_path.iterdir()} == {"runs", "runs.csv", "study.json"}


def test_repeated_options_add_values(command):
    sets = ("--set", "a=0.1,1/5", "--set", "a=0.3", "--set", "steps=2", "--steps", "1")
    rows = json.loads(command("sine-drift", "--grid", "9", "--json", *sets)[1])["rows"]
    found = [(row["steps"], row["parameters"]["a"]) for row in rows]
    assert found == [(steps, a) for steps in (1, 2) for a in (0.1, 0.2, 0.3)]


def test_an_infeasible_run_exits_with_3_and_an_unfinished_one_with_1(command):
    assert command("too-slow", "--grid", "21")[0] == 3
    limited = ("--formulations", "splitting", "--max-iterations", "2")
    assert command("sine-drift", "--grid", "21", *limited)[0] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--grid", "11,,21"), "--grid: expected values with commas"),
        (("--grid", "many"), "--grid: expected a count"),
        (("--grid", "11,21,41", "--control-grid", "3,5"), "one for each of --grid (3)"),
        (("--steps", "two"), "steps: expected a whole number"),
        (("--set", "a"), "NAME=VALUE"),
        (("--set", "b=1"), "unknown parameter 'b'"),
        (("--formulations", "gaussian-sdp"), "gaussian-sdp: "),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(command, arguments, message):
    code, out, errors = command("sine-drift", *arguments)
    assert (code, out, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_a_graph_is_studied_over_its_horizon_and_its_cost_of_waiting(command, tmp_path):
    (tmp_path / "lane.toml").write_text(
        'steps = 1\n[graph]\narcs = [["a", "b", 1]]\n'
        "[initial]\nweights = { a = 1 }\n[target]\nweights = { b = 1 }\n"
    )
    out = command(tmp_path / "lane", "--steps", "2,4", "--set", "wait=0,5", "--json")[1]
    assert [row["value"] for row in json.loads(out)["rows"]] == pytest.approx([1, 6, 1, 16])
