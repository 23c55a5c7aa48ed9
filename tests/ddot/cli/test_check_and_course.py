import json
import sys
from pathlib import Path

import pytest

from ddot.cli import main
from ddot.shipped import example_path

PROBLEM = example_path("monge-gap")
BEST = """
[flow]
"A -> C" = "1/3"
"A -> D" = "1/3"
"B -> D" = "1/3"

[[value_functions]]
A = 1
B = 0

[[value_functions]]
C = 1
D = 0
"""


@pytest.fixture
def run(monkeypatch, capfd, tmp_path):
    monkeypatch.chdir(tmp_path)

    def command(*words):
        monkeypatch.setattr(sys, "argv", ["ddot", *map(str, words)])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, "".join(capfd.readouterr())

    return command


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_check_reads_fractions_and_prints_json(run, encoding):
    Path("answer.toml").write_text(BEST, encoding)
    code, out = run("check", PROBLEM, "answer.toml", "--json")
    assert (code, json.loads(out)["status"]) == (0, "optimal")
    assert json.loads(out)["exact"] == {
        "lower": "1/3",
        "upper": "1/3",
        "optimum": "1/3",
        "gap": "0",
    }


@pytest.mark.parametrize(
    ("answer", "code", "message"),
    [
        ('[coupling]\n"A -> D" = 2\n"B -> C" = 1', 0, "optimum <= 1, 2/3 above it"),
        (BEST.replace("A = 1", "A = 2"), 1, "v[0](A) - v[1](D) = 2 exceeds the cost 1"),
        (BEST.replace("[flow]", "[flows]"), 2, "answer.toml: unknown key 'flows'; did you mean"),
        (BEST.replace('"1/3"', "1/3"), 2, "go in quotes"),
        ("", 2, "nothing to check"),
    ],
)
def test_the_exit_code_of_check_tells_a_violation_from_bad_input(run, answer, code, message):
    Path("answer.toml").write_text(answer)
    ending, out = run("check", PROBLEM, "answer.toml")
    assert ending == code and message in out


def test_course_lists_and_copies_lessons_but_keeps_a_changed_one(run):
    assert "Duality by hand" in run("course")[1]
    for options, name in [((), "py"), (("--notebook",), "ipynb")]:
        copy = Path(f"01_duality_by_hand.{name}")
        assert run("course", 1, *options)[0] == run("course", 1, *options)[0] == 0
        copy.write_text("my work")
        assert run("course", 1, *options)[0] == 2 and copy.read_text() == "my work"
    assert run("course", 2, "--solutions", "--output", "week/two.ipynb")[0] == 0
    assert json.loads(Path("week/two.ipynb").read_text("utf-8"))["nbformat"] == 4
    assert run("course", 99)[0] == run("course", "all", "--output", "one.py")[0] == 2
