"""Every `solve` row of the reference cases, but for the large grids, which are benchmarks."""

import json
from pathlib import Path

import pytest

import ddot

CASES = Path(__file__).parent / "cases"
ROWS = [json.loads(line) for line in (CASES / "expected.jsonl").read_text().splitlines()]
ANSWERS = [row for row in ROWS if row["group"] == "answer"]
LATER = [row for row in ROWS if row["group"] in ("models", "noise")]
ROWS = [row for row in ROWS if row not in LATER]
ROWS = [row for row in ROWS if row["command"].startswith("solve -") and row["group"] != "speed"]


def solved(row, **limits):
    words = row["command"].split()[1:]
    options = {key[2:]: value for key, value in zip(words[::2], words[1::2], strict=True)}
    for key, kind in (("tol", float), ("degree", int)):
        if key in options:
            options[key] = kind(options[key])
    return ddot.solve(ddot.load(CASES / row["file"]), **options, **limits)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['file']} {row['command'][20:]}")
def test_reference_case_gives_its_known_answer(row):
    if row.get("exit") == 2:
        with pytest.raises(ddot.DdotError) as refusal:
            solved(row)
        assert row["mentions"] in str(refusal.value).rpartition(".toml")[2].lower()
        return
    solution = solved(row)
    assert solution.status in ([row["status"]] if "status" in row else ["estimate", "bound"])
    if "value" in row:
        want, bracket = row["value"], row.get("bracket", True)
        assert solution.value == pytest.approx(want, rel=row["rtol"], abs=0 if want else 1e-9)
        slack = 1e-9 * (abs(want) or 1)
        assert not bracket or solution.lower <= want + slack
        assert bracket is not True or solution.upper >= want - slack


@pytest.mark.slow
@pytest.mark.parametrize("row", ANSWERS, ids=lambda row: row["file"])
def test_the_default_answer_lies_near_the_true_optimum(row):
    # With time to spare, so that the speed of the machine decides nothing.
    answer, (low, high) = solved(row, time_limit=240), row["truth"]
    miss, slack = max(low - answer.value, answer.value - high, 0), 1e-9 * abs(high)
    assert answer.scope == "continuous" and miss <= row["rtol"] * abs(high)
    assert miss <= 3 * (answer.error or 0) + slack
    assert answer.lower <= high + slack and answer.upper >= low - slack


@pytest.mark.slow
@pytest.mark.parametrize("row", LATER, ids=lambda row: f"{row['file']} {row['command']}")
def test_a_problem_beyond_the_papers_setting_gives_its_known_answer(row):
    if row["command"] == "compare":
        assert ddot.compare(ddot.load(CASES / row["file"])).verdict == row["verdict"]
        return
    solution = solved(row, time_limit=240)
    for key in row.keys() & {"status", "scope"}:
        assert getattr(solution, key) == row[key]
    for name, slope in row.get("sensitivities", {}).items():
        assert solution.sensitivities[name] == pytest.approx(slope, rel=1e-4)
    if "value" in row or "truth" in row:
        low, high = row.get("truth", [row.get("value")] * 2)
        size = max(abs(low), abs(high))
        assert max(low - solution.value, solution.value - high) <= row["rtol"] * size
        if row.get("bracket", "value" in row or solution.scope == "continuous"):
            assert solution.lower <= high + 1e-9 * size and solution.upper >= low - 1e-9 * size
