"""Saving a comparison."""

import os
from dataclasses import asdict

from ddot.checks.findings import Findings
from formulations.core.instance import Instance
from formulations.results.archive import write_archive
from formulations.results.saving import instance_record, is_gridded, problem_format, solution_record


def save_comparison(comparison: Findings, path: str | os.PathLike[str]) -> None:
    """Write the comparison, with its problem and all its solutions, to one .npz file."""
    # Each instance is stored once. The comparison's own comes first.
    results = comparison.results
    keys = [(each.problem, each.grid, each.instance.layout) for each in results]
    gridded = [key for key, each in zip(keys, results, strict=True) if each.scope == "grid"]
    own = gridded[0] if gridded else (comparison.problem, comparison.grid, None)
    answer, answer_key = comparison.answer, own
    if answer is not None and is_gridded(answer):
        gridded.append(answer_key := (answer.problem, answer.grid, answer.instance.layout))
    distinct = list(dict.fromkeys([own, *keys, answer_key]))
    content = {
        "instances": [instance_record(Instance(*key), key in gridded) for key in distinct],
        "results": [
            {"instance": distinct.index(key), "solution": solution_record(each)}
            for each, key in zip(results, keys, strict=True)
        ],
        "answer": answer and solution_record(answer),
        **({} if answer_key == own else {"answer_instance": distinct.index(answer_key)}),
        "checks": [asdict(each) for each in comparison.checks],
        "skipped": [asdict(each) for each in comparison.skipped],
        "refinement": comparison.refinement and asdict(comparison.refinement),
    }
    write_archive(path, "comparison", content, version=max(2, problem_format(comparison.problem)))
