"""`ddot.load_result`."""

import os
import re
from dataclasses import replace
from typing import Any

from ddot.checks.findings import Check, Link, Refinement, Skipped
from ddot.comparisons.result import Comparison
from ddot_model.errors import Unavailable
from formulations.results.archive import read_archive
from formulations.results.loading import restore_instance, restore_solution
from formulations.results.solution import Solution


def load_result(path: str | os.PathLike[str]) -> Solution | Comparison:
    """Read what `Solution.save` or `Comparison.save` wrote. Nothing in the file is executed.

    Raises
    ------
    ProblemError
        If the file is missing, damaged, or not a saved result.
    Unavailable
        If it needs a newer release of ddot.

    Examples
    --------
    >>> _ = solve(load_example("split-atom"), "flow-lp").save("result.npz")
    >>> round(load_result("result.npz").value, 9)
    2.0
    """
    with read_archive(path) as (kind, content):
        if kind == "solution":
            return restore_solution(content["solution"], restore_instance(content["instance"]))
        if kind == "comparison":
            return _comparison(content)
        raise Unavailable(f"it holds a {kind!r:.40}, which this release cannot read; upgrade ddot")


def _comparison(content: dict[str, Any]) -> Comparison:
    instances = [restore_instance(each) for each in content["instances"]]
    answer, answer_instance = content.get("answer"), instances[content.get("answer_instance", 0)]
    return Comparison(
        problem=instances[0].problem,
        grid=instances[0].grid,
        results=tuple(
            restore_solution(each["solution"], instances[each["instance"]])
            for each in content["results"]
        ),
        checks=tuple(map(_check, content["checks"])),
        answer=restore_solution(answer, answer_instance) if answer else None,
        skipped=tuple(Skipped(**each) for each in content["skipped"]),
        refinement=content["refinement"] and Refinement(**content["refinement"]),
    )


def _check(saved: dict[str, Any]) -> Check:
    link = saved["link"] if "link" in saved else _link_in_format_1(saved["claim"])
    return replace(Check(**saved), link=None if link is None else Link._make(link))


def _link_in_format_1(claim: str) -> tuple[str, ...] | None:
    """Format 1 has a link only as the text of its claim."""
    symbol = r"(M|D[12]|D2 \(split\)|C[12]|KR?)"
    found = re.fullmatch(rf"(continuum: )?{symbol} (>?=) {symbol}", claim)
    return None if found is None else ("continuous" if found[1] else "grid", *found.groups()[1:])
