"""`ddot.solve`."""

from collections.abc import Callable, Mapping
from typing import Any

from ddot_model.graph_problem import AnyProblem
from ddot_model.grid import Counts, Grid
from formulations.answer.finding import default_answer
from formulations.core.instance import Instance
from formulations.core.run import catching_interrupt
from formulations.pipeline import Request, solve_instance
from formulations.registry import find_formulation
from formulations.results.solution import Solution


def solve(
    problem: AnyProblem,
    formulation: str | None = None,
    *,
    solver: str | None = None,
    grid: Grid | Counts | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    solver_options: Mapping[str, Any] | None = None,
    progress: Callable[[str], None] | None = None,
    **settings: Any,
) -> Solution:
    """Find the optimum of the problem as written, or solve one formulation of it.

    With no formulation, ddot chooses and combines methods, for up to a minute unless `time_limit`
    says otherwise. The result has the best proved `lower` and `upper`, a `value` with its `error`
    where those leave a gap, and in `sources` the method behind each. A limit or Ctrl-C ends the
    solve with the best answer so far.

    Parameters
    ----------
    formulation
        A name such as "bellman-lp".
    solver
        A name such as "highs" or "pyomo:glpk"; by default, one that suits the problem.
    grid
        Nodes on each axis, or a `Grid`. It overrides the problem's own.
    tol
        The relative width of the bracket that counts as optimal: 1e-6 by default, and 1e-3 for
        first-order solvers.
    max_iterations, time_limit
        When to stop early; the time is in seconds.
    solver_options
        Passed to the back end as they are.
    progress
        Called now and then with one line of text.
    **settings
        The formulation's own, such as `degree` for "sos" or `tau` for "splitting".

    Raises
    ------
    ProblemError
        If the problem or a setting is not valid.
    Unavailable
        If the formulation does not apply, or the solver cannot be used here.

    Examples
    --------
    >>> solution = solve(load_example("sine-drift"), "bellman-lp", grid=41)
    >>> solution.status, solution.scope, round(solution.value, 4)
    ('optimal', 'grid', 0.1706)
    """
    chosen = None if formulation is None else find_formulation(formulation)
    instance = Instance.of(problem, grid)
    with catching_interrupt() as interrupted:
        request = Request(
            solver,
            tol,
            max_iterations,
            time_limit,
            settings,
            solver_options or {},
            progress,
            interrupted,
        )
        if chosen is None:
            return default_answer(instance, request)
        return solve_instance(instance, chosen, request)
