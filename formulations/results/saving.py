"""Solutions, and the problems that they solve, as the content of a saved file."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.features import BASIC_FEATURES, features
from ddot_model.files.writing import to_document
from ddot_model.graph_problem import AnyProblem
from ddot_model.grid import Grid
from ddot_model.problem import Problem
from formulations.core.instance import Instance
from formulations.graph.layout import (
    Layout,
    control_counts,
    exact_moves,
    plain_layout,
    state_lattice,
)
from formulations.graph.reachable import reachable_states
from formulations.results.archive import packed, write_archive
from formulations.results.grid_transport import GridTransport
from formulations.results.kinds import kind_of
from formulations.results.record import Record
from formulations.results.soft_transport import SoftTransport

#: The attributes that are saved as they are. These keys are part of the file format.
PLAIN = (
    *("formulation", "solver", "quantity", "scope", "status", "value", "lower", "upper", "tol"),
    *("allowance", "error", "witness", "rests_on_search", "iterations", "seconds", "warnings"),
    *("diagnostics", "history", "versions"),
)
_KEYS_OF_FORMAT_1 = {
    *("name", "steps", "cost", "forbidden", "periodic", "parameters", "states", "controls"),
    *("dynamics", "initial", "target", "grid", "graph", "arcs", "default_cost", "weights"),
    *("kind", "mean", "covariance", "lower", "upper", "points", "expression", "components"),
    *("edges", "linear_quadratic", "A", "B", "Q", "R", "N", "drift"),
}


def save_solution(solution: Record, path: str | os.PathLike[str]) -> None:
    """Write the solution, with its problem, to one .npz file."""
    instance = instance_record(solution.instance, is_gridded(solution))
    content = {"instance": instance, "solution": solution_record(solution)}
    later = solution.sources or "layout" in instance or "stranded_mass" in instance["grid"]
    write_archive(
        path, "solution", content, version=max(problem_format(solution.problem), 2 if later else 1)
    )


def is_gridded(solution: Record) -> bool:
    """Whether its nodes must be saved. A default answer may keep the optimiser of a grid."""
    return solution.scope == "grid" or isinstance(
        solution._transport, GridTransport | SoftTransport
    )


def problem_format(problem: AnyProblem) -> int:
    """The lowest format whose readers know every key that the problem's document has."""
    document = to_document(problem)
    tables = [document.get(key, {}) for key in ("initial", "target", "graph", "linear_quadratic")]
    keys = {*document, *(key for table in tables for key in table)}
    lists = any(isinstance(x, list) for x in document.get("parameters", {}).values())
    known = keys <= _KEYS_OF_FORMAT_1 and features(problem).keys() <= {*BASIC_FEATURES}
    return 1 if known and not lists else 3


def problem_record(problem: AnyProblem) -> dict[str, Any]:
    """The document of a problem file, with the bulk of its data as arrays."""
    document = to_document(problem)
    if isinstance(problem, Problem):
        ends = document.keys() & {"initial", "target"}
        document |= {place: _with_arrays(document[place]) for place in ends}
    return document


def instance_record(instance: Instance, gridded: bool) -> dict[str, Any]:
    """The problem and its grid. If `gridded`, nothing about its nodes is left to a default."""
    problem, grid, layout, assumptions = instance.problem, instance.grid, instance.layout, {}
    if isinstance(problem, Problem):
        if gridded and layout is None and not reachable_states(problem, grid):
            grid, layout = _pinned(problem, grid)
        assumptions = problem.symbols_record()
    settings = asdict(grid)
    if grid.stranded_mass is None:
        del settings["stranded_mass"]
    record: dict[str, Any] = {
        "problem": problem_record(problem),
        "grid": settings,
        "assumptions": assumptions,
    }
    if isinstance(problem, Problem) and problem.wording:
        record["wording"] = list(problem.wording)
    if not isinstance(problem, Problem) and (labels := problem.labels_record()):
        record["labels"] = labels
    return record if layout is None else record | {"layout": _layout_record(layout)}


def _layout_record(layout: Layout) -> dict[str, Any]:
    """Each lattice once, and for each layer its number among them."""
    distinct = [*dict.fromkeys(each for each in layout.lattices if each)]
    return {
        "lengths": layout.lengths,
        "lattices": [{"box": e.box, "shape": e.shape, "kept": e.kept} for e in distinct],
        "layers": [each and distinct.index(each) for each in layout.lattices],
    }


def solution_record(solution: Record) -> dict[str, Any]:
    """All of a solution but its instance."""
    record = {key: getattr(solution, key) for key in PLAIN}
    notes: list[str] = []
    record["settings"] = _storable(solution.settings, "settings", notes)
    record["warnings"] = (*solution.warnings, *notes)
    record["transport"] = None
    if solution.sources:
        record["sources"] = solution.sources
    if (transport := solution._transport) is not None:
        arrays = {name: np.asarray(each) for name, each in transport.to_arrays().items()}
        record["transport"] = {"kind": kind_of(transport), "arrays": arrays}
    return record


def _pinned(problem: Problem, grid: Grid) -> tuple[Grid, Layout | None]:
    """The grid with its default counts, which a later release may change, and the legs' layout."""
    moves, layout = exact_moves(problem, grid), None
    with suppress(Unavailable):  # one stage between two sets of points needs no lattice
        if moves and problem.actuation is None:
            layout = plain_layout(problem, grid, moves)
        if grid.states is None:
            grid = replace(grid, states=state_lattice(problem, grid).shape)
        if grid.controls is None and moves is None:
            grid = replace(grid, controls=control_counts(problem, grid))
    return grid, layout


def _with_arrays(marginal: dict[str, Any]) -> dict[str, Any]:
    if "components" in marginal:
        return marginal | {"components": [*map(_with_arrays, marginal["components"])]}
    bulky = ("points", "weights") if marginal["kind"] in ("points", "histogram") else ()
    return marginal | {key: np.asarray(marginal[key]) for key in bulky if key in marginal}


def _storable(value: Any, place: str, notes: list[str]) -> Any:
    """Settings may hold any object. One that no file can hold is described, with a note."""
    if isinstance(value, Mapping):
        return {key: _storable(each, f"{place}.{key}", notes) for key, each in value.items()}
    try:
        packed(value, {})
    except Unavailable:
        notes.append(f"{place} is a {type(value).__name__}, and was saved only as text")
        return repr(value)
    return value
