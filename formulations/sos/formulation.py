"""The Bellman-inequality dual C2 with polynomial value functions, and no grid.

    maximise    <initial, v[0]> - <target, v[steps]>
    subject to  L(x, u, k) + v[k + 1](f(x, u, k)) - v[k](x) = s_0 + sum of s_i g_i

Each v[k] is a polynomial, each s_i a sum of squares, and g_i >= 0 are the bounds and the ways
round the forbidden regions. That is a semidefinite program, in which the marginals enter by their
moments. Every feasible point bounds the continuous optimum from below. For a linear-quadratic
problem at degree 2 it is the program of Theorem 2.

A terminal cost g adds v[steps] <= g + v[steps + 1], whose last function is 0 for a free end. Noise
puts a mean round the left side, side constraints add their priced quantities to L, and an at-most
end gives its function a sign.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddot_model import limits
from ddot_model.errors import Unavailable
from ddot_model.values import whole_number
from formulations.core.formulation import Formulation, Library, Outcome, SolverFailed, premise
from formulations.core.instance import Instance
from formulations.core.run import Run
from formulations.solvers.registry import is_first_order
from formulations.sos import certificate
from formulations.sos.certificate import Candidate, Certificate
from formulations.sos.effort import Effort
from formulations.sos.plan import Plan
from formulations.sos.program import SosProgram
from formulations.sos.transport import PolynomialTransport

_HIGHEST_DEGREE = 40
#: What an identity in unbounded variables keeps to spare, to outweigh the solver's residual.
_MARGINS = (1e-11, 1e-9, 1e-7, 1e-5, 1e-3)
#: An answer on which Clarabel has stalled can still be certified.
_OPTIONS = {"cvxpy:clarabel": {"accept_unknown": True}}
_NO_BOUND = (
    "no value functions could be certified for all values of the unbounded variables; "
    "give the states and controls finite bounds"
)


@dataclass(frozen=True)
class Answer:
    """What the solver returned. A `ray` is its claim that no transport exists."""

    program: SosProgram
    candidate: Candidate | None
    iterations: int | None
    finished: bool
    ray: Candidate | None = None


def check(instance: Instance) -> None:
    """For the most part only its polynomials show whether it applies."""
    problem = instance.continuous
    if problem.limits and not problem.mass_is_fixed:
        raise Unavailable("with side constraints it needs an exact end, or `moved`")


def build(instance: Instance, run: Run) -> SosProgram:
    plan, given = Plan(instance.continuous, Effort(run)), run.settings.get("degree")
    with premise():
        plan.check()
    if given is not None:
        return plan.at_degree(whole_number(given, "degree", 1, _HIGHEST_DEGREE))
    return plan.default() if run.budget == math.inf else plan.within_budget()


def model(program: SosProgram, kind: Library | None) -> Any:
    if kind == "pyomo":
        raise Unavailable("sos is a semidefinite program, which Pyomo cannot state; use CVXPY")
    from formulations.sos.sdp import in_own_units

    return in_own_units(program, _MARGINS[0])


def solve(program: SosProgram, run: Run) -> Answer:
    """Solve the quicker programs first, and go on while a higher degree still raises the bound."""
    if not program.quicker:
        return _solve_one(program, run)
    best, highest, iterations = None, -math.inf, 0
    for each in (*program.quicker, program):
        own = replace(run, max_iterations=run.max_iterations and run.max_iterations - iterations)
        if best is not None:  # estimates can be far off, and there is an answer to fall back on
            own = replace(own, time_limit=min(run.time_limit or math.inf, run.budget))
        try:
            answer = _solve_one(each, own)
        except SolverFailed:
            if best is None and each is program:
                raise
            continue
        iterations += answer.iterations or 0
        if _witness(answer) is not None:
            return replace(answer, iterations=iterations)
        lower = certificate.certify(each, answer.candidate).lower if answer.candidate else -math.inf
        settled = (
            best is not None
            and each.degree > best.program.degree
            and abs(lower - highest) < run.tol * abs(lower - math.fsum(each.offsets))
        )
        if best is None or lower > highest:
            best, highest = answer, lower
        if settled or not answer.finished:
            break
    assert best is not None
    return replace(best, iterations=iterations)


def _solve_one(program: SosProgram, run: Run) -> Answer:
    answer, status = _attempts(program, run, costless=False)
    if status != "unbounded":
        return answer
    ray, _ = _attempts(program, run, costless=True)
    return replace(answer, finished=ray.finished, ray=ray.candidate)


def _attempts(program: SosProgram, run: Run, costless: bool) -> tuple[Answer, str]:
    """Solve, with a wider margin each time that the residual outgrows it."""
    from formulations.solvers.cvxpy_backend import solve_conic
    from formulations.sos.sdp import semidefinite_program

    iterations = 0
    if run.should_stop():  # setting a large program up takes a while, and cannot be cut short
        return Answer(program, None, 0, finished=False), "stopped"
    for margin in _MARGINS[3 * is_first_order(run.solver) :]:
        sdp = semidefinite_program(program, margin, costless=costless)
        left = replace(run, max_iterations=run.max_iterations and run.max_iterations - iterations)
        try:
            status, count = solve_conic(sdp.problem, left, **_OPTIONS.get(run.solver, {}))
        except SolverFailed:
            if program.bounded:
                raise
            status, count = "infeasible", 0  # the usual way to fail when no margin can be kept
        iterations += count or 0
        candidate = sdp.candidate()
        spent = run.should_stop() or iterations >= (run.max_iterations or math.inf)
        if candidate is None or program.bounded or spent:
            break
        if certificate.certify(program, candidate, costless=costless).lower > -math.inf:
            break
    return Answer(program, candidate, iterations, not spent), status


def _witness(answer: Answer) -> str | None:
    """Why no transport exists, if the solver's ray proves that."""
    program, ray = answer.program, answer.ray
    if ray is None or not program.proved:
        return None
    found = certificate.certify(program, ray, costless=True)
    # Neither rounding nor the far tail of a density makes a problem infeasible.
    first, last = program.ends
    size = np.abs(found.v[[0, -1], 1:]).sum(axis=1) @ [first.amount, last.amount]
    size += program.unit * np.abs(ray.prices) @ program.limits.sizes
    if not found.lower > 2 * limits.STRANDED_MASS * size:
        return None
    if not program.classical:
        return (
            "no controls meet all that the problem asks. ddot found and checked a score of the "
            f"state (a polynomial of degree {program.degree} for each stage) that every allowed "
            "move keeps up in the mean, yet that the ends and any side constraints force down"
        )
    changes = (first.moments.middle - last.moments.middle) * ray.v.mean(axis=0)
    shares = changes @ (program.terms / program.terms.sum(axis=1, keepdims=True).clip(1))
    state, steps = program.states.symbols[shares.argmax()], len(program.stages)
    hint = f"; the score points to {state} as the state that cannot get there"
    return (
        f"no controls reach the target in {steps} step{'s' * (steps > 1)}. ddot found and checked "
        f"a score of the state (a polynomial of degree {program.degree} for each stage) that no "
        "allowed move lowers, yet whose mean is lower on the target than on the initial marginal"
    ) + hint * bool(len(shares) > 1 and shares.max() > 0.75 * np.abs(shares).sum())


def certify(instance: Instance, built: SosProgram, answer: Answer, run: Run) -> Outcome:
    if (witness := _witness(answer)) is not None:
        return Outcome(iterations=answer.iterations, witness=witness)
    program = answer.program
    problem, proved = instance.continuous, program.proved
    plain = certificate.constant_certificate(program)
    if answer.candidate is None and answer.finished and program.bounded:
        raise SolverFailed(
            "it returned neither value functions nor a proof that no transport exists"
        )
    found, value = None, plain.lower
    if answer.candidate is not None:
        found = certificate.certify(program, answer.candidate)
        value = program.unit * answer.candidate.objective + math.fsum(program.offsets)
    best = found if found and found.lower > plain.lower else plain
    if not math.isfinite(best.lower) and answer.finished:
        raise SolverFailed(_NO_BOUND)
    transport = PolynomialTransport(
        problem,
        program.states,
        program.terms,
        best.v[: problem.steps + 1],
        program.usual_controls,
        best.prices if problem.limits else None,
    )
    return Outcome(
        kind="bound" if proved else "estimate",
        value=value,
        lower=best.lower if proved else plain.lower,
        error=None if proved else best.moment_error,
        iterations=answer.iterations,
        warnings=tuple(_warnings(program, answer, value, found, run)),
        diagnostics={
            "degree": program.degree,
            **({"evident_lower": plain.lower} if math.isfinite(plain.lower) else {}),
            "largest_gram_matrix": max(program.block_sizes),
            "cost_remainder": math.fsum(program.remainders),
            "identity_residual": best.residual,
            "moment_error": float(best.moment_error),
        },
        transport=transport if math.isfinite(best.lower) else None,
    )


def _warnings(
    program: SosProgram, answer: Answer, value: float, found: Certificate | None, run: Run
) -> Iterator[str]:
    size = abs(value - math.fsum(program.offsets)) + 1e-4 * program.unit
    if not answer.finished and not run.should_stop():
        limit = f"{run.max_iterations} iterations" if run.max_iterations else f"{run.budget:g} s"
        yield f"stopped at the limit of {limit}; the bound still holds"
    elif answer.finished and (found is None or found.lower == -math.inf):
        yield f"{_NO_BOUND}. The bound is only the least cost of each stage"
    elif answer.finished and found and value - found.lower > 0.01 * size:
        yield (
            f"{run.solver} was not accurate: certifying its answer cost {value - found.lower:.2g}; "
            "try a lower degree or tighter bounds"
        )
    if (lost := math.fsum(program.remainders)) > 0.01 * size:
        yield (
            f"replacing the cost by polynomials gave up to {2 * lost:.2g} away; a higher degree or "
            "tighter bounds would raise the bound"
        )
    if not program.complete:
        yield (
            "a forbidden region or another condition is not smooth, or too intricate, and the "
            "bound ignores it"
        )
    if program.degree < (run.settings.get("degree") or 0):
        yield (
            f"degree {program.degree} was used: higher powers of the next state grow too large, "
            "unless the states and controls are given tighter bounds"
        )
    if not program.proved:
        yield (
            "a density is not smooth enough for its moments to be bounded, so the value is an "
            "estimate of a lower bound; a histogram or a mixture would be certified"
        )


FORMULATION = Formulation(
    name="sos",
    quantity="C2",
    scope="continuous",
    solvers=("conic",),
    check=check,
    build=build,
    solve=solve,
    certify=certify,
    supports=(
        "dynamics",
        "state-bounds",
        "control-bounds",
        "forbidden",
        "periodic",
        "terminal-cost",
        "free-end",
        "at-most",
        "constraints",
        "control-values",
        "noise",
    ),
    relaxed=True,
    optional=True,
    settings=("degree",),
    model=model,
)
