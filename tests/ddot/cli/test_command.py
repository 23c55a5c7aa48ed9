import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest

import ddot
from ddot.cli import main

CASES = Path(__file__).parents[2] / "cases"


@pytest.fixture
def run(monkeypatch, capfd, tmp_path):
    """Run the command in this process; a word like `steel.toml` names a reference case."""
    monkeypatch.chdir(tmp_path)

    def command(text):
        words = [str(CASES / w) if (CASES / w).is_file() else w for w in text.split()]
        monkeypatch.setattr(sys, "argv", ["ddot", *words])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, *capfd.readouterr()

    return command


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_solve_prints_one_json_object_with_the_promised_keys(run):
    code, out, err = run("solve steel.toml --formulation kantorovich --json")
    result = strict(out)
    assert (code, err, result["status"]) == (0, "", "optimal")
    assert result.keys() >= {
        "formulation",
        "solver",
        "scope",
        "lower",
        "upper",
        "iterations",
        "warnings",
    }
    assert result["seconds"].keys() == {"build", "solve", "certify"}
    assert result["value"] == pytest.approx(196200 / 6900)


def test_compare_prints_one_json_object_with_the_promised_keys(run):
    code, out, _ = run("compare split-atom.toml --json")
    result = strict(out)
    assert (code, result["verdict"]) == (0, "holds")
    assert result["results"][0]["value"] is None  # no Monge map
    assert result["checks"][0].keys() >= {"claim", "verdict", "detail"}
    assert result["skipped"][0].keys() == {"formulation", "reason"}


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        ("solve too-slow.toml --formulation bellman-lp", 3, "cannot reach"),
        ("compare too-slow.toml --formulations kantorovich", 3, "Verdict: infeasible"),
        ("solve steel.toml --formulation flow-lp --max-iterations 1", 1, "inaccurate"),
        (
            "compare sine-drift.toml --formulations kantorovich,splitting --max-iterations 5",
            1,
            "inconclusive",
        ),
        ("solve reserved-names.toml --formulation flow-lp --set gamma=1 --set E=1/2", 0, " 2.5 "),
        ("solve constant-cost.toml --formulation flow-lp --set steps=7 --grid 5", 0, " 7 "),
        ("solve steel.toml --formulation kantorovich --exact", 0, "654/23"),
    ],
)
def test_the_exit_code_tells_how_it_ended(run, command, code, words):
    ending, out, _ = run(command)
    assert ending == code
    assert words in out


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve absent.toml --formulation flow-lp", "absent.toml"),
        ("solve steel.toml --formulation belman-lp", "did you mean 'bellman-lp'?"),
        ("solve steel.toml --formulation flow-lp --solver hihgs", "did you mean 'highs'?"),
        ("solve steel.toml --formulation flow-lp --solver pyomo:absent", "cannot find the solver"),
        ("solve steel.toml --formulation flow-lp --degree 4", "unknown setting 'degree'"),
        ("solve steel.toml --formulation flow-lp --tol 0", "tol: expected"),
        ("solve steel.toml --formulation flow-lp --output absent/out.npz", "absent"),
        ("solve sine-drift.toml --formulation gaussian-sdp", "it needs"),
        ("compare sine-drift.toml --set b=1", "unknown parameter 'b'"),
        ("compare sine-drift.toml --grid many", "--grid: expected"),
        ("compare steel.toml --output out.doc", "must end in"),
        ("compare bad/undefined-cost.toml", "cost: not a finite real number"),
        ("examples pendulm", "did you mean 'pendulum'?"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(run, command, words):
    code, out, err = run(command)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_results_are_written_where_asked(run):
    run("solve steel.toml --formulation flow-lp --output one.npz")
    assert ddot.load_result("one.npz").value == pytest.approx(196200 / 6900)
    run("compare steel.toml --formulations flow-lp,kantorovich --output table.md")
    assert "| kantorovich | K | 28.43478261 |" in Path("table.md").read_text()
    silent = run("export steel.toml --formulation bellman-lp --output model.lp")
    assert silent == (0, "", "")
    assert "bellman(0_0_1)" in Path("model.lp").read_text()


def test_an_example_is_copied_out_but_never_over_a_users_file(run):
    assert "sine-drift" in run("examples")[1]
    assert run("examples sine-drift")[0] == 0
    assert ddot.load("sine-drift.toml").steps == 4
    Path("sine-drift.toml").write_text("mine")
    assert run("examples sine-drift")[0] == 2
    assert Path("sine-drift.toml").read_text() == "mine"


def test_help_imports_no_numerical_library():
    script = "import sys, ddot.cli; print(*{'numpy', 'sympy', 'pydantic'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_progress_and_a_solvers_log_go_to_the_terminal_and_leave_the_json_clean():
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "ddot", "solve", str(CASES / "steel.toml"), "--json"]
    command += ["--formulation", "flow-lp", "--option", "output_flag=true"]
    environment = os.environ | {"TERM": "xterm"}
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with pytest.raises(OSError):  # reading fails once the command has ended
        while True:
            shown += os.read(screen, 4096) or os.read(-1, 1)
    assert strict(process.communicate()[0])["status"] == "optimal"
    assert b"certifying" in shown
    assert b"HiGHS" in shown


def test_set_changes_how_much_moves(run):
    Path("stock.toml").write_text(
        'steps = 1\n[graph]\narcs = [["a", "c", 1], ["b", "c", 3]]\n'
        '[initial]\nweights = { a = 1, b = 9 }\nmatch = "at-most"\n'
    )
    found = strict(run("solve stock.toml --set moved=4 --json")[1])
    assert (found["mass"], found["value"]) == pytest.approx((4, (1 + 3 * 3) / 4))
