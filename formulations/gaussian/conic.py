"""What the two semidefinite programs share: solving, and reading the answer back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from scipy.linalg import block_diag

from ddot_model.errors import Unavailable
from ddot_model.features import is_classical
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.core.formulation import Formulation, Library, Outcome, SolverFailed
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.gaussian.certificate import Answer, certify, shortfall
from formulations.gaussian.model import SOLVER_NOISE, Model, call_solver
from formulations.gaussian.moments import (
    Moments,
    Scaled,
    as_written,
    coupling_of,
    magnified,
    well_scaled,
)
from formulations.gaussian.priced import solving
from formulations.gaussian.priced.reading import (
    RICCATI_FEATURES,
    check,
    needs_prices,
    with_terminal_cost,
)
from formulations.gaussian.stages import EPS, read
from formulations.gaussian.steering import Steering, steering
from formulations.runtime.memory import require_memory

#: A default `compare` leaves out an SDP with more work than this: a few seconds' worth.
_COMFORTABLE_WORK = 1e8
_MOST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Program:
    """The problem, and the SDP that a solver gets for it; none if the target is out of reach."""

    problem: Problem
    steering: Steering
    write: Callable[[Moments], Model]
    scaled: Scaled | None = None
    model: Model | None = None


def conic_formulation(
    name: str, quantity: str, write: Callable[[Moments], Model]
) -> Formulation[Any, Any]:
    """The formulation whose program `write` states."""

    def build(instance: Instance, run: Run) -> Program | solving.Program:
        problem, (steps, entries) = instance.continuous, _size(instance)
        if needs_prices(problem):
            require_memory(100 * steps * entries**2, "the SDP", "use fewer steps or states")
            return solving.build(problem, write)
        program = Program(problem, steering(instance), write)
        if program.steering.witness is not None:
            return program
        require_memory(100 * steps * entries**2, "the SDP", "use gaussian-closed-form")
        scaled = well_scaled(program.steering)
        return replace(program, scaled=scaled, model=write(scaled.moments))

    def solve(program: Program | solving.Program, run: Run) -> Answer | solving.Answer:
        return _solve(program, run) if isinstance(program, Program) else solving.solve(program, run)

    def model(program: Program | solving.Program, library: Library | None) -> Any:
        if library == "pyomo":
            raise Unavailable("Pyomo has no semidefinite constraints; ask for cvxpy")
        if is_classical(program.problem):
            return write(as_written(*read(program.problem))).problem
        return write(solving.as_written(program.problem)).problem

    return Formulation(
        name=name,
        quantity=quantity,
        scope="continuous",
        solvers=("conic",),
        check=check,
        build=build,
        solve=solve,
        certify=_certify,
        too_costly=_too_costly,
        model=model,
        supports=(*RICCATI_FEATURES, "covariance-at-most", "constraints"),
    )


def _solve(program: Program, run: Run) -> Answer:
    """Solve, and while the bracket stays open solve again from close to the answer."""
    scaled, model = program.scaled, program.model
    if scaled is None or model is None:
        return Answer()
    rounds: list[tuple[float, Answer]] = []
    used, left = 0, run.max_iterations
    while True:
        try:
            answer, P, Z = _one_round(program, scaled, model, replace(run, max_iterations=left))
        except SolverFailed:
            if not rounds:
                raise
            break
        used += answer.iterations or 0
        left = None if run.max_iterations is None else run.max_iterations - used
        rounds.append((shortfall(program.steering, answer, run), answer))
        spent = run.should_stop() or (left is not None and left < 1) or len(rounds) == _MOST_ROUNDS
        if rounds[-1][0] == 0 or not Z or spent:
            break
        run.progress("solving again, for more digits")
        scaled = magnified(scaled, P, Z)
        model = program.write(scaled.moments)
    missing, answer = min(rounds, key=lambda each: each[0])
    # Solvers are asked for far more than `tol`, so falling short of that need not be news.
    return replace(answer, iterations=used or None, warnings=answer.warnings if missing else ())


def _one_round(
    program: Program, scaled: Scaled, model: Model, run: Run
) -> tuple[Answer, list[Floats], list[Floats]]:
    """The solver's answer, also as the P[k] and Z[k] of `scaled`; both are empty without one."""
    status, iterations = call_solver(model.problem, run)
    if status in ("infeasible", "unbounded"):
        raise SolverFailed(f"it calls the program {status}, but no proof of that was found")
    P, Z = model.answer()
    if not Z:
        return Answer(iterations=iterations, warnings=("the solver gave no answer",)), [], []
    whiten = block_diag(1.0, program.steering.target.whiten)
    terminal = whiten.T @ (scaled.terminal + scaled.price * P[-1]) @ whiten
    rounding = 64 * EPS * (program.steering.price + abs(scaled.offset))
    answer = Answer(
        value=scaled.offset + scaled.price * float(model.problem.value),
        noise=len(Z) * (SOLVER_NOISE * scaled.price + rounding) if status == "optimal" else 0.0,
        terminal=terminal + program.steering.slopes[-1],
        cross=coupling_of(scaled.moments, Z),
        iterations=iterations,
        warnings=() if status == "optimal" else ("the solver stopped before it converged",),
    )
    return answer, P, Z


def _certify(instance: Instance, program: Any, answer: Any, run: Run) -> Outcome:
    if isinstance(program, solving.Program):
        return solving.certify(program, answer, run)
    found = program.steering
    outcome = with_terminal_cost(program.problem, certify(found, answer, run))
    if outcome.witness is not None or not (len(found.target.flat) and found.initial.rank):
        return outcome
    warning = (
        "the target's covariance is singular, so the supremum over P may not be attained; "
        "the value functions approach it by being very steep off the target"
    )
    return replace(outcome, warnings=(*outcome.warnings, warning))


def _size(instance: Instance) -> tuple[int, int]:
    """The number of matrix inequalities, and of distinct entries in each."""
    problem = instance.continuous
    side = 1 + len(problem.states) + len(problem.controls)
    return problem.steps, side * (side + 1) // 2


def _too_costly(instance: Instance) -> str | None:
    steps, entries = _size(instance)
    # An interior-point step factors a dense block for each stage; CVXPY adds a fixed amount.
    if steps * (entries**3 + 2.5e5) <= _COMFORTABLE_WORK:
        return None
    return f"it would take long ({steps:,} matrix inequalities with {entries:,} entries each)"
