"""Solutions, and the problems that they solve, from the content of a saved file."""

from collections.abc import Mapping
from typing import Any

from ddot_model.files.reading import from_document
from ddot_model.graph_problem import AnyProblem
from ddot_model.grid import Grid
from ddot_model.problem import Problem
from ddot_model.symbolic.term_order import typed_texts
from formulations.core.instance import Instance
from formulations.graph.lattice import Lattice
from formulations.graph.layout import Layout
from formulations.results.kinds import restore_transport
from formulations.results.saving import PLAIN
from formulations.results.solution import Solution


def restore_instance(record: Mapping[str, Any]) -> Instance:
    """The inverse of `instance_record`."""
    problem, assumptions = from_document(record["problem"]), record["assumptions"]
    if assumptions and isinstance(problem, Problem):  # value functions are in the user's symbols
        problem = problem.with_symbols(assumptions)
    if isinstance(problem, Problem):
        problem = problem.worded(*typed_texts(record.get("wording")))
    if "labels" in record and not isinstance(problem, Problem):
        problem = problem.with_labels(record["labels"])
    layout = _layout(record["layout"], problem) if "layout" in record else None
    return Instance(problem, Grid(**record["grid"]), layout)


def _layout(record: Mapping[str, Any], problem: AnyProblem) -> Layout:
    assert isinstance(problem, Problem)
    lattices = [
        Lattice(each["box"], tuple(each["shape"]), problem.system.periodic, each["kept"])
        for each in record["lattices"]
    ]
    layers = (None if index is None else lattices[index] for index in record["layers"])
    return Layout(tuple(record["lengths"]), tuple(layers))


def restore_solution(record: Mapping[str, Any], instance: Instance) -> Solution:
    """The inverse of `solution_record`."""
    saved = record["transport"]
    return Solution(
        **{key: record[key] for key in (*PLAIN, "settings")},
        sources=record.get("sources", {}),
        instance=instance,
        _transport=saved and restore_transport(saved["kind"], instance, saved["arrays"]),
    )
