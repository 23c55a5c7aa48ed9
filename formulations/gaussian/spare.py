"""Clouds that are limits: a transport LP in which spare mass goes to a point of its own.

For each unit that moves, an end offers `room` >= 1 units. One more target takes what the sources
do not send, and one more source fills what the targets do not get, both for nothing.
"""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ddot_model.ends import SAME_TOTAL, Match
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from formulations.core.run import Run
from formulations.gaussian.matching import Matching, match

Rooms = tuple[Fraction, Fraction]


def rooms_of(problem: Problem) -> Rooms:
    """What each end offers for a unit that moves. A shortage that is only rounding is none."""
    ends = list(zip(problem.marginals, problem.matches, strict=True))
    exact = [_total(*end) for end in ends if end[1].exact]
    moved = exact[0] if exact else Fraction(problem.mass)
    rooms = [Fraction(1) if end[1].exact else _total(*end) / moved for end in ends]
    first, last = (Fraction(1) if 1 - SAME_TOTAL <= each < 1 else each for each in rooms)
    return first, last


def shortage(problem: Problem, rooms: Rooms) -> str | None:
    """A witness of infeasibility, if an end has less room than the mass that has to move."""
    for place, room, end in zip(("initial", "target"), rooms, problem.matches, strict=True):
        if room < 1:
            return (
                f"the mass {problem.mass:.10g} has to move, but the {place} marginal allows at "
                f"most {end.total:.10g}"
            )
    return None


def match_within(
    costs: Any, a: list[Fraction], b: list[Fraction], rooms: Rooms, noise: float, run: Run
) -> Matching:
    """As `match`, for a plan of mass 1 whose rows are at most rooms[0] a, and likewise its columns.

    The plan is empty if the search was stopped while it still moved more than that.
    """
    if rooms == (1, 1):
        return match(costs, a, b, noise, run)
    total, spare = rooms[0] + rooms[1] - 1, (int(rooms[1] > 1), int(rooms[0] > 1))
    supply = [each * rooms[0] / total for each in a] + [(rooms[1] - 1) / total] * spare[0]
    demand = [(rooms[0] - 1) / total] * spare[1] + [each * rooms[1] / total for each in b]
    padded = np.pad(costs, ((0, spare[0]), (spare[1], 0)))
    if all(spare):  # this pair would let more mass move, so it must cost more than that can gain
        padded[-1, 0] = 2 * np.abs(costs).max() or 1
    found = match(padded, supply, demand, noise / float(total), run)
    pairs = (((i, j - spare[1]), total * mass) for (i, j), mass in found.plan.items())
    plan = {(i, j): mass for (i, j), mass in pairs if i < len(a) and j >= 0}
    scaled = replace(found, lower=total * found.lower, upper=total * found.upper)
    return replace(scaled, plan=plan if sum(plan.values()) == 1 else {})


def _total(marginal: Marginal, end: Match) -> Fraction:
    if end.mass is None and isinstance(marginal, Points) and marginal.given_weights is not None:
        return sum(map(Fraction, marginal.given_weights.tolist()), Fraction(0))
    return Fraction(end.total)
