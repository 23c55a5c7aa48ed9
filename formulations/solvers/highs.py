"""HiGHS, called directly."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sparse

from ddot_model.errors import ProblemError
from ddot_model.values import Floats, Mask
from formulations.core.formulation import SolverFailed, solver_call
from formulations.core.run import Run
from formulations.runtime.threads import in_new_thread
from formulations.solvers.apart import solved_apart
from formulations.solvers.program import LinearAnswer, LinearProgram

#: The default, 1e-7, is more than the mass of many nodes. These are the least that HiGHS takes.
TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
#: By default HiGHS drops entries below 1e-9, such as the chances in the tails of noise.
_SMALL_ENTRIES = {"small_matrix_value": 1e-12}
#: Larger masses make the absolute tolerance finer still.
MASS_SCALE = 2.0**10
# Presolve finds nothing in a transport problem, and takes tails of 1e-40 for infeasibility.
_LINEAR = {"presolve": "off", **TOLERANCES, **_SMALL_ENTRIES}
# At 1e-8 or less, its search now and then cuts off the optimum, even of a well-scaled program.
_INTEGER = {"mip_rel_gap": 1e-9, "mip_abs_gap": 0.0, "mip_feasibility_tolerance": 1e-7}
#: Only the simplex method heeds an interrupt at every step. With more entries than this, presolve,
#: crossover and the root of a search can go on for seconds without doing so.
_MOST_ENTRIES_HERE = 20_000
_Status = highspy.HighsModelStatus
_STOPPED = (
    *(_Status.kTimeLimit, _Status.kIterationLimit, _Status.kSolutionLimit, _Status.kInterrupt),
    *(_Status.kObjectiveBound, _Status.kObjectiveTarget, _Status.kUnknown),
)


@dataclass(frozen=True, eq=False)
class Matrices:
    """Optimise objective . x + offset with floors <= rows x <= limits and least <= x <= most."""

    minimise: bool
    objective: Floats
    rows: sparse.csc_array
    floors: Floats
    limits: Floats
    least: Floats
    most: Floats
    integer: Mask
    offset: float = 0.0


def check(solver: str) -> None:
    """HiGHS is a dependency, so it is always there."""


def solve(program: LinearProgram, run: Run) -> LinearAnswer:
    scaled, minimise = program.with_masses_times(MASS_SCALE), program.sense == "minimise"
    count, limits = len(scaled.objective), scaled.limits
    matrices = Matrices(
        minimise,
        scaled.objective,
        scaled.rows.tocsc(),
        floors=limits if minimise else np.full(len(limits), -np.inf),
        limits=limits,
        least=np.full(count, 0.0 if minimise else -np.inf),
        most=np.full(count, np.inf),
        integer=np.zeros(count, dtype=bool),
    )
    return solve_matrices(matrices, run)[0].with_masses_over(MASS_SCALE, program)


def solve_matrices(matrices: Matrices, run: Run) -> tuple[LinearAnswer, float]:
    """The answer to an LP or a MILP, and the lower bound of the search if there was one."""
    plain_simplex = not matrices.integer.any() and not {"solver", "presolve"} & {
        *run.solver_options
    }
    if plain_simplex or matrices.rows.nnz <= _MOST_ENTRIES_HERE:
        return _solve(matrices, run)
    return solved_apart(partial(_solve, matrices), run) or (LinearAnswer("stopped"), -math.inf)


class Session:
    """A linear program that stays in HiGHS, so that a change is solved from the last basis."""

    def __init__(self, matrices: Matrices) -> None:
        self._highs = highspy.Highs()
        _set(self._highs, {"output_flag": False})
        _pass(matrices, self._highs)

    def add_columns(self, costs: Floats, columns: sparse.csc_array) -> None:
        """More variables that are not negative."""
        starts, rows = (each.astype(np.int32) for each in (columns.indptr[:-1], columns.indices))
        ends = np.zeros(len(costs)), np.full(len(costs), np.inf)
        status = self._highs.addCols(
            len(costs), costs, *ends, columns.nnz, starts, rows, columns.data
        )
        if status == highspy.HighsStatus.kError:
            raise SolverFailed("it does not accept the program's numbers")

    def set_first_costs(self, costs: Floats) -> None:
        self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)

    def solve(self, run: Run) -> LinearAnswer:
        # HiGHS counts its time limit from the first solve; the run's own stop takes its place.
        _set(self._highs, {**_LINEAR, **run.solver_options})
        with suppress(SolverFailed):
            _run(self._highs, run)
            return _answer(self._highs)
        # Noise can make the last basis nearly singular. The interior-point method needs none.
        self._highs.clearSolver()
        _set(self._highs, {"solver": "ipm", **run.solver_options})
        try:
            _run(self._highs, run)
            return _answer(self._highs)
        finally:
            _set(self._highs, {"solver": "choose"})


def _solve(matrices: Matrices, run: Run) -> tuple[LinearAnswer, float]:
    highs, integer = highspy.Highs(), bool(matrices.integer.any())
    options: dict[str, Any] = {"output_flag": False, **(_INTEGER if integer else _LINEAR)}
    if run.max_iterations is not None and not integer:
        limit = min(run.max_iterations, 2**31 - 1)
        options |= {"simplex_iteration_limit": limit, "ipm_iteration_limit": limit}
    if math.isfinite(run.seconds_left):
        options["time_limit"] = run.seconds_left
    _set(highs, {**options, **run.solver_options})
    _pass(matrices, highs)
    _run(highs, run)
    info = highs.getInfo()
    searched = integer and info.valid and info.mip_node_count >= 0
    return _answer(highs), info.mip_dual_bound if searched else -math.inf


def _run(highs: Any, run: Run) -> None:
    def interrupt() -> None:
        # Not subscribed before, since each call waits for the GIL, which other threads may hold.
        for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
            callback.subscribe(lambda event: event.interrupt())

    if run.interrupted.is_set():
        interrupt()
    # HiGHS keeps a pool of workers for each thread that calls it. An old pool refuses another
    # number of `threads`, and after a fork it has no workers; a new thread gets a new one.
    with solver_call():
        ending = in_new_thread(highs.run, run.should_stop, interrupt)
    if ending == highspy.HighsStatus.kError and highs.getModelStatus() != _Status.kUnknown:
        raise SolverFailed(f"its run ended in an error: {_described(highs)}")


def check_options(options: Mapping[str, Any]) -> None:
    """Raise `ProblemError` for an option that HiGHS would refuse."""
    _set(highspy.Highs(), {"output_flag": False, **options})


def _set(highs: Any, options: Mapping[str, Any]) -> None:
    for key, value in options.items():
        try:
            accepted = highs.setOptionValue(key, value) == highspy.HighsStatus.kOk
        except TypeError:
            accepted = False
        if not accepted:
            raise ProblemError(f"HiGHS has no option {key!r} that takes {value!r}")


def _pass(matrices: Matrices, highs: Any) -> None:
    rows = matrices.rows
    sense = highspy.ObjSense.kMinimize if matrices.minimise else highspy.ObjSense.kMaximize
    status = highs.passModel(
        *(rows.shape[1], rows.shape[0], rows.nnz, int(highspy.MatrixFormat.kColwise)),
        *(int(sense), matrices.offset, matrices.objective),
        *(matrices.least, matrices.most, matrices.floors, matrices.limits),
        *(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data),
        matrices.integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverFailed("it does not accept the program's numbers")


def _described(highs: Any) -> str:
    return str(highs.modelStatusToString(highs.getModelStatus()))


def _answer(highs: Any) -> LinearAnswer:
    status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    iterations = max(0, info.simplex_iteration_count) + max(0, info.ipm_iteration_count)
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        return LinearAnswer("infeasible", iterations=iterations)
    if status == _Status.kUnbounded:
        return LinearAnswer("unbounded", iterations=iterations)
    if status != _Status.kOptimal and status not in _STOPPED:
        raise SolverFailed(_described(highs))
    return LinearAnswer(
        status="optimal" if status == _Status.kOptimal else "stopped",
        value=info.objective_function_value if solution.value_valid else math.nan,
        primal=np.array(solution.col_value) if solution.value_valid else None,
        dual=np.array(solution.row_dual) if solution.dual_valid else None,
        iterations=iterations,
    )
