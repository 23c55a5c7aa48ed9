"""Solving pairs from one start or from several, as the problem turns out to need."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from ddot_model.values import Floats
from formulations.trajectory.basins import SAME_BASIN, Basins
from formulations.trajectory.curves import Candidate, Curve
from formulations.trajectory.pricing import Quadratic
from formulations.trajectory.starts import Starts, other_patterns
from formulations.trajectory.workers import Workers

#: A pair, with the trajectories of its solved neighbours.
Request = tuple[Floats, Floats, Sequence[Curve]]
_DETOURS, _SURVEYED = 3, 6
#: The search over patterns of rest takes at most about this many solves, for all pairs together.
_PATTERN_SOLVES = 3_000
#: A guide is sampled on this many pairs. It wins by saving this share of a cost, and stays in use
#: while it wins this share of its pairs.
_GUIDE_SAMPLE, _NOTABLE_SAVING, _USEFUL = 48, 1e-3, 0.2
#: A guide that wins this share of its pairs makes the other starts needless.
_DECISIVE = 0.9


class Guide(Protocol):
    def starts(self, x: Floats, y: Floats) -> Iterator[list[Candidate]]:
        """For each row of x and y, guesses at the best trajectory, from a view of the problem."""


@dataclass(frozen=True)
class PairByPair:
    """The guide made of a method that takes one pair at a time."""

    propose: Callable[[Floats, Floats], Iterable[Candidate]]

    def starts(self, x: Floats, y: Floats) -> Iterator[list[Candidate]]:
        return (list(self.propose(*pair)) for pair in zip(x, y, strict=True))


@dataclass(eq=False)
class Search:
    """The pairs solved so far, and what they have shown.

    Attributes
    ----------
    sizes
        The spread of the sources along each axis, then of the targets.
    rugged
        Whether two starts have led to different local optima. Every pair then gets several.
    guides
        Global methods that propose starts. Each is tried on a sample of pairs, and then on every
        pair for as long as it often beats the other starts.
    """

    workers: Workers
    starts: Starts
    sizes: Floats
    convex: bool
    guides: Sequence[Guide] = ()
    rugged: bool = False
    _consulted: defaultdict[int, set[bytes]] = field(default_factory=lambda: defaultdict(set))
    _wins: Counter[int] = field(default_factory=Counter)
    curves: list[Curve] = field(default_factory=list)
    _ends: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def _basins(self) -> Basins:
        return Basins(self.starts)

    def model(self) -> Quadratic:
        """A quadratic like c; the squared distance until a pair has been solved."""
        if not self.curves:
            return self._distance()
        return Quadratic.fit(self.starts.problem.system, self.curves, self.sizes)

    def _distance(self) -> Quadratic:
        scales = self.starts.scales
        hessian = np.diag(scales.cost / scales.states**2)
        hessian = np.block([[hessian, -hessian], [-hessian, hessian]])
        centre = np.tile(scales.centre, 2)
        return Quadratic(self.starts.problem.system, centre, self.sizes, 0, 0 * centre, hessian, 0)

    def survey(self, x: Floats, y: Floats) -> None:
        """Solve some pairs drawn at random, to learn the curvature of c and its local optima."""
        rng, count = self.starts.rng, 4 * x.shape[1] + 4
        drawn = rng.choice(len(x) * len(y), min(count, len(x) * len(y)), replace=False)
        requests = [(x[each // len(y)], y[each % len(y)], ()) for each in drawn]
        self.explore(requests[:_SURVEYED])
        self.solve(requests[_SURVEYED:])

    def solve(self, requests: Sequence[Request]) -> list[Curve | None]:
        """The best trajectory of each pair, for as many as there is time for."""
        if self._decisive:
            found = self._with_guides(requests, [None] * len(requests), sampling=False)
            if all(each and each.converged for each in found):
                return found
        else:
            found = [None] * len(requests)
        local = self._run([self._usual(*each) for each in requests])
        found = [*map(_cheaper, found, local)]
        missed = (
            []
            if self.convex
            else [i for i, curve in enumerate(found) if not (curve and curve.converged)]
        )
        # A start that leads nowhere says little about the pair.
        again = self._run([[self.starts.random(*requests[i][:2])] for i in missed])
        for i, curve in zip(missed, again, strict=False):
            found[i] = _cheaper(found[i], curve)
        return self._with_guides(requests, found, sampling=False)

    def explore(self, requests: Sequence[Request], roaming: int = 0) -> list[Curve | None]:
        """As `solve`, from every given trajectory, from random detours, and from the guides.

        `roaming` more detours for each pair go anywhere within the bounds.
        """
        if self.convex:
            return self.solve(requests)
        starts = self.starts
        found = self._run(
            [
                [starts.beside(each, x, y) for each in near]
                + [starts.straight(x, y)] * (not near)
                + [starts.random(x, y) for _ in range(_DETOURS)]
                + [starts.roaming(x, y) for _ in range(roaming)]
                for x, y, near in requests
            ]
        )
        return self._with_guides(requests, found, sampling=True)

    def in_rival_basins(self, curves: Sequence[Curve]) -> list[Curve | None]:
        """Each pair solved in the other basins that have come close to winning somewhere."""
        tasks = [list(self._basins.rivals(each)) for each in curves]
        found = iter(self._run([each for each in tasks if each]))
        return [next(found, None) if each else None for each in tasks]

    def refined(self, curves: Sequence[Curve]) -> list[Curve]:
        """Each trajectory, or a cheaper one that the solver finds near it."""
        found = self._run([[Candidate(each.states, each.controls)] for each in curves])
        better = [_cheaper(old, new) or old for old, new in zip(curves, found, strict=False)]
        return [*(each._replace(converged=True) for each in better), *curves[len(better) :]]

    def with_best_patterns(self, curves: Sequence[Curve]) -> list[Curve]:
        """Switch special controls on and off, one stage at a time, for as long as that saves."""
        problem, scales, best = self.starts.problem, self.starts.scales, list(curves)
        active, budget = list(range(len(best))), self.workers.solves + _PATTERN_SOLVES
        while active and self.workers.solves < budget:
            tasks = [list(other_patterns(problem, scales, best[i])) for i in active]
            found, improved = self._run(tasks), []
            for i, curve in zip(active, found, strict=False):
                if curve and curve.cost < best[i].cost and self.differ(best[i], curve):
                    best[i] = curve
                    improved.append(i)
            active = improved
        return best

    @property
    def _decisive(self) -> bool:
        return any(
            wins >= _DECISIVE * len(self._consulted[n]) > 4 for n, wins in self._wins.items()
        )

    def _with_guides(
        self, requests: Sequence[Request], found: list[Curve | None], sampling: bool
    ) -> list[Curve | None]:
        for number, guide in enumerate(self.guides):
            seen = self._consulted[number]
            fresh = [
                i
                for i, (x, y, _) in enumerate(requests[: len(found)])
                if x.tobytes() + y.tobytes() not in seen
            ]
            for batch in np.array_split(fresh, 1 + len(fresh) // _GUIDE_SAMPLE):
                if self._wins[number] <= _USEFUL * len(seen):
                    batch = batch[: max(0, _GUIDE_SAMPLE - len(seen)) * sampling]
                ends = {i: requests[i][:2] for i in batch.tolist()}
                seen.update(x.tobytes() + y.tobytes() for x, y in ends.values())
                proposed = guide.starts(*(np.array([e[k] for e in ends.values()]) for k in (0, 1)))
                starts = {i: next(proposed) for i in ends if not self.workers.stopped}
                tasks = {i: each for i, each in starts.items() if each}
                for i, new in zip(tasks, self._run(list(tasks.values())), strict=False):
                    old, found[i] = found[i], _cheaper(found[i], new)
                    if new and (not old or new.cost < old.cost - _NOTABLE_SAVING * abs(old.cost)):
                        self._wins[number] += old is None or self.differ(old, new)
                        self.rugged |= old is not None and self.differ(old, new)
        return found

    def differ(self, first: Curve, second: Curve) -> bool:
        """Whether two costs are further apart than the solver's tolerance explains."""
        return abs(first.cost - second.cost) > 1e-7 * (abs(first.cost) + self.starts.scales.cost)

    def nearest(self, x: Floats, y: Floats, count: int) -> list[Curve]:
        """The solved trajectories whose ends are nearest to this pair."""
        if not self.curves:
            return []
        if len(self._ends) != len(self.curves):
            self._ends = np.array([each.pair for each in self.curves])
        offsets = self.starts.problem.system.difference(self._ends, np.array([x, y]))
        squares = ((offsets.reshape(len(offsets), -1) / self.sizes) ** 2).sum(axis=1)
        return [self.curves[each] for each in np.argsort(squares)[:count]]

    def _usual(self, x: Floats, y: Floats, near: Sequence[Curve]) -> list[Candidate]:
        if self.convex:
            return [self.starts.straight(x, y)]
        warm = [self.starts.beside(each, x, y) for each in near or self.nearest(x, y, 2)]
        if len(warm) == 2 and self.rugged:
            apart = np.abs(warm[0].states - warm[1].states) / self.starts.scales.states
            return warm if apart.max() > SAME_BASIN else warm[:1]
        return warm[:1] or [self.starts.straight(x, y)]

    def _run(self, tasks: Sequence[Sequence[Candidate]]) -> list[Curve | None]:
        results = self.workers.solve(tasks)
        optima = [[curve for curve in each if curve.converged] for each in results]
        self.rugged |= any(each and self.differ(each[0], each[-1]) for each in optima)
        for each in filter(None, optima):
            self._basins.note(each)
        self.curves += [each[0] for each in results if each]
        return [each[0] if each else None for each in results]


def _cheaper(first: Curve | None, second: Curve | None) -> Curve | None:
    return min(filter(None, (first, second)), key=lambda curve: curve.rank, default=None)
