"""The whole sum-of-squares program of a problem, before any solver sees it, and its size."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from ddot_model.ends import SAME_TOTAL
from ddot_model.features import is_classical
from ddot_model.problem import Problem
from ddot_model.symbolic.ranges import value_range
from ddot_model.values import Floats, Indices
from formulations.runtime.memory import require_memory
from formulations.sos.effort import Effort
from formulations.sos.frame import Frame
from formulations.sos.inequality import Inequality, inequality, value_terms
from formulations.sos.integrals import Integrals, nothing
from formulations.sos.moments import moments
from formulations.sos.moves import Move
from formulations.sos.stages import Stages

#: An interior-point solver keeps about this many copies of a dense matrix for each block, with
#: a row and a column for each entry of the block's triangle.
_COPIES = 7
#: The estimated seconds that may go into a quadratic v at the next state of one stage.
_COMPOSING = 1.0


class End(NamedTuple):
    """The `moments` of a marginal, and its `amount` in units of the mass that moves.

    An at-most end has a `sign`: the inequality that bounds its value function on one side.
    """

    moments: Integrals
    amount: float = 1.0
    sign: Inequality | None = None


class Limits(NamedTuple):
    """The side constraints, each as sign * (its quantity's means) <= sign * bound.

    `at[k]` lists those that count stage k. The solver sees each divided by its size.
    """

    constraints: list[int]
    signs: Floats
    bounds: Floats
    sizes: Floats
    at: list[list[int]]


@dataclass(frozen=True, eq=False)
class SosProgram:
    """Polynomial value functions under the Bellman inequalities of every stage.

    The inequalities hold the cost of stage k as (cost - offsets[k]) / unit.

    Attributes
    ----------
    degree
        The degree of the value functions.
    terms
        Their basis: one row for each product of Chebyshev polynomials in the scaled `states`.
    stages
        For each stage, one inequality for each of its smooth cases. A terminal cost is a stage too.
    ends, free, fixed
        The two ends; whether the last is free, so that the last v is 0; and whether the mass that
        moves is given.
    least_costs
        For each stage, a lower bound on the cost that needs no solver.
    usual_controls
        For each stage, a finite box that holds the controls between states of usual size.
    complete
        Whether the inequalities take account of every forbidden region.
    classical
        Whether the problem is that of Theorem 1.
    quicker
        Smaller programs of the same problem, in the order in which to solve them before this one.
    """

    degree: int
    states: Frame
    terms: Indices
    stages: tuple[tuple[Inequality, ...], ...]
    ends: tuple[End, End]
    free: bool
    fixed: bool
    limits: Limits
    unit: float
    offsets: Floats
    least_costs: Floats
    usual_controls: Floats
    complete: bool
    classical: bool
    quicker: tuple["SosProgram", ...] = ()

    @cached_property
    def block_sizes(self) -> tuple[int, ...]:
        """The size of every Gram matrix."""
        signs = [each.sign for each in self.ends if each.sign]
        inequalities = [each for stage in self.stages for each in stage] + signs
        return tuple(len(block.basis) for each in inequalities for block in each.blocks)

    @property
    def proved(self) -> bool:
        """Whether the errors of the marginals' moments are bounds."""
        return all(each.moments.proved for each in self.ends)

    @property
    def bounded(self) -> bool:
        """Whether every inequality lives on a box."""
        return all(each.frame.bounded.all() for stage in self.stages for each in stage)

    @property
    def remainders(self) -> tuple[float, ...]:
        """For each stage, the most by which the polynomial that stands for the cost is off."""
        return tuple(self.unit * max(i.cost.remainder for i in stage) for stage in self.stages)

    def constraints(self, k: int) -> tuple[tuple[sp.Expr, ...], ...]:
        """For each case of stage k, the polynomials g >= 0 that have a multiplier.

        A control that was traded for a next state appears as `x_next`, or as `x_push`: the next
        x less its part that is linear in the states.
        """
        return tuple(each.constraints for each in self.stages[k])


def build_program(
    problem: Problem, stages: Stages, degree: int, affordable: int, effort: Effort
) -> SosProgram:
    """The program at this degree. Raises `Unavailable` if it would not fit in memory."""
    _require_room(stages.least_blocks(degree), degree)
    states, moves = stages.states, stages.all_moves
    allowed = _COMPOSING * (degree / 2) ** 2
    with effort.at_most(allowed * len(stages.moves)):
        terms = value_terms([*moves, *filter(None, [stages.staying])], states, degree)
    least = np.array([min(move.least_cost for move in stage) for stage in stages.moves])
    offsets = np.where(np.isfinite(least), least, [stage[0].cost.offset for stage in stages.moves])
    unit = max(move.cost.variation for move in moves) or np.abs(offsets).max() or 1.0
    inequalities = []
    for stage, offset in zip(stages.moves, offsets, strict=True):
        with effort.at_most(allowed):
            scaled = [replace(move, cost=(move.cost - offset) / unit) for move in stage]
            inequalities.append(tuple(inequality(m, states, terms, affordable) for m in scaled))
    order, bounds = list(stages.order), problem.system.control_bounds
    controls = {i: _usual_controls(stages.moves[i], bounds) for i in set(order[: problem.steps])}
    with effort.at_most(allowed):
        sign = inequality(stages.staying, states, terms, affordable) if stages.staying else None
    program = SosProgram(
        degree=int(terms.sum(axis=1).max()),
        states=states,
        terms=terms,
        stages=tuple(inequalities[i] for i in order),
        ends=(_end(problem, 0, terms, states, sign), _end(problem, 1, terms, states, sign)),
        free=problem.target is None,
        fixed=problem.mass_is_fixed,
        limits=_limits(problem, stages),
        unit=float(unit),
        offsets=offsets[order],
        least_costs=least[order],
        usual_controls=np.array([controls[i] for i in order[: problem.steps]]),
        classical=is_classical(problem),
        complete=all(move.complete for move in moves),
    )
    _require_room(list(program.block_sizes), degree)
    return program


def _end(
    problem: Problem, side: int, terms: Indices, states: Frame, sign: Inequality | None
) -> End:
    if side == len(problem.marginals):
        return End(nothing(terms))
    match, found = (
        problem.matches[side],
        moments(problem.marginals[side], terms, states, problem.system),
    )
    amount = match.total / problem.mass
    if match.exact or (problem.mass_is_fixed and abs(amount - 1) <= SAME_TOTAL):
        return End(found)
    return End(found, amount, sign)


def _limits(problem: Problem, stages: Stages) -> Limits:
    at: list[list[int]] = [[] for _ in stages.order]
    for index, limit in enumerate(problem.limits):
        for k in limit.stages:
            at[k].append(index)
    sizes: dict[int, float] = {}
    for move in stages.all_moves:
        for constraint, quantity in move.quantities.items():
            sizes[constraint] = max(sizes.get(constraint, 0.0), float(quantity.sizes.sum()))
    return Limits(
        [each.constraint for each in problem.limits],
        np.array([float(each.sign) for each in problem.limits]),
        np.array([each.bound for each in problem.limits]),
        np.array([sizes[each.constraint] or 1.0 for each in problem.limits]),
        at,
    )


def _require_room(blocks: list[int], degree: int) -> None:
    entries = sum((size * (size + 1) // 2) ** 2 for size in blocks)
    require_memory(
        8.0 * _COPIES * entries + 1e5 * len(blocks),
        f"sos at degree {degree}, with Gram matrices of up to {max(blocks):,} rows,",
        "use a lower degree" if degree > 2 else "use fewer steps, states or controls",
    )


def _usual_controls(stage: tuple[Move, ...], bounds: Floats) -> Floats:
    ranges = []
    for move in stage:
        usual = dict(zip(move.frame.symbols, map(tuple, move.frame.usual), strict=True))
        ranges.append([value_range(u, usual) for u in move.controls])
    box = np.column_stack([np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]])
    return np.clip(np.nan_to_num(box, posinf=1.0, neginf=-1.0), bounds[:, :1], bounds[:, 1:])
