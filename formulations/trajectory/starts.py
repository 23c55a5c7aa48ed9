"""Where a local solver starts from."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddot_model.problem import Problem
from ddot_model.values import Floats
from formulations.landscape.scales import Scales, likely_ends
from formulations.landscape.wells import search_box
from formulations.trajectory.curves import Candidate, Curve


@dataclass(frozen=True, eq=False)
class Starts:
    """Guesses at the trajectory from x to y. They need not keep the dynamics.

    With a free end y means nothing, and each guess picks an end of its own.
    """

    problem: Problem
    scales: Scales
    rng: np.random.Generator

    def straight(self, x: Floats, y: Floats) -> Candidate:
        """The straight line, bent just enough that it is not a saddle point by symmetry."""
        return self._bent(x, self._goal(x, y), 0.01)

    def random(self, x: Floats, y: Floats) -> Candidate:
        """A wide detour, which may go either way round a periodic state."""
        period, goal = self._periods, self._goal(x, y)
        other_way = self.rng.random(len(x)) < 0.4
        return self._bent(
            x, goal + other_way * period * np.where(goal > x, -1, 1), 0.2 * 12 ** self.rng.random()
        )

    def roaming(self, x: Floats, y: Floats) -> Candidate:
        """A detour by way of any state within the bounds, however close x and y are."""
        straight, box = self.straight(x, y), search_box(self.problem, self.scales)
        arch = np.sin(np.linspace(0, np.pi, len(straight.states)))[1:-1, None]
        inner = straight.states[1:-1]
        if self._free:
            arch, inner = np.sqrt(self._ramp[1:]), straight.states[1:]
        inner += arch * (self.rng.uniform(*box.T) - inner)
        return straight

    def beside(self, curve: Curve, x: Floats, y: Floats) -> Candidate:
        """Another pair's trajectory, sheared to these ends."""
        states = curve.states + (self._nearest(curve.states[0], x) - curve.states[0])
        goal = states[-1].copy() if self._free else self._nearest(y, states[-1])
        states += (1 - self._ramp) * (x - states[0]) + self._ramp * (goal - states[-1])
        states[0], states[-1] = x, goal
        return Candidate(states, curve.controls)

    @property
    def _free(self) -> bool:
        return self.problem.target is None

    def _goal(self, x: Floats, y: Floats) -> Floats:
        return self._nearest(
            likely_ends(self.problem, x[None], self.scales)[0] if self._free else y, x
        )

    def _nearest(self, point: Floats, to: Floats) -> Floats:
        """The copy of `point`, whole periods away, that is nearest `to`."""
        periods = self._periods
        return point - periods * np.rint((point - to) / (periods + (periods == 0)))

    @cached_property
    def _periods(self) -> Floats:
        """0 for a state that is not periodic."""
        system = self.problem.system
        return np.where(system.periodic, np.diff(system.state_bounds).ravel(), 0.0)

    @cached_property
    def _ramp(self) -> Floats:
        return np.linspace(0, 1, self.problem.steps + 1)[:, None]

    def _bent(self, x: Floats, y: Floats, size: float) -> Candidate:
        system, scales, steps = self.problem.system, self.scales, self.problem.steps
        modes = np.arange(1, 4)
        waves = np.sin(np.pi * np.outer(np.linspace(0, 1, steps + 1), modes)) / modes
        states = np.linspace(x, y, steps + 1)
        states += size * scales.states * (waves @ self.rng.normal(size=(len(modes), len(x))))
        if self._free:
            states += size * scales.states * self._ramp * self.rng.normal(size=len(x))
        states = np.where(system.periodic, states, np.clip(states, *system.state_bounds.T))
        states[0], states[-1] = x, states[-1] if self._free else y
        pushes = (
            size * scales.controls * self.rng.normal(size=(steps, len(system.u))) / np.sqrt(steps)
        )
        controls = np.clip(scales.rest + pushes, *system.control_bounds.T)
        return Candidate(
            states, np.where(scales.held(controls), scales.moving(self.problem), controls)
        )


@dataclass(frozen=True, eq=False)
class Wells:
    """Starts that pass through the wells of the cost, which are the rows of `places`."""

    problem: Problem
    scales: Scales
    places: Floats

    def starts(self, x: Floats, y: Floats) -> Iterator[Candidate]:
        """For each well, the way there and on to any given y: at once, and with time to travel."""
        steps, rest = self.problem.steps, self.scales.moving(self.problem)
        free = self.problem.target is None
        for place in self.places:
            y = np.where(np.isnan(place), x, place) if free else y
            for travel in sorted({1, max(1, steps // 3)}) if steps > 1 or free else ():
                line = np.linspace(x, y, steps + 1)
                times = [0, travel, max(travel, steps - travel), steps]
                via = [
                    np.interp(range(steps + 1), times, each)
                    for each in zip(x, place, place, y, strict=True)
                ]
                states = np.where(np.isnan(place), line, np.column_stack(via))
                states[0], states[-1] = x, y
                yield Candidate(states, np.tile(rest, (steps, 1)))


def other_patterns(problem: Problem, scales: Scales, curve: Curve) -> Iterator[Candidate]:
    """Starts that switch the controls of one stage on or off, or do so one stage later."""
    resting, groups = curve.controls == scales.rest, [scales.special]
    if scales.special.sum() > 1:
        groups += list(np.diag(scales.special)[scales.special])
    for k in range(problem.steps):
        for group in groups:
            controls = curve.controls.copy()
            switched = scales.moving(problem) if resting[k, group].all() else scales.rest
            controls[k, group] = switched[group]
            yield Candidate(curve.states, controls)
        if k and (resting[k] != resting[k - 1]).any():
            controls = curve.controls.copy()
            controls[[k - 1, k]] = controls[[k, k - 1]]
            yield Candidate(curve.states, controls)
