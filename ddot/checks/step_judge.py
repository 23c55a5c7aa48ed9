"""Whether one move on a grid is a move of the problem as written.

A move that is shared among several nodes must have the mean end and the mean cost that the noise
gives it. Sharing may widen it by up to half a spacing, and no more.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddot.checks.averages import Mean, Outcomes, deviation, extremes, outcomes_for
from ddot.checks.readings import Formula, step_readings
from ddot_model.problem import Problem
from ddot_model.values import Floats

TOLERANCE = 1e-9


class Ends(NamedTuple):
    """The nodes where a move is said to end, and their probabilities.

    On each axis, `reach` is how far off their mean may be. If they are corners of cells, those have
    this `spacing`, and an end outside the `box` is put on its edge.
    """

    points: Floats
    chances: Floats
    reach: Floats
    spacing: Floats
    box: Floats


class StepJudge:
    """All of the user's expressions for one step. `sizes` says how large each state gets."""

    def __init__(self, problem: Problem, sizes: Floats) -> None:
        self._problem, self._sizes = problem, sizes
        self._dynamics, cost, self._terms = step_readings(problem)
        self._cost = Mean(cost, outcomes_for(problem, [problem.cost], 2))
        self._outcomes = outcomes_for(problem, problem.dynamics.values(), 1)
        self._extremes = extremes(problem)
        regions = {region: Formula(region, problem) for region in problem.forbidden}
        self._regions = [*regions.values()]
        self._state_regions = [
            f for region, f in regions.items() if not region.has(*problem.controls)
        ]

    @property
    def work(self) -> int:
        """About how many values of the noise it tries for a move, at most."""
        return len(self._fine.weights) + len(self._cost.outcomes.weights) + len(self._extremes)

    def faults(self, k: int, x: Floats, u: Floats, ends: Ends, cost: float) -> Iterator[str]:
        """What is wrong with the move."""
        problem, point = self._problem, np.concatenate([x, u])
        bounds = {**problem.states, **problem.controls}
        scales = np.concatenate([self._sizes, np.maximum(np.abs(u), self._sizes.max())])
        for (name, (low, high)), value, scale in zip(bounds.items(), point, scales, strict=True):
            if not low - TOLERANCE * scale <= value <= high + TOLERANCE * scale:
                yield f"{name} is outside its bounds"
            listed = problem.control_values.get(name, (value,))
            if not any(math.isclose(value, each, rel_tol=1e-14) for each in listed):
                yield f"{name} is none of its listed values"
        inputs = [np.append(point, w) for w in self._extremes if problem.noise]
        far = np.array([[f.at(k, each) for f in self._dynamics] for each in inputs])
        far = far.reshape(len(inputs), len(x))
        for axis in range(len(x)):
            yield from self._wrong_end(k, point, scales, ends, axis, far[:, axis])
        yield from self._wrong_cost(k, point, scales, cost)
        places = [(each, k, point) for each in self._regions]
        for y in (*ends.points, *map(self._wrapped, far)):
            places += [(each, k + 1, np.concatenate([y, u])) for each in self._state_regions]
        for region, stage, place in places:
            if region.at(stage, place) == 1 and 0 not in region.around(stage, place, scales):
                yield "the move is forbidden"

    def _wrong_end(
        self, k: int, point: Floats, scales: Floats, ends: Ends, axis: int, far: Floats
    ) -> Iterator[str]:
        (name, (low, high)), f = [*self._problem.states.items()][axis], self._dynamics[axis]
        said, reach, wraps = ends.points[:, axis], ends.reach[axis], name in self._problem.periodic
        if not self._problem.noise and len(said) == 1:
            if not f.takes(k, point, scales, said[0], reach, high - low if wraps else math.inf):
                yield f"the next {name} is {f.at(k, point):.10g}, not {said[0]:.10g}"
            return
        if wraps:
            yield from self._wrong_angle(k, point, ends, axis)
            return
        for w, end in zip(self._extremes, far, strict=False):
            both = np.append(point, w), np.append(scales, np.abs(w))
            if not low - reach <= end <= high + reach and not f.takes(
                k, *both, np.clip(end, low, high), reach
            ):
                yield f"noise may take {name} to {end:.10g}, outside its bounds"
        box = ends.box[axis]
        # The extremes lie within the range that the grid counts, so a wider one is looked at here.
        wide = 0.5 * np.ptp(far) if len(far) and self._outcomes.share else 0.0
        cut = (far - wide < box[0]).any() or (far + wide > box[1]).any()
        rule = self._fine if cut else self._outcomes
        mean = Mean(f, rule, lambda values: np.clip(values, *box))
        values, end = mean.values(k, point), float(said @ ends.chances)
        spread, shown = deviation(values, rule.weights), deviation(said, ends.chances)
        room = reach + rule.share * (spread + (np.ptp(far) / 100 if cut else 0.0))
        if not abs(values @ rule.weights - end) <= room:
            if not mean.takes(k, point, scales, end, room):
                yield f"the mean of the next {name} is {values @ rule.weights:.10g}, not {end:.10g}"
        elif not spread - room <= shown <= math.hypot(spread, ends.spacing[axis] / 2) + room:
            yield f"the next {name} has the standard deviation {spread:.6g}, not {shown:.6g}"

    def _wrong_angle(self, k: int, point: Floats, ends: Ends, axis: int) -> Iterator[str]:
        """Round a circle, the mean is that of the points on it. A chord lies within its arc."""
        name, (low, high) = [*self._problem.states.items()][axis]
        turn, rule = 2 * math.pi / (high - low), self._fine
        values = Mean(self._dynamics[axis], rule).values(k, point)
        true = np.exp(1j * turn * values) @ rule.weights
        said = np.exp(1j * turn * ends.points[:, axis]) @ ends.chances
        room = turn * ends.reach[axis] + (turn * ends.spacing[axis]) ** 2 / 8
        if not abs(true - said) <= room + rule.share * math.sqrt(max(1 - abs(true) ** 2, 0)):
            middles = np.angle([true, said]) / turn
            yield f"the next {name} is spread round {middles[0]:.6g}, not so round {middles[1]:.6g}"

    def _wrong_cost(self, k: int, point: Floats, scales: Floats, cost: float) -> Iterator[str]:
        rule, values = self._cost.outcomes, self._cost.values(k, point)
        usual = np.append(point, rule.points[rule.weights.argmax()])
        # Rounding goes with the size of the terms, which may cancel.
        size = abs(cost) + float(np.nansum(np.abs([*(f.at(k, usual) for f in self._terms)])))
        spread, mean = deviation(values, rule.weights), values @ rule.weights
        # Two points see no spread in an even function, such as w^2.
        room = TOLERANCE * (size + spread) + rule.share * (spread + size / 100)
        if not abs(mean - cost) <= room and not self._cost.takes(k, point, scales, cost, room):
            yield f"the {'mean ' * bool(self._problem.noise)}cost is {mean:.10g}, not {cost:.10g}"

    @cached_property
    def _fine(self) -> Outcomes:
        return outcomes_for(self._problem, None, 0)

    def _wrapped(self, y: Floats) -> Floats:
        sides = zip(y, self._problem.states.items(), strict=True)
        periodic = self._problem.periodic
        return np.array([a + (z - a) % (b - a) if x in periodic else z for z, (x, (a, b)) in sides])
