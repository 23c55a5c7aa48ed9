"""One semidefinite program, solved again about its own answer until the bracket closes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddot_model.values import Floats
from formulations.core.formulation import SolverFailed
from formulations.core.run import Run
from formulations.gaussian.model import SOLVER_NOISE, Model, call_solver
from formulations.gaussian.moments import Moments
from formulations.gaussian.priced.certificate import Claim, bracket
from formulations.gaussian.priced.frame import Scaled, first_frame, well_scaled
from formulations.gaussian.priced.guess import Guess
from formulations.gaussian.priced.witness import contradiction, proposed
from formulations.gaussian.stages import EPS

_MOST_ROUNDS = 5
#: In the solver's units, a price or a variance below this is probably a zero.
_FAINT = 1e-6


@dataclass(frozen=True, eq=False)
class Found:
    """The best claim or a witness, and what went wrong on the way."""

    claim: Claim | None = None
    witness: str | None = None
    iterations: int = 0
    warnings: tuple[str, ...] = ()


def search(guess: Guess, write: Callable[[Moments], Model], run: Run) -> Found:
    scaled = first = well_scaled(first_frame(guess))
    best, least, used, feasible = Found(), math.inf, 0, False
    for count in range(_MOST_ROUNDS):
        left = None if run.max_iterations is None else run.max_iterations - used
        if count and (run.should_stop() or (left is not None and left < 1)):
            break
        model = write(scaled.moments)
        try:
            status, iterations = call_solver(model.problem, replace(run, max_iterations=left))
        except SolverFailed as error:
            status, iterations = f"failed: {error}", 0
        used += iterations or 0
        P, Z = model.answer() if status in ("optimal", "stopped") else ([], [])
        if not Z:
            best = best if best.claim else Found(warnings=(_no_answer(run.solver, status),))
            break
        claim = _claim(scaled, model, P, Z, converged=status == "optimal")
        found = bracket(guess, claim, run.tol)
        feasible |= math.isfinite(found.outcome.upper)
        if (missing := found.shortfall(run.tol)) < least or best.claim is None:
            early = missing and status != "optimal"
            notes = ("the solver stopped before it converged",) if early else ()
            best, least = Found(claim, warnings=notes), missing
        if not missing:
            break
        run.progress("solving again, for more digits")
        scaled = well_scaled(scaled.refocused(guess.origin, Z, found.below.P))
        if not all(np.isfinite(each).all() for each in (*scaled.moments.W, *scaled.moments.F)):
            break
    if not (feasible or run.should_stop()):
        best = replace(best, witness=_witness(guess, first, run))
    return replace(best, iterations=used)


def _claim(
    scaled: Scaled, model: Model, P: list[Floats], Z: list[Floats], converged: bool
) -> Claim:
    prices = model.prices()
    noise = len(Z) * (SOLVER_NOISE * scaled.price + 64 * EPS * abs(scaled.offset))
    # An entropy makes even the faintest noise of the policy count.
    floors = (0.0,) if scaled.moments.entropy else (_FAINT, 0.0)
    return Claim(
        scaled.frame.task,
        value=scaled.offset + scaled.price * float(model.problem.value),
        noise=noise if converged else 0.0,
        multipliers=tuple(scaled.multipliers(P[-1], prices * (prices > x)) for x in (_FAINT, 0)),
        laws=tuple(scaled.law(Z, floor) for floor in floors),
    )


def _witness(guess: Guess, scaled: Scaled, run: Run) -> str | None:
    if guess.task.target is None and not len(guess.task.bounds):
        return None
    run.progress("looking for a proof that there is no policy")
    try:
        candidates = proposed(scaled, run)
    except SolverFailed:
        return None
    return next(filter(None, (contradiction(guess, each) for each in candidates)), None)


def _no_answer(solver: str, status: str) -> str:
    if status in ("infeasible", "unbounded"):
        return f"{solver} calls the program {status}, but no proof of that was found"
    return f"{solver} {status}" if status.startswith("failed") else "the solver gave no answer"
