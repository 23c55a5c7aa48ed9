"""The Kantorovich LP between two sets of points, solving only the pairs that it asks for.

The LP is solved with true costs where they are known and optimistic forecasts elsewhere. The
unsolved pairs that it uses are then solved, and so on until it uses none. If no forecast was too
high, that plan is optimal among all pairs.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ddot_model.marginals.simple import Points
from ddot_model.values import Floats
from formulations.core.run import Run
from formulations.trajectory.curves import Curve
from formulations.trajectory.matching import ROUNDING, Matching
from formulations.trajectory.plan import Plan
from formulations.trajectory.pricing import Forecast, Pair, forecast, tangent_plane
from formulations.trajectory.search import Search

#: Up to these many pairs, all are solved; and for a convex c, tangent planes rule out the rest.
FEW_PAIRS, _PLANE_PAIRS = 36, 10_000
_RECHECKED, _MOST_RECHECKS = 16, 3
#: With few pairs, fresh starts go on until this many rounds in a row have found nothing better:
#: where all starts have agreed so far, and where they have not.
_QUIET_ROUNDS, _QUIET_ROUNDS_IF_RUGGED = 2, 5
#: In each such round, the pairs share this many starts from all over the state bounds.
_ROAMING = 8
#: Give up once this many pairs for each point have had no trajectory, and there is no plan yet.
_FAILURES = 12
#: An estimate stops at this many pairs for each point; what is left goes into its error.
_BUDGET = 10


@dataclass(eq=False)
class Planner:
    """Finds a plan from `sources` to `targets`, and stops when it can save only `enough`."""

    search: Search
    sources: Points
    targets: Points
    run: Run
    enough: float = 0.0
    _tried: dict[Pair, Curve | None] = field(default_factory=dict)
    _forecast_errors: list[float] = field(default_factory=list)
    _rounds: int = 0

    @cached_property
    def _matching(self) -> Matching:
        return Matching.of(self.search.starts.problem, self.sources, self.targets)

    def plan(self) -> Plan:
        size = len(self.sources.points) * len(self.targets.points)
        gap, gain, planes = self._price(), 0.0, self.search.convex and size <= _PLANE_PAIRS
        if planes and not self.enough:
            gap = self._price(by_planes=True)
        exhaustive = size <= FEW_PAIRS and not self.enough
        if exhaustive and not self.search.convex:
            gain = self._search_all()
        for _ in range(0 if self.search.convex or exhaustive else _MOST_RECHECKS):
            if (gain := self._recheck()) <= self.enough:
                break
            gap = self._price()
        pairs, masses, unrouted = self._known_plan()
        pairs, masses = self._matching.with_light_atoms(pairs, masses, self._joins)
        return Plan(
            pairs,
            [curve for pair in pairs if (curve := self._tried[pair])],
            masses,
            unrouted,
            doubt=gap + gain,
            complete=len(self._tried) == size or (planes and not self.enough and gap == 0),
            rounds=self._rounds,
            tried=len(self._tried),
            failed=sum(each is None for each in self._tried.values()),
            charge=self._matching.charge(pairs, masses),
        )

    def _price(self, by_planes: bool = False) -> float:
        """Solve the pairs that the LP asks for. Returns what the others might still save."""
        x, y = self.sources.points, self.targets.points
        if len(x) * len(y) <= FEW_PAIRS:
            self._solve(
                [pair for pair in np.ndindex(len(x), len(y)) if pair not in self._tried], None
            )
            return 0.0
        planes, drawn = np.full((len(x), len(y)), -np.inf), 0
        while True:
            costs, guess = self._optimistic_costs()
            barred = guess.unlikely.astype(np.float64)
            if by_planes and (curves := list(filter(None, self._tried.values()))):
                for each in curves[drawn:]:
                    np.maximum(planes, tangent_plane(each, x, y), out=planes)
                costs, barred, drawn = planes.copy(), np.zeros(costs.shape), len(curves)
            for pair, curve in self._tried.items():
                costs[pair], barred[pair] = (curve.cost, 0) if curve else (0, 2 * sum(costs.shape))
            pairs, masses = self._matching.cheapest(costs, barred, self.run)
            wanted = [pair for pair in pairs if pair not in self._tried]
            known, weights, unrouted = self._known_plan()
            if not wanted:
                return 0.0
            now, hoped = (
                float(own @ [costs[each] for each in used]) + self._matching.charge(used, own)
                for used, own in ((known, weights), (pairs, masses))
            )
            gap = max(0.0, now - hoped)
            if unrouted > ROUNDING:
                failed = sum(each is None for each in self._tried.values())
                if failed > max(_FAILURES * max(costs.shape), 0 if self.enough else 2_500):
                    return np.inf
            elif self.enough and (
                gap <= self.enough or len(self._tried) > _BUDGET * max(costs.shape)
            ):
                return gap
            if self._halted():
                return gap or np.finfo(float).tiny
            self._solve(wanted, guess)

    def _halted(self) -> bool:
        return self.run.should_stop() or self._rounds >= (self.run.max_iterations or np.inf)

    def _optimistic_costs(self) -> tuple[Floats, Forecast]:
        """For every pair, a cost that the true one is unlikely to be below."""
        x, y = self.sources.points, self.targets.points
        model = self.search.model()
        guess = forecast(model, x, y, self._tried)
        seen = len(self._forecast_errors) >= 10
        margin = (
            np.quantile(self._forecast_errors, 0.7 if self.enough else 0.9)
            if seen
            else model.misfit
        )
        margin *= 1 if self.enough else 2
        return guess.costs - margin * guess.distances, guess

    def _solve(self, pairs: list[Pair], guess: Forecast | None) -> None:
        requests = []
        for i, j in pairs:
            column, row = (-1, -1) if guess is None else guess.neighbours[:, i, j]
            near = [curve for each in ((i, column), (row, j)) if (curve := self._tried.get(each))]
            requests.append((self.sources.points[i], self.targets.points[j], near))
        for pair, curve in zip(pairs, self.search.solve(requests), strict=False):
            self._tried[pair] = curve
            if curve and guess is not None and guess.distances[pair] > 0:
                self._forecast_errors.append(
                    abs(guess.costs[pair] - curve.cost) / guess.distances[pair]
                )
        self._rounds += bool(pairs)
        self.run.progress(f"round {self._rounds}: {len(self._tried):,} pairs solved")

    def _joins(self, pair: Pair) -> bool:
        if not self._tried.get(pair):
            self._solve([pair], None)
        return self._tried.get(pair) is not None

    def _search_all(self) -> float:
        """Try fresh starts on every pair until they stop helping. Returns what more might save."""
        pairs, quiet, saving = list(self._tried), 0, 0.0
        for _ in range(3 * _QUIET_ROUNDS_IF_RUGGED):
            if self._halted() or quiet >= (
                _QUIET_ROUNDS_IF_RUGGED if self.search.rugged else _QUIET_ROUNDS
            ):
                break
            before, lacking = self._known_cost()
            self._explore(pairs, _ROAMING // max(1, len(pairs)))
            after, left = self._known_cost()
            # Pairs far from being used stop getting starts, unless the plan is not yet whole.
            used = set(self._known_plan()[0])
            if left <= ROUNDING and quiet >= 1:
                pairs = [pair for pair in pairs if pair in used]
            quiet += 1
            if left < lacking or after < before:
                pairs, quiet, saving = list(self._tried), 0, abs(before - after) * (left == lacking)
        return saving / (1 + quiet) ** 2

    def _known_cost(self) -> tuple[float, float]:
        pairs, masses, unrouted = self._known_plan()
        cost = float(masses @ [curve.cost for p in pairs if (curve := self._tried[p])])
        return cost + self._matching.charge(pairs, masses), unrouted

    def _explore(self, pairs: list[Pair], roaming: int = 0) -> Floats:
        """Try fresh starts on these pairs, and return what that saves on each."""
        ends = [(self.sources.points[i], self.targets.points[j]) for i, j in pairs]
        others = 3 if self.search.rugged else 0
        requests = [(x, y, self.search.nearest(x, y, others)[1:]) for x, y in ends]
        return self._kept(pairs, self.search.explore(requests, roaming))

    def _kept(self, pairs: list[Pair], found: list[Curve | None]) -> Floats:
        """Keep the trajectories that are better than their pairs had, and return the savings."""
        savings = np.zeros(len(pairs))
        for index, (pair, curve) in enumerate(zip(pairs, found, strict=False)):
            old = self._tried[pair]
            if curve and not old:
                self._tried[pair] = curve
            elif curve and old and curve.cost < old.cost and self.search.differ(old, curve):
                self._tried[pair], self.search.rugged = curve, True
                savings[index] = old.cost - curve.cost
        return savings

    def _recheck(self) -> float:
        """Try other starts on the pairs in use, and return the saving.

        Fresh starts go to a sample, and to all if that helps. Then all get the rival basins.
        """
        pairs, masses, _ = self._known_plan()
        sample, others = np.split(self.search.starts.rng.permutation(len(pairs)), [_RECHECKED])
        if self._halted() or not pairs:
            return 0.0
        saving = float(masses[sample] @ self._explore([pairs[i] for i in sample]))
        if (likely := saving / masses[sample].sum()) > self.enough:
            likely = saving + float(masses[others] @ self._explore([pairs[i] for i in others]))
        curves = [curve for pair in pairs if (curve := self._tried[pair])]
        return likely + float(masses @ self._kept(pairs, self.search.in_rival_basins(curves)))

    def _known_plan(self) -> tuple[list[Pair], Floats, float]:
        """The best plan on the solved pairs, and the mass that they cannot carry."""
        shape = len(self.sources.points), len(self.targets.points)
        costs, barred = np.zeros(shape), np.ones(shape)
        for pair, curve in self._tried.items():
            if curve:
                costs[pair], barred[pair] = curve.cost, 0
        barred[:, np.isinf(self._matching.arrival)] = 1
        pairs, masses = self._matching.cheapest(costs, barred, self.run)
        real = np.array([not barred[pair] for pair in pairs], dtype=bool)
        return (
            [pair for pair in pairs if not barred[pair]],
            masses[real],
            float(masses[~real].sum()),
        )
