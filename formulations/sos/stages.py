"""The moves of every stage, and of the ends.

A terminal cost is one more stage, at which the state stays where it is. A control with finitely
many values gives each value moves of its own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import sympy as sp

from ddot_model.errors import ProblemError, Unavailable
from ddot_model.problem import Problem
from ddot_model.system import System
from ddot_model.values import Floats
from formulations.sos.effort import Effort
from formulations.sos.frame import Frame
from formulations.sos.moves import Move, stage_moves, state_frame
from formulations.sos.noise import Noise

_MOST_STAGES, _MOST_CHOICES = 2_000, 64
#: The estimated seconds that may go into the polynomials of one stage.
_ENCLOSING = 1.5
#: Roughly the seconds that SymPy takes over one case.
_SYMBOLIC = 5e-3


@dataclass(frozen=True, eq=False)
class Stages:
    """Stage k has the moves `moves[order[k]]`, so that stages which are alike share theirs.

    Attributes
    ----------
    staying
        If an end is at-most, the move that stays at any state for nothing.
    seconds
        Roughly what it takes to build one stage.
    """

    states: Frame
    moves: tuple[tuple[Move, ...], ...]
    order: tuple[int, ...]
    staying: Move | None
    seconds: float

    @classmethod
    def of(cls, problem: Problem, effort: Effort, *, first_only: bool = False) -> "Stages":
        """With `first_only`, stages that k alone tells apart are one: enough to judge sizes."""
        if problem.steps > _MOST_STAGES:
            raise Unavailable(f"it needs at most {_MOST_STAGES:,} steps")
        states, before = state_frame(problem), effort.seconds
        noise = Noise.of(problem) if problem.noise else None
        quantities: list[dict[int, sp.Basic]] = [{} for _ in range(problem.steps + 1)]
        for limit in problem.limits:
            for k in limit.stages:
                quantities[k][limit.constraint] = limit.quantity
        if problem.target is not None and problem.terminal_cost is None and not quantities[-1]:
            quantities.pop()
        alike, firsts = first_only or is_steady(problem), dict[object, int]()
        for_each = [
            firsts.setdefault((tuple(own), k == problem.steps if alike else k), k)
            for k, own in enumerate(quantities)
        ]
        moves: dict[int, tuple[Move, ...]] = {}
        for k in firsts.values():
            with effort.at_most(_ENCLOSING):
                moves[k] = _moves(problem, states, k, quantities[k], noise)
            effort.seconds += _SYMBOLIC * len(moves[k])
            effort.run.require_budget((effort.seconds - before) * len(firsts) / len(moves))
        staying = None
        if any(each.kind == "at-most" for each in problem.matches):
            (staying,) = stage_moves(_at_rest(problem.system, sp.S.Zero, sp.false), states, 0)
        place = {k: index for index, k in enumerate(moves)}
        seconds = (effort.seconds - before) / len(moves)
        return cls(
            states, tuple(moves.values()), tuple(map(place.__getitem__, for_each)), staying, seconds
        )

    @property
    def all_moves(self) -> list[Move]:
        return [move for stage in self.moves for move in stage]

    def least_blocks(self, degree: int) -> list[int]:
        """The sizes of the Gram matrices that `degree` needs at least, without building them."""
        sizes = []
        for move in (move for index in self.order for move in self.moves[index]):
            count, bounded = len(move.frame.symbols), int(move.frame.bounded.sum())
            order = math.ceil(degree / 2)
            main, rest = (
                math.comb(bounded + r, r) + (count - bounded) * math.comb(bounded + r - 1, bounded)
                for r in (order, max(order - 1, 1))
            )
            sizes += [main] + [rest if order > 1 else 1] * (bounded + len(move.constraints))
        return sizes


def is_steady(problem: Problem) -> bool:
    """Whether no formula depends on the stage."""
    system = problem.disturbed
    return system.time_invariant and not any(each.quantity.has(system.k) for each in problem.limits)


def control_choices(problem: Problem) -> Iterator[Floats]:
    """The control bounds, closed on each combination of the values of the finite controls."""
    finite = problem.control_values
    if (count := math.prod(map(len, finite.values()))) > _MOST_CHOICES:
        raise Unavailable(
            f"it needs at most {_MOST_CHOICES} combinations of listed controls, not {count:,}"
        )
    sides = (
        [(value, value) for value in finite[u]] if u in finite else [ends]
        for u, ends in problem.controls.items()
    )
    return (np.array(each, dtype=np.float64) for each in product(*sides))


def _moves(
    problem: Problem, states: Frame, k: int, quantities: dict[int, sp.Basic], noise: Noise | None
) -> tuple[Move, ...]:
    system, found = problem.disturbed, list[Move]()
    if k == problem.steps:
        last = _at_rest(system, problem.terminal, system.forbidden_states)
        found += stage_moves(last, states, k, quantities)
    elif noise is not None:
        # Where the next state may be is asked of it at the next stage, when the noise is known.
        system = system.replace(forbidden_states=sp.false)
    for bounds in control_choices(problem) if k < problem.steps else ():
        box = bounds if noise is None else np.vstack([bounds, noise.frame.box])
        try:
            found += stage_moves(system.replace(control_bounds=box), states, k, quantities, noise)
        except ProblemError as error:
            if not problem.control_values:
                raise
            raise Unavailable(f"it needs a finite cost for each listed control: {error}") from None
    if not found:
        raise Unavailable(f"it needs some move to be allowed at stage {k}")
    return tuple(found)


def _at_rest(system: System, cost: sp.Expr, forbidden: sp.Basic) -> System:
    """The system that has no controls and stays where it is."""
    return replace(
        system,
        u=(),
        f=system.x,
        L=cost,
        forbidden=forbidden,
        forbidden_states=sp.false,
        control_bounds=np.empty((0, 2)),
        periodic=np.zeros(len(system.x), dtype=bool),
    )
