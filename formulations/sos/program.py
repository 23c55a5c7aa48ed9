"""The whole sum-of-squares program of a problem, before any solver sees it, and its size."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from ddot_model.errors import Unavailable
from ddot_model.problem import Problem
from ddot_model.symbolic.ranges import value_range
from ddot_model.values import Floats, Indices
from formulations.runtime.memory import require_memory
from formulations.sos.effort import Effort
from formulations.sos.frame import Frame
from formulations.sos.inequality import Inequality, inequality, value_terms
from formulations.sos.integrals import Integrals
from formulations.sos.moments import moments
from formulations.sos.moves import Move, stage_moves, state_frame

#: An interior-point solver keeps about this many copies of a dense matrix for each block, with
#: a row and a column for each entry of the block's triangle.
_COPIES = 7
_MOST_STAGES = 2_000
#: The estimated seconds that may go into one stage: its polynomials, and a quadratic v at its next
#: state.
_ENCLOSING, _COMPOSING = 1.5, 1.0
#: Roughly the seconds that SymPy takes over one case.
_SYMBOLIC = 5e-3


@dataclass(frozen=True, eq=False)
class Stages:
    """The moves of every stage. If they are all alike, `moves` has just one entry."""

    states: Frame
    moves: tuple[tuple[Move, ...], ...]
    steps: int
    #: Roughly what it takes to build one stage.
    seconds: float

    @classmethod
    def of(cls, problem: Problem, effort: Effort, *, first_only: bool = False) -> "Stages":
        """With `first_only`, every stage is taken to be like the first: enough to judge sizes."""
        if problem.steps > _MOST_STAGES:
            raise Unavailable(f"it needs at most {_MOST_STAGES:,} steps")
        system, before, moves = problem.system, effort.seconds, []
        states = state_frame(problem)
        count = 1 if first_only or system.time_invariant else problem.steps
        for k in range(count):
            with effort.at_most(_ENCLOSING):
                moves.append(stage_moves(system, states, k))
            effort.seconds += _SYMBOLIC * len(moves[-1])
            effort.run.require_budget((effort.seconds - before) * count / len(moves))
        return cls(states, tuple(moves), problem.steps, (effort.seconds - before) / len(moves))

    @property
    def repeats(self) -> int:
        return self.steps // len(self.moves)

    @property
    def all_moves(self) -> list[Move]:
        return [move for stage in self.moves for move in stage]

    def least_blocks(self, degree: int) -> list[int]:
        """The sizes of the Gram matrices that `degree` needs at least, without building them."""
        sizes = []
        for move in self.all_moves:
            count, bounded = len(move.frame.symbols), int(move.frame.bounded.sum())
            order = math.ceil(degree / 2)
            main, rest = (
                math.comb(bounded + r, r) + (count - bounded) * math.comb(bounded + r - 1, bounded)
                for r in (order, max(order - 1, 1))
            )
            sizes += [main] + [rest if order > 1 else 1] * (bounded + len(move.constraints))
        return sizes * self.repeats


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
        For each stage, one inequality for each of its smooth cases.
    least_costs
        For each stage, a lower bound on the cost that needs no solver.
    usual_controls
        For each stage, a finite box that holds the controls between states of usual size.
    complete
        Whether the inequalities take account of every forbidden region.
    quicker
        Smaller programs of the same problem, in the order in which to solve them before this one.
    """

    degree: int
    states: Frame
    terms: Indices
    stages: tuple[tuple[Inequality, ...], ...]
    initial: Integrals
    target: Integrals
    unit: float
    offsets: Floats
    least_costs: Floats
    usual_controls: Floats
    complete: bool
    quicker: tuple["SosProgram", ...] = ()

    @cached_property
    def block_sizes(self) -> tuple[int, ...]:
        """The size of every Gram matrix."""
        return tuple(len(b.basis) for stage in self.stages for each in stage for b in each.blocks)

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
        terms = value_terms(moves, states, degree)
    least = np.array([min(move.least_cost for move in stage) for stage in stages.moves])
    offsets = np.where(np.isfinite(least), least, [stage[0].cost.offset for stage in stages.moves])
    unit = max(move.cost.variation for move in moves) or np.abs(offsets).max() or 1.0
    inequalities = []
    for stage, offset in zip(stages.moves, offsets, strict=True):
        with effort.at_most(allowed):
            scaled = [replace(move, cost=(move.cost - offset) / unit) for move in stage]
            inequalities.append(tuple(inequality(m, states, terms, affordable) for m in scaled))
    controls = [_usual_controls(stage, problem.system.control_bounds) for stage in stages.moves]
    program = SosProgram(
        degree=int(terms.sum(axis=1).max()),
        states=states,
        terms=terms,
        stages=tuple(inequalities) * stages.repeats,
        initial=moments(problem.initial, terms, states, problem.system),
        target=moments(problem.goal, terms, states, problem.system),
        unit=float(unit),
        offsets=np.tile(offsets, stages.repeats),
        least_costs=np.tile(least, stages.repeats),
        usual_controls=np.array(controls * stages.repeats),
        complete=all(move.complete for move in moves),
    )
    _require_room(list(program.block_sizes), degree)
    return program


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
