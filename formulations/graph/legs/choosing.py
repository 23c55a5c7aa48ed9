"""How many steps make a leg, and which shots find its controls.

Both are settled by trial. Controls are drawn at random and applied to the dynamics, which gives
moves that are known to exist. The shots that are kept are the fewest and shortest that find those
moves again, at no higher cost.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, combinations, islice, product

import numpy as np

from ddot_model.features import between_points
from ddot_model.problem import Problem
from ddot_model.symbolic.integrated import operation_count
from ddot_model.symbolic.rounded import Rounded
from ddot_model.values import Floats
from formulations.graph.legs.shooting import WIDE, Leg, Shot
from formulations.landscape.scales import Scales, states_on_the_way

_TRIALS = 240
#: The number of steps, and whether their slopes are fresh, in the order of their cost.
_EFFORTS = ((1, False), (2, False), (3, False), (4, True), (6, True), (9, True), (13, True))
_MOST_SHOTS, _MOST_STARTS, _MOST_PINNINGS = 8, 12, 24
#: A shot must find this share of the trial moves that no other found, and all together the second.
_WORTH_A_SHOT, _ENOUGH = 0.01, 0.6
#: A move counts as found if it is dearer than the best known by this share of the costs' spread.
_AS_CHEAP = 2e-3
#: The cheapest control is sought up to this many spans from rest.
_FAR = 8
#: Operations in one Newton step of one move, beyond which legs would take too long.
_MOST_OPERATIONS = 20_000


def find_legs(problem: Problem, lengths: Sequence[int] | None = None) -> tuple[Leg, ...] | None:
    """Legs that fill the horizon, with these `lengths` or the shortest that reach every way.

    Between points a single leg need not reach every way, since it has no nodes to meet.
    """
    states = states_on_the_way(problem, _TRIALS)
    ranges = Scales.of(problem, states).usual_controls(problem)
    for own in [lengths] if lengths else _partitions(problem):
        legs: dict[int, Leg] = {}
        for steps in dict.fromkeys(own):
            starts = [k for k, n in zip(accumulate([0, *own]), own, strict=False) if n == steps]
            with np.errstate(all="ignore"):
                trials = _Trials.of(problem, steps, starts, states, ranges)
                enough = (len(own) == 1 and between_points(problem)) or trials.reach_every_way()
                if not (enough and (shots := trials.shots())):
                    break
            legs[steps] = replace(trials.leg, shots=shots)
        else:
            return tuple(legs[steps] for steps in own)
    return None


def _partitions(problem: Problem) -> list[tuple[int, ...]]:
    """The affordable ways to cut the horizon into nearly equal legs, the shortest legs first."""
    system, steps = problem.system, problem.steps
    states, controls = len(system.x), len(system.u)
    counts = [steps // least for least in range(-(-states // controls), min(states, steps) + 1)]
    if between_points(problem) and steps <= 2 * states:
        counts.append(1)
    found = [tuple(map(len, np.array_split(range(steps), n))) for n in dict.fromkeys(counts)]
    operations = operation_count((*system.f, system.L)) * controls
    return [each for each in found if operations * max(each) ** 2 <= _MOST_OPERATIONS]


@dataclass(frozen=True, eq=False)
class _Trials:
    """Moves from x by the controls u, at the stages k. `costs` is inf where one is not allowed."""

    leg: Leg
    ranges: Floats
    k: Floats
    x: Floats
    u: Floats
    y: Floats
    costs: Floats

    @classmethod
    def of(
        cls, problem: Problem, steps: int, starts: list[int], x: Floats, usual: Floats
    ) -> "_Trials":
        rng, ranges = np.random.default_rng(0), np.tile(usual, (steps, 1))
        leg = Leg(problem.system, steps, tuple(np.diff(ranges).ravel().clip(1e-300).tolist()))
        k, rest = np.resize(np.array(starts, np.float64), len(x)), np.clip(0.0, *ranges.T)
        u = rng.uniform(ranges[:, 0], ranges[:, 1], (len(x), len(ranges)))
        u = np.where(rng.random(u.shape) < 0.15, rest, u)
        y = np.column_stack(np.broadcast_arrays(*leg.run(k, [*x.T], [*u.T])[0], k)[:-1])
        y = problem.system.wrap(y)
        sizes = np.abs(np.vstack([x, np.nan_to_num(y)])).max(axis=0)
        move = leg.judged(
            k, [*x.T], [*y.T], [Rounded(each, 0.0) for each in u.T], sizes, 1e-9 * sizes
        )
        return cls(leg, ranges, k, x, u, y, _cost_if_allowed(move.allowed, move.cost))

    def reach_every_way(self) -> bool:
        """Whether, in most trials, the controls can shift the end of the move in any direction."""
        slopes = self.leg.slopes(self.k, self.x, self.u)
        slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
        sizes = np.abs(np.nan_to_num(np.vstack([self.x, self.y]), posinf=0, neginf=0)).max(axis=0)
        lengths = np.linalg.norm(slopes, axis=2, keepdims=True)
        # The units of the states must not matter, but a slope that is only rounding is none.
        slopes = slopes / np.where(lengths > 1e-7 * sizes[:, None], lengths, np.inf)
        full = np.linalg.svd(slopes, compute_uv=False)[:, -1] > 1e-4
        return bool(full.sum() > len(self.x) / 3)

    def shots(self) -> tuple[Shot, ...]:
        """The shots to keep; none if too many of the moves cannot be found."""
        known = np.isfinite(self.costs)
        if not known.any():
            return ()
        everything = tuple(range(len(self.ranges)))
        plain = Shot(self._starts()[0], everything, 1, False)
        if len(everything) <= self.x.shape[1]:  # triangular systems end here
            for shot in islice(self._efforts(plain), 3):
                if np.isfinite(self._costs(shot)[known]).all():
                    return (shot,)

        offers = [Shot(start, everything, 1, False) for start in self._starts()]
        offers += islice(self._pinnings(plain), _MOST_PINNINGS)
        utmost = [offer._replace(turns=_EFFORTS[-1][0], fresh=True) for offer in offers]
        table = np.array([self._costs(shot) for shot in utmost])
        if np.isfinite(table).any(axis=0)[known].mean() < _ENOUGH:
            return ()
        best = table.min(axis=0)
        low, high = np.quantile(best[np.isfinite(best)], [0.1, 0.9])
        goal = np.where(
            np.isfinite(best), best + _AS_CHEAP * (high - low) + 1e-9 * abs(best), -np.inf
        )
        kept, wanted = list[Shot](), np.isfinite(best)
        while len(kept) < _MOST_SHOTS:
            gains = ((table <= goal) & wanted).sum(axis=1)
            if gains.max() <= _WORTH_A_SHOT * np.isfinite(best).sum():
                break
            for shot in self._efforts(offers[gains.argmax()]):
                if (found := (self._costs(shot) <= goal) & wanted).sum() >= 0.99 * gains.max():
                    break
            kept, wanted = [*kept, shot], wanted & ~found
        return tuple(kept)

    def _costs(self, shot: Shot) -> Floats:
        move = self.leg.fired(shot, self.k, [*self.x.T], [*self.y.T])
        return np.broadcast_to(_cost_if_allowed(move.allowed, move.cost), len(self.x))

    def _efforts(self, shot: Shot) -> Iterator[Shot]:
        # A second step takes off the rounding that would put a control beside a jump.
        efforts = _EFFORTS[1:] if self.leg.system.has_edges else _EFFORTS
        return (shot._replace(turns=turns, fresh=fresh) for turns, fresh in efforts)

    def _starts(self) -> list[tuple[float, ...]]:
        """Controls at rest, the cheapest, and others spread over their ranges.

        They leave room for the differences.
        """
        from scipy.stats import qmc

        low, high = (self.ranges + 1.01 * WIDE * np.outer(self.leg.spans, [1, -1])).T
        shares = qmc.Halton(len(low), seed=0).random(_MOST_STARTS - 2)
        bounds = np.resize(self.leg.system.control_bounds, self.ranges.shape)
        cheapest = np.resize(self._cheapest(), len(low))
        cheapest = np.clip(cheapest, *(bounds + np.column_stack([low, high]) - self.ranges).T)
        starts = np.vstack([np.clip(0.0, low, high), cheapest, low + shares * (high - low)])
        return [tuple(row) for row in starts]

    def _cheapest(self) -> Floats:
        """The controls of one step that cost least, each sought far beyond its range."""
        system, shares = self.leg.system, np.linspace(-_FAR, _FAR, 513)
        best = np.clip(0.0, *system.control_bounds.T)
        for axis, span in enumerate(self.leg.spans[: len(best)]):
            tried = np.tile(best, (len(shares), 1))
            tried[:, axis] += span * shares[np.argsort(np.abs(shares))]
            tried = np.clip(tried, *system.control_bounds.T)
            costs = system.cost(0, self.x[0], tried)
            best = tried[np.where(np.isfinite(costs), costs, np.inf).argmin()]
        return best

    def _pinnings(self, shot: Shot) -> Iterator[Shot]:
        """Spare controls held at rest or at a bound, where the best ones often lie."""
        bounds = np.resize(self.leg.system.control_bounds, self.ranges.shape)
        places = [
            [each for each in dict.fromkeys((min(max(0.0, a), b), a, b)) if np.isfinite(each)]
            for a, b in zip(bounds[:, 0], bounds[:, 1], strict=True)
        ]
        for count in range(1, len(shot.free) - self.x.shape[1] + 1):
            for pinned in combinations(shot.free, count):
                free = tuple(index for index in shot.free if index not in pinned)
                for values in product(*(places[index] for index in pinned)):
                    start = dict(enumerate(shot.start)) | dict(zip(pinned, values, strict=True))
                    yield shot._replace(start=tuple(start.values()), free=free)


def _cost_if_allowed(allowed: np.ndarray, cost: Floats) -> Floats:
    return np.where(allowed & np.isfinite(cost), cost, np.inf)
