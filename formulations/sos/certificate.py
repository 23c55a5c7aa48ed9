"""A proved lower bound from any value functions and any Gram matrices.

Each Gram matrix is replaced by F F', where F comes from its positive eigenvalues, so that its
polynomial is a sum of squares however F was rounded. What is then left of the identity,

    residual = cost + v[k + 1](successor) - v[k] - sum of g * |F'b|^2,

is enclosed and bounded from below by some r[k]. Adding r[k] + ... + r[steps - 1] to v[k] makes the
Bellman inequalities true, and weak duality gives the bound. Any nonnegative prices of the side
constraints may be added to the cost, if their bounds are subtracted at those prices.

An at-most initial marginal a needs a level t >= v[0]. Any measure m <= a then has
<m, v[0]> >= <a, v[0] - t> + t |m|. Likewise, an at-most target needs a level below the last v.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ddot_model.values import Floats
from formulations.sos.inequality import Block, Inequality
from formulations.sos.program import SosProgram
from formulations.sos.series import EPS, Series, collect, combine, products


@dataclass(frozen=True, eq=False)
class Candidate:
    """A solver's answer, in the program's units: v[k, term] and grams[k][case][block].

    `signs` has the Gram matrices of each end's sign, and `prices` the limits' multipliers.
    """

    v: Floats
    grams: list[list[list[Floats]]]
    objective: float
    signs: Sequence[list[Floats]] = ([], [])
    prices: Floats = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, eq=False)
class Certificate:
    """Value functions that satisfy every Bellman inequality, and the bound that they give.

    `moment_error` is what was subtracted for the errors of the moments, and `residual` what was
    subtracted for the identities. All are in the problem's own units.
    """

    lower: float
    v: Floats
    moment_error: float = 0.0
    residual: float = 0.0
    prices: Floats | None = None


def certify(program: SosProgram, candidate: Candidate, *, costless: bool = False) -> Certificate:
    """The bound from a candidate; -inf if a residual is not bounded below."""
    v, unit, limits, (first, last) = candidate.v.copy(), program.unit, program.limits, program.ends
    v[-1] *= not program.free
    prices = candidate.prices.clip(0)

    def paid(inequality: Inequality, k: int) -> list[tuple[Series, float]]:
        charges = [
            (inequality.quantities[limits.constraints[j]], limits.signs[j] * prices[j])
            for j in limits.at[k]
        ]
        return [(inequality.cost, float(not costless)), *charges]

    with np.errstate(all="ignore"):
        shifts = [
            min(
                _least_residual(each, paid(each, k), v[k], v[k + 1], grams)
                for each, grams in zip(stage, candidate.grams[k], strict=True)
            )
            for k, stage in enumerate(program.stages)
        ]
        offsets = program.offsets * (not costless)
        error = first.amount * first.moments.radius @ np.abs(v[0])
        error += last.amount * last.moments.radius @ np.abs(v[-1])
        parts = [
            first.amount * first.moments.middle * v[0],
            -last.amount * last.moments.middle * v[-1],
            -prices * limits.signs * limits.bounds,
            [-1.001 * error],
        ]
        top, bottom, none = 0.0, 0.0, np.zeros(v.shape[1])
        if first.sign:
            top = -_least_residual(first.sign, [], v[0], none, candidate.signs[0])
        if last.sign:
            bottom = _least_residual(last.sign, [], none, v[-1], candidate.signs[1])
        for_each_unit = np.append(unit * np.array([*shifts, top, -bottom]), offsets)
        if not program.fixed:  # raise the level until no unit of mass can gain by moving
            gain = min(_sum_below(for_each_unit), 0.0)
            for_each_unit = np.array([first.amount * gain])
        parts.append([-first.amount * top, last.amount * bottom])
        summands = np.append(unit * np.concatenate(parts), for_each_unit)
        raised = unit * v
        raised[:-1, 0] += np.cumsum((unit * np.array(shifts) + offsets)[::-1])[::-1]
    residual = -unit * sum(shifts)
    return Certificate(_sum_below(summands), raised, unit * error, residual, unit * prices)


def constant_certificate(program: SosProgram) -> Certificate:
    """The bound from constant value functions: every stage costs at least its least cost."""
    v = np.zeros((len(program.stages) + 1, len(program.terms)))
    v[:-1, 0] = np.cumsum(program.least_costs[::-1])[::-1]
    lower = _sum_below(program.least_costs)
    if not program.fixed:
        lower = _sum_below(np.array([min(lower, 0.0) * program.ends[0].amount]))
    return Certificate(lower, v)


def _sum_below(summands: Floats) -> float:
    """At most the sum, though each summand may have been rounded twice."""
    size = float(np.abs(summands).sum())
    return math.fsum(summands) - 4 * EPS * size if math.isfinite(size) else -math.inf


def _least_residual(
    inequality: Inequality,
    paid: list[tuple[Series, float]],
    now: Floats,
    then: Floats,
    grams: list[Floats],
) -> float:
    """A number below the identity's left side, in which each series in `paid` has its weight."""
    if not all(np.isfinite(gram).all() for gram in grams):
        return -math.inf
    current = Series.exact(inequality.now, now, inequality.frame.bounded)
    sums = [_product(block, gram) for block, gram in zip(inequality.blocks, grams, strict=True)]
    residual = combine(
        [*(series for series, _ in paid), *inequality.then, current, *sums],
        [*(weight for _, weight in paid), *then, -1.0, *[-1.0] * len(sums)],
    )
    return inequality.squares.lower_bound(residual)


def _product(block: Block, gram: Floats) -> Series:
    """An enclosure of g times a sum of squares near b'Qb."""
    values, vectors = np.linalg.eigh(gram / 2 + gram.T / 2)
    factor = vectors * np.sqrt(values.clip(0))
    error = EPS * (len(gram) + 1) * (np.abs(factor) @ np.abs(factor).T)
    i, j, terms, weights = products(block.basis, block.basis, block.factor.bounded)
    middle, radius = weights * (factor @ factor.T)[i, j], weights * error[i, j]
    return collect(terms, middle, radius, block.factor.bounded).times(block.factor)
