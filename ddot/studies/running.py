"""`ddot.study`."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ddot.studies.convergence import convergence
from ddot.studies.dispatch import dispatch
from ddot.studies.job import Job, Plugins, pickled
from ddot.studies.journal import Journal
from ddot.studies.plan import Case, plan
from ddot.studies.result import Study
from ddot.studies.row import Row, label, unsolved
from ddot_model.graph_problem import AnyProblem
from ddot_model.grid import Counts, Grid
from ddot_model.values import FrozenMapping
from formulations.core.run import catching_interrupt, check_limits
from formulations.runtime.executors import check_workers, cores, executor
from formulations.runtime.versions import versions
from formulations.solvers.registry import check_solver


def study(
    problem: AnyProblem,
    *,
    grids: Iterable[Grid | Counts] | Grid | int | None = None,
    steps: Iterable[int] | int | None = None,
    parameters: Mapping[Any, Any] | None = None,
    formulations: Sequence[str] | str | None = None,
    solvers: Sequence[str] | str | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    folder: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Study:
    """Solve the problem for every combination of the values given, in other processes.

    A run that fails or crashes is a row of the result. Ctrl-C returns what is done.

    Parameters
    ----------
    grids, steps
        The grids, each as for `solve`, and the horizons. By default, the problem's own.
    parameters
        The values of each parameter, such as `{"a": [0.1, 0.2]}`.
    formulations
        Their names; by default "bellman-lp". One that needs no grid is not repeated for each.
    solvers
        Each formulation runs on all of these that it takes, or else on its own choice.
    tol, max_iterations, time_limit
        As for `solve`. They apply to each run.
    folder
        Where each run is written as it ends. Runs found there are not repeated, provided that
        the problem, its data, the settings and the software are the same.
    workers
        The number of local processes; by default, one for each core.
    scheduler
        The address of a Dask scheduler, to use its cluster instead.
    progress
        Called with one line of text as each run ends.

    Raises
    ------
    ProblemError
        Before anything is solved, if the problem or a value is not valid.
    Unavailable
        If a formulation or solver is unknown, or the scheduler does not answer.

    Examples
    --------
    >>> found = study(load_example("sine-drift"), grids=[11, 21], workers=1)
    >>> [row.status for row in found.rows]
    ['optimal', 'optimal']
    """
    check_limits(tol, max_iterations, time_limit)
    check_workers(workers)
    cases = plan(problem, grids, steps, parameters, formulations, solvers)
    if scheduler is None:  # a cluster may have solvers that this machine lacks
        for solver in dict.fromkeys(case.solver for case in cases if case.solver):
            check_solver(solver)
    given = {"tol": tol, "max_iterations": max_iterations, "time_limit": time_limit}
    limits = {key: each for key, each in given.items() if each is not None}
    jobs = _jobs(problem, cases, limits)
    journal = None if folder is None else Journal.open(Path(folder), problem, jobs)
    found = _run(jobs, journal, workers, scheduler, progress or (lambda line: None))
    rows = tuple(found.get(case) or unsolved(case, "interrupted") for case in cases)
    return Study(
        problem, rows, convergence(cases, rows), FrozenMapping(limits), FrozenMapping(versions())
    )


def _jobs(problem: AnyProblem, cases: Sequence[Case], limits: Mapping[str, Any]) -> list[Job]:
    parcel = pickled(problem, "the problem")
    plugins = {
        (name, solver): pickled(Plugins.of(name, solver), f"{name} or its solver")
        for name, solver in dict.fromkeys((case.formulation, case.solver) for case in cases)
    }
    return [
        Job(case, parcel, plugins[case.formulation, case.solver], limits, versions())
        for case in cases
    ]


def _run(
    jobs: Sequence[Job],
    journal: Journal | None,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[str], None],
) -> dict[Case, Row]:
    found = {job.case: row for job in jobs if journal and (row := journal.read(job.case))}
    if found:
        progress(f"{len(found)} of {len(jobs)} runs are read from the folder")
    if not (pending := [job for job in jobs if job.case not in found]):
        return found
    # Fewer processes get more threads each.
    workers = min(workers or cores(), len(pending))
    with (
        suppress(KeyboardInterrupt),  # a second Ctrl-C, or one that could not be made a flag
        executor(workers, scheduler) as pool,
        catching_interrupt() as interrupted,
    ):
        for case, row in dispatch(pending, pool, interrupted):
            found[case] = row if journal is None else journal.kept(case, row)
            progress(f"{len(found)} of {len(jobs)}: {label(row)}: {row.status}")
    return found
