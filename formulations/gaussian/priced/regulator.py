"""The linear-quadratic regulator: with a free end and no limits, the guess is the optimum.

optimum = E v[0] + sum of <P[k + 1], D[k]> + (e / 2) log det(H[k] / (pi e))
"""

import math

import numpy as np

from formulations.core.formulation import Outcome
from formulations.core.run import Run
from formulations.gaussian.priced.certificate import Claim, bracket, outcome_of
from formulations.gaussian.priced.guess import Guess
from formulations.gaussian.stages import EPS, one_thread


def solve(guess: Guess) -> Claim:
    task, P, e = guess.task, guess.sweep.P, guess.task.entropy
    terms = [P[0, 0, 0], *(P[0, 1:, 1:] * task.initial.covariance).flat]
    terms += list(np.einsum("kij,kij->k", task.noise, P[1:, 1:, 1:] @ task.noise))
    if e:
        terms += list(-e * np.linalg.slogdet(math.sqrt(math.pi * e) * guess.sweep.root)[1])
    noise = 256 * len(P[0]) * EPS * (float(np.abs(terms).sum()) + guess.price)
    return Claim(task, float(np.sum(terms)), noise, (guess.multipliers,), (guess.law(e),))


def certify(guess: Guess, claim: Claim, run: Run) -> Outcome:
    with np.errstate(all="ignore"), one_thread(len(guess.units)):
        return outcome_of(bracket(guess, claim, run.tol), {})
