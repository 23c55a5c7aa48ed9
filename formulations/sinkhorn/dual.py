"""The smooth, concave function that Sinkhorn's iteration climbs.

Its variables z are the terminal values and the prices of the side constraints. With v[0] from a
soft backward sweep,

    D(z) = least(v[0]) + least(terminal cost - v[steps]) - <prices, bounds>.

Its gradient is what the soft policy delivers less what is wanted: at each sink, and in each side
constraint. An initial limit would put kinks in D. It is smoothed by a second temperature tau,
which fills each node to the share 1 / (1 + exp((v[0] - level) / tau)) of its limit.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, exprel

from ddot_model.values import Floats
from formulations.graph.priced.gibbs import policy_loads
from formulations.graph.soft.sweeps import SoftGraph, SoftSweeps

_EPSILON = float(np.finfo(np.float64).eps)
_LIGHTEST, _UNSEEN = 1e-300, 1e-17


class Start(NamedTuple):
    """least(v[0]), the measure that attains it, and how fast each mass falls as its value rises."""

    value: float
    measure: Floats
    slopes: Floats


class Dual:
    """D on a graph. Each of the `sinks` has a variable: those reached, unless the end is free."""

    def __init__(self, soft: SoftGraph) -> None:
        self.soft, self.graph = soft, soft.graph
        graph, last = soft.graph, soft.graph.ends[1]
        self._terminal = np.where(graph.target > 0, graph.final_costs, np.inf)
        sweeps = soft.priced(np.zeros(len(graph.sides)), 1.0)
        values = sweeps.backward(self._terminal)
        self.sources = graph.sources[np.isfinite(values[0][graph.sources])]
        reached = np.isfinite(sweeps.forward(values, np.sign(graph.initial))[-1])
        self.sinks = np.flatnonzero(reached & (last.kind != "free"))
        self.origin = np.append(self._terminal[self.sinks], np.zeros(len(graph.sides)))
        self.floor = self.origin.copy()
        if last.kind != "at-most":
            self.floor[: len(self.sinks)] = -np.inf

    def at(self, z: Floats, t: float, tau: float) -> "Point":
        """D at z, once that is raised to its floor."""
        z, terminal = np.maximum(z, self.floor), self._terminal.copy()
        terminal[self.sinks] = z[: len(self.sinks)]
        sweeps = self.soft.priced(z[len(self.sinks) :], t)
        return Point(self, z, tau, sweeps, sweeps.backward(terminal))

    def start(self, values: Floats, tau: float) -> Start:
        end, own = self.graph.ends[0], self.sources
        v, a = values[own], end.masses[own]
        measure, slopes = np.zeros(len(values)), np.zeros(len(values))
        if end.kind == "kl":
            measure = end.minimiser(values)
            return Start(end.least(values)[0], measure, measure / end.penalty)
        if end.kind == "exact" or (end.whole and a.sum() <= 1 + 1e-14):
            measure[own] = a
            return Start(float(a @ v), measure, slopes)
        level = _level(v, a, tau, end.level(values)) if end.whole else 0.0
        odds = (level - v) / tau
        measure[own], slopes[own] = a * expit(odds), a * expit(odds) * expit(-odds) / tau
        if end.whole and slopes.any():  # the level itself has too few digits to make the total 1
            measure = np.clip(measure + (1 - measure.sum()) * slopes / slopes.sum(), 0, end.masses)
        return Start(level - tau * float(a @ np.logaddexp(0, odds)), measure, slopes)


def _level(v: Floats, a: Floats, tau: float, sharp: float) -> float:
    """The level at which the smoothed limits hold a mass of 1."""
    from scipy.optimize import brentq

    scaled = (v - sharp) / tau
    ends = scaled.min() - 800, scaled.max() + 50
    return sharp + tau * float(brentq(lambda x: a @ expit(x - scaled) - 1, *ends, disp=False))


@dataclass(frozen=True, eq=False)
class Point:
    """D at one z. The forward sweep is made when the gradient is first asked for."""

    dual: Dual
    z: Floats
    tau: float
    sweeps: SoftSweeps
    values: tuple[Floats, ...]

    def moved(self, step: Floats) -> "Point":
        return self.dual.at(self.z + step, self.sweeps.t, self.tau)

    @property
    def prices(self) -> Floats:
        return self.z[len(self.dual.sinks) :]

    @cached_property
    def start(self) -> Start:
        return self.dual.start(self.values[0], self.tau)

    @cached_property
    def objective(self) -> float:
        graph, sinks = self.dual.graph, self.dual.sinks
        end, p = graph.ends[1], (self.dual.origin - self.z)[: len(sinks)]
        with np.errstate(over="ignore", invalid="ignore"):
            worth = -end.penalty * np.expm1(-p / end.penalty) if end.kind == "kl" else p
            value = self.start.value + worth @ end.masses[sinks] - self.prices @ graph.sides.bounds
        return float(value) if np.isfinite(value) else -math.inf

    @cached_property
    def noise(self) -> float:
        """About how far rounding moves the objective."""
        own = self.dual.sources
        size = self.start.measure[own] @ np.abs(self.values[0][own]) + abs(self.objective)
        size += np.abs(self.z) @ np.abs(self.wanted) + self.sweeps.t * self.mass
        return 32 * len(self.values) * _EPSILON * float(size)

    @cached_property
    def potentials(self) -> list[Floats]:
        first = self.start.measure.copy()
        first[self.dual.sources] = first[self.dual.sources].clip(min=_LIGHTEST)
        return self.sweeps.forward(self.values, first)

    @cached_property
    def measures(self) -> list[Floats]:
        return [*map(self.sweeps.masses, self.potentials)]

    @cached_property
    def delivered(self) -> Floats:
        loads = policy_loads(self.dual.soft, self.sweeps, self.values, self.measures)[0]
        return np.append(self.measures[-1][self.dual.sinks], loads)

    @cached_property
    def wanted(self) -> Floats:
        return np.append(np.exp(self._log_wanted), self.dual.graph.sides.bounds)

    @cached_property
    def free(self) -> np.ndarray:
        """Which variables may move: not those that are held at their floor.

        Nor may the price of a bound of 0 that is met to rounding. It would rise without end.
        """
        free, count = (
            (self.z > self.dual.floor) | (self.delivered > self.wanted),
            len(self.dual.sinks),
        )
        free[count:] &= (np.abs(self.delivered) + np.abs(self.wanted))[count:] > _UNSEEN * self.mass
        return free

    @cached_property
    def gradient(self) -> Floats:
        return self.delivered - self.wanted

    @property
    def mass(self) -> float:
        return max(float(self.start.measure.sum()), _LIGHTEST)

    @cached_property
    def error(self) -> float:
        """The share of the mass by which the marginal and the side constraints are missed."""
        return float(np.abs(self.gradient[self.free]).sum()) / self.mass

    @cached_property
    def rates(self) -> Floats:
        """For each variable, how fast at most it changes the logarithm of delivered / wanted."""
        first, last = self.dual.graph.ends
        own = {"kl": first.penalty, "at-most": self.tau}.get(first.kind, math.inf)
        rates = np.full(len(self.z), 1 / min(self.sweeps.t, own))
        rates[: len(self.dual.sinks)] += 1 / last.penalty if last.kind == "kl" else 0.0
        return rates

    @cached_property
    def log_ratios(self) -> Floats:
        """log(delivered / wanted) at the sinks, however light they are."""
        return -self.potentials[-1][self.dual.sinks] / self.sweeps.t - self._log_wanted

    def scaling(self) -> Floats:
        """Sinkhorn's step: each terminal value is set so that its sink gets what it wants."""
        step, count = np.zeros(len(self.z)), len(self.dual.sinks)
        step[:count] = self.log_ratios / self.rates[:count]
        return step

    @cached_property
    def curvatures(self) -> Floats:
        """A diagonal stand-in for minus the Hessian. The gradient over it is Sinkhorn's step."""
        delivered, wanted = np.abs(self.delivered), np.abs(self.wanted)
        means, count = np.maximum(delivered, wanted), len(self.dual.sinks)
        means[:count] *= exprel(-np.abs(self.log_ratios))  # the logarithmic mean of the two
        return np.maximum(means, 1e-200 * self.mass) * self.rates

    @cached_property
    def _log_wanted(self) -> Floats:
        end, sinks = self.dual.graph.ends[1], self.dual.sinks
        raised = (self.z - self.dual.origin)[: len(sinks)]
        tilt = np.minimum(raised / end.penalty, 600) if end.kind == "kl" else 0.0
        return np.log(end.masses[sinks]) + tilt

    def improves_on(self, other: "Point") -> bool:
        """Whether D is higher here; or, where rounding hides that, the error lower."""
        if abs(self.objective - other.objective) <= other.noise:
            return self.error < other.error
        return self.objective > other.objective
