"""What a semidefinite formulation does with a task: build, solve and certify.

Chance constraints are left out at first. That gives a lower bound for all policies, and the
optimum if its policy keeps them. If not, a second search among affine policies bounds from above.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.core.formulation import Outcome
from formulations.core.run import Run
from formulations.gaussian.model import Model
from formulations.gaussian.moments import Moments
from formulations.gaussian.priced import frame
from formulations.gaussian.priced.certificate import Bracket, bracket, outcome_of
from formulations.gaussian.priced.chance import Events, restricted, without_settled
from formulations.gaussian.priced.guess import Guess, guess_for
from formulations.gaussian.priced.reading import read_task
from formulations.gaussian.priced.search import Found, search
from formulations.gaussian.priced.witness import plain_witness
from formulations.gaussian.stages import one_thread

_AFFINE = (
    "the value is an upper bound: it is the cost of an affine policy that keeps the chance "
    "constraints, and another policy may cost less; the lower bound leaves them out"
)
_NO_AFFINE = (
    "this is only a lower bound, which leaves out the chance constraints: no affine policy was "
    "found that keeps them, though another policy may"
)


@dataclass(frozen=True, eq=False)
class Program:
    """There is no `guess` if there is a `witness`."""

    problem: Problem
    write: Callable[[Moments], Model]
    events: Events
    guess: Guess | None
    witness: str | None


@dataclass(frozen=True, eq=False)
class Affine:
    """The search under limits that imply the chance constraints, with a `Restriction`'s rates."""

    guess: Guess
    found: Found
    rates: Floats


@dataclass(frozen=True, eq=False)
class Answer:
    found: Found
    affine: Affine | None = None


def build(problem: Problem, write: Callable[[Moments], Model]) -> Program:
    task, chances = read_task(problem)
    events, witness = without_settled(task, chances)
    witness = witness or plain_witness(task)
    return Program(problem, write, events, None if witness else guess_for(task), witness)


def as_written(problem: Problem) -> Moments:
    """The user's own program."""
    task, chances = read_task(problem)
    if chances:
        raise Unavailable(
            "chance constraints take a sequence of programs, so there is no one model"
        )
    return frame.as_written(task)


@np.errstate(all="ignore")
def solve(program: Program, run: Run) -> Answer:
    guess, events = program.guess, program.events
    if guess is None:
        return Answer(Found(witness=program.witness))
    with one_thread(len(guess.units)):
        found = search(guess, program.write, run)
        if not events.chances or found.claim is None or found.witness is not None:
            return Answer(found)
        if _keeps(events, bracket(guess, found.claim, run.tol)):
            return Answer(found)
        run.progress("looking for an affine policy that keeps the chance constraints")
        if (narrower := restricted(guess, events, run)) is None:
            return Answer(found)
        guess = guess_for(narrower.task)
        return Answer(found, Affine(guess, search(guess, program.write, run), narrower.rates))


@np.errstate(all="ignore")
def certify(program: Program, answer: Answer, run: Run) -> Outcome:
    found, iterations = answer.found, answer.found.iterations or None
    if found.witness is not None or found.claim is None or program.guess is None:
        return Outcome(
            witness=found.witness,
            iterations=iterations,
            warnings=() if found.witness else found.warnings,
        )
    with one_thread(len(program.guess.units)):
        relaxed = bracket(program.guess, found.claim, run.tol)
        if not program.events.chances or _keeps(program.events, relaxed):
            outcome = outcome_of(relaxed, _prices(program.problem, relaxed, np.zeros(0)))
        else:
            outcome = _with_chances(program, relaxed, answer.affine, run)
    return replace(outcome, iterations=iterations, warnings=found.warnings + outcome.warnings)


def _keeps(events: Events, found: Bracket) -> bool:
    return math.isfinite(found.above.bound) and events.kept(found.task, found.above.Z)


def _with_chances(program: Program, relaxed: Bracket, affine: Affine | None, run: Run) -> Outcome:
    lower = relaxed.outcome.lower
    claim = affine and affine.found.claim
    found = bracket(affine.guess, claim, run.tol) if affine and claim else None
    if affine is None or found is None or not _keeps(program.events, found):
        return Outcome(lower, lower, kind="bound", warnings=(_NO_AFFINE,))
    upper, prices = found.outcome.upper, _prices(program.problem, found, affine.rates)
    # The value functions that prove the lower bound are those without the chance constraints.
    shift = np.tile(np.eye(found.task.stages.d), (len(found.above.Z), 1, 1))
    shift[:, 1:, 0] = found.task.stages.states - relaxed.task.stages.states
    P = None if relaxed.below.P is None else shift.swapaxes(1, 2) @ relaxed.below.P @ shift
    both = Outcome(upper, lower, upper, error=upper - lower)
    outcome = outcome_of(replace(found, outcome=both, below=replace(relaxed.below, P=P)), prices)
    return replace(outcome, warnings=(*outcome.warnings, _AFFINE))


def _prices(problem: Problem, found: Bracket, rates: Floats) -> dict[str, float]:
    """The multipliers by name, for the whole mass. The last belong to events, at these rates."""
    prices = dict.fromkeys((each.name for each in problem.limits), 0.0)
    rates = np.concatenate([np.ones(len(found.task.names) - len(rates)), rates])
    for name, price in zip(found.task.names, rates * found.below.multipliers.prices, strict=True):
        prices[name] += problem.mass * float(price)
    return prices
