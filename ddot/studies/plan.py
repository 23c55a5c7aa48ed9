"""Which runs a study consists of."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from ddot_model import limits
from ddot_model.errors import ProblemError, Unavailable, located, unknown
from ddot_model.graph_problem import AnyProblem
from ddot_model.grid import Grid
from ddot_model.symbolic.expressions import as_number, name_of
from ddot_model.values import whole_number
from ddot_model.varying import settable_keys
from formulations.core.instance import Instance
from formulations.registry import GRID_FORMULATION, find_formulation
from formulations.solvers.registry import accepted_solvers, accepts

MOST_RUNS = 100_000


@dataclass(frozen=True)
class Case:
    """One run. A `grid` or `solver` of None is the default one."""

    grid: Grid | None
    steps: int
    parameters: tuple[tuple[str, float], ...]
    formulation: str
    solver: str | None


def plan(
    problem: AnyProblem, grids: Any, steps: Any, parameters: Any, formulations: Any, solvers: Any
) -> tuple[Case, ...]:
    """Every combination once, the grid running fastest. Each axis is one value or several."""
    own = Instance.of(problem).grid
    all_grids = [Instance.of(problem, each).grid for each in _axis(grids, "grids", None)]
    if len({(each.bounds, each.control_bounds) for each in all_grids}) > 1:
        raise ProblemError("grids: they must cover the same box, or they would have no one limit")
    horizons = [
        whole_number(each, "steps", 1, limits.STEPS)
        for each in _axis(steps, "steps", problem.steps)
    ]
    values = _parameter_values(problem, {} if parameters is None else parameters)
    methods = _methods(formulations, solvers)
    count = len(all_grids) * len(horizons) * len(methods) * math.prod(map(len, values.values()))
    if count > MOST_RUNS:
        raise ProblemError(f"that is {count:,} runs, and a study has at most {MOST_RUNS:,}")

    cases = []
    for horizon, point, (name, solver) in product(horizons, product(*values.values()), methods):
        gridded = find_formulation(name).scope == "grid"
        for grid in all_grids if gridded else [None]:
            setting = tuple(zip(values, point, strict=True))
            cases.append(Case(None if grid == own else grid, horizon, setting, name, solver))
    return tuple(dict.fromkeys(cases))


def _axis(given: Any, name: str, default: Any) -> list[Any]:
    if given is None:
        return [default]
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    if not (values := list(given)):
        raise ProblemError(f"{name}: the list is empty; give at least one value")
    return values


def _parameter_values(problem: AnyProblem, given: Any) -> dict[str, list[float]]:
    if not isinstance(given, Mapping):
        raise ProblemError("parameters: expected the values by name, such as {'a': [0.1, 0.2]}")
    known, values = getattr(problem, "parameters", {}), {}
    keys = set(settable_keys(problem)) - {"substeps", "integrator"}
    for key, listed in given.items():
        if (name := name_of(key)) not in known and name not in keys:
            lacking = "" if known else "; this problem has none"
            raise ProblemError(unknown("parameter", name, known) + lacking)
        place = f"parameters.{name}"
        listed = _axis(listed, place, None)
        with located(place):
            values[name] = [as_number(each) for each in listed]
            if not all(map(math.isfinite, values[name])):
                raise ProblemError("a parameter must be finite")
    return values


def _methods(formulations: Any, solvers: Any) -> list[tuple[str, str | None]]:
    """Each formulation on those of the solvers that it takes, or else on its default."""
    formulations, solvers = (
        each.split(",") if isinstance(each, str) else each for each in (formulations, solvers)
    )
    names = _axis(formulations, "formulations", GRID_FORMULATION)
    chosen = [find_formulation(str(name).strip()) for name in names]
    asked = [str(each).strip().lower() for each in _axis(solvers, "solvers", None) if each]
    for solver in asked:
        if not any(accepts(formulation, solver) for formulation in chosen):
            taken = [name for each in chosen for name in accepted_solvers(each)]
            shown = [f"{name}<name>" if name.endswith(":") else name for name in taken]
            place = ", ".join(each.name for each in chosen)
            raise Unavailable(f"{place}: {unknown('solver', solver, shown)}")
    methods: list[tuple[str, str | None]] = []
    for formulation in chosen:
        pairs = [(formulation.name, each) for each in asked if accepts(formulation, each)]
        methods.extend(pairs or [(formulation.name, None)])
    return methods
