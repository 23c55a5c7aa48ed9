"""One run, as it is sent to another process and carried out there."""

import math
import pickle
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from ddot.studies.plan import Case
from ddot.studies.row import Row, unsolved
from ddot_model.errors import DdotError, ProblemError, Unavailable
from ddot_model.graph_problem import AnyProblem
from ddot_model.grid import Counts
from ddot_model.marginals.simple import Uniform
from ddot_model.problem import Problem
from ddot_model.varying import varied
from formulations.core.formulation import Formulation
from formulations.core.instance import Instance
from formulations.pipeline import Request, prepare, solve_instance
from formulations.registry import find_formulation, registered_formulations
from formulations.runtime.versions import versions
from formulations.solvers import registry as solvers


@dataclass(frozen=True)
class Plugins:
    """What the user has registered and a run may need. A fresh process knows none of it."""

    formulation: Formulation | None
    backends: Mapping[str, Any]

    @classmethod
    def of(cls, name: str, solver: str | None) -> "Plugins":
        formulation = find_formulation(name) if name in registered_formulations() else None
        backends = {
            each: solvers.registered_backend(each)
            for each in solvers.registered_solvers()
            if formulation is not None or each == solver
        }
        return cls(formulation, backends)


@dataclass(frozen=True)
class Job:
    """A case and all that it needs.

    The problem and the plugins travel as bytes, so that a worker that cannot unpickle them
    reports that and lives on.
    """

    case: Case
    problem: bytes
    plugins: bytes
    limits: Mapping[str, Any]
    versions: Mapping[str, str]


def pickled(value: Any, what: str) -> bytes:
    """`value` for another process, even if it was defined in a script or a notebook."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise ProblemError(f"{what} cannot be sent to another process: {error}") from None


def run_job(job: Job) -> Row:
    """Solve one case. Whatever is raised becomes the row's status and note."""
    try:
        return _solved(job)
    except Unavailable as error:
        return unsolved(job.case, "skipped", str(error))
    except DdotError as error:
        return unsolved(job.case, "failed", str(error))
    except (Exception, SystemExit) as error:
        return unsolved(job.case, "failed", f"{type(error).__name__}: {error}")


def _solved(job: Job) -> Row:
    case, plugins = job.case, pickle.loads(job.plugins)
    for name, backend in plugins.backends.items():
        solvers.register_solver(name, backend)
    formulation = plugins.formulation or find_formulation(case.formulation)
    instance = Instance.of(_varied(pickle.loads(job.problem), case), case.grid)
    request = Request(case.solver, **job.limits)

    rehearse = plugins.formulation is None and not plugins.backends and formulation.scope == "grid"
    if rehearse:
        _rehearse(formulation.name, case.solver)
    start = time.perf_counter()
    instance, run = prepare(instance, formulation, request)  # this may build the graph
    preparing = time.perf_counter() - start
    if rehearse:
        _rehearse(formulation.name, run.solver)
    solution = solve_instance(instance, formulation, request)

    witness = () if solution.witness is None else (solution.witness,)
    copied = ("solver", "scope", "value", "lower", "upper", "error", "iterations")
    return replace(
        unsolved(case, solution.status, *witness, *solution.warnings, *_mismatch(job.versions)),
        **{key: getattr(solution, key) for key in copied},
        **(_lattices(instance) if solution.scope == "grid" else {}),
        seconds=preparing + sum(solution.seconds.values()),
    )


def _varied(problem: AnyProblem, case: Case) -> AnyProblem:
    if case.steps == problem.steps and not case.parameters:
        return problem
    return varied(problem, dict(case.parameters), steps=case.steps)


@cache
def _rehearse(formulation: str, solver: str | None) -> None:
    """Solve a tiny problem, so that imports and compilation do not count as a run's time."""
    problem = Problem(
        states={"x": (0, 4)},
        controls={"u": (-3, 3)},
        dynamics={"x": "x + u"},
        cost="u^2",
        steps=2,
        initial=Uniform(0.5, 2.5),
        target=Uniform(1.5, 3.5),
        grid=5,
    )
    with suppress(DdotError):
        request = Request(solver, max_iterations=200)
        solve_instance(Instance.of(problem), find_formulation(formulation), request)


def _lattices(instance: Instance) -> dict[str, Any]:
    """The columns that describe the grid that was used."""
    from formulations.graph.layout import control_lattice

    graph = instance.graph
    if (states := graph.lattice) is None:
        return {"control_grid": None}
    controls = None if graph.moves else control_lattice(instance.continuous, instance.grid)
    return {
        "grid": None if graph.fitted else _counts(states.shape),
        "control_grid": controls and _counts(controls.shape),
        "spacing": float(math.prod(states.spacing) ** (1 / len(states.shape))),
    }


def _counts(shape: tuple[int, ...]) -> Counts:
    return shape[0] if len(set(shape)) == 1 else shape


def _mismatch(expected: Mapping[str, str]) -> list[str]:
    """A note if this process, on a cluster, has other libraries than the study records."""
    other = [f"{key} {each}" for key, each in versions().items() if expected.get(key, each) != each]
    return [f"computed with other versions: {', '.join(other)}"] if other else []
