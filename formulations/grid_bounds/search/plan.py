"""A nearly optimal plan between the sites of the two marginals, from coarse to fine.

A few clusters are joined pair by pair, from several guesses. Then the clusters are halved again
and again. Each time the parts of the pairs that carry mass are joined, and so are neighbouring
pairs that the costates show may be cheaper.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.graph.stage import Arcs
from formulations.grid_bounds.ends import Sites
from formulations.grid_bounds.search.clusters import Clusters, nearest
from formulations.grid_bounds.search.matching import Matching, match
from formulations.grid_bounds.search.model import Model
from formulations.grid_bounds.search.seeds import lines, shaken
from formulations.grid_bounds.search.steering import Paths, joined, steer

_FIRST_PAIRS, _SHAKES, _FIRST_ITERATIONS = 64, 3, 40
#: Up to so many clusters, the paths of the grid are tried again, and neighbours' paths too.
_CURIOUS = 128
_ROUNDS, _LAST_ROUNDS, _MENDING_ROUNDS = 1, 3, {1: 20, 2: 1}


@dataclass(frozen=True, eq=False)
class Plan:
    """Pairs of a source and a sink, each with a trajectory, and the best matching along them."""

    model: Model
    sources: Clusters
    sinks: Clusters
    tails: Indices
    heads: Indices
    paths: Paths
    matching: Matching
    should_stop: Callable[[], bool]

    @property
    def used(self) -> Indices:
        return np.flatnonzero(self.matching.masses)

    def terminal_slopes(self) -> Floats:
        """For each sink, the mean last costate of the feasible paths that serve it; or 0."""
        rows, count = self.used[self.paths.feasible[self.used]], len(self.sinks.mass)
        heads, masses = self.heads[rows], self.matching.masses[rows]
        sums = [np.bincount(heads, masses * p, count) for p in self.paths.costates[rows, -1].T]
        return np.column_stack(sums) / np.bincount(heads, masses, count).clip(1e-300)[:, None]

    def offered(self, tails: Indices, heads: Indices, guess: Paths, iterations: int = 12) -> "Plan":
        """The plan with these pairs too, each by the cheapest of its trajectories."""
        starts, goals = self.sources.points[tails], self.sinks.points[heads]
        found = steer(self.model, guess, starts, goals, self.should_stop, iterations)
        tails, heads = np.append(self.tails, tails), np.append(self.heads, heads)
        paths, keys = joined([self.paths, found]), tails * len(self.sinks.mass) + heads
        order = np.lexsort((paths.costs, keys))
        kept = order[np.diff(keys[order], prepend=-1) != 0]
        return replace(self, tails=tails[kept], heads=heads[kept], paths=paths.take(kept)).matched()

    def matched(self, costs: Floats | None = None) -> "Plan":
        """The plan with the best matching at these costs; by default, those of the paths."""
        arcs = Arcs(self.tails, self.heads, self.paths.costs if costs is None else costs)
        ends, guess = (self.sources.mass, self.sinks.mass), self.matching.terminal
        matching = match(arcs, *ends, guess, self.model.cost_scale, self.should_stop)
        return replace(self, matching=matching)

    def widened(self, retry: bool = False, least_gain: float = 1e-12) -> "Plan":
        """With the promising neighbours of the pairs in use; with `retry`, known ones too."""
        if self.should_stop() or not len(self.used):
            return self
        model, used, count = self.model, self.used, 3 ** len(self.model.state_scale)
        sources, sinks = self.sources.points, self.sinks.points
        others = nearest(model, sources, sources, count)[self.tails[used]]
        more = nearest(model, sinks, sinks, count)[self.heads[used]]
        tails = np.hstack([others, np.broadcast_to(self.tails[used, None], more.shape)])
        heads = np.hstack([np.broadcast_to(self.heads[used, None], others.shape), more])
        tails, heads, parents = tails.ravel(), heads.ravel(), used.repeat(tails.size // len(used))
        tangent = self.paths.costs[parents]
        for sign, stage, points in ((1, 0, sources[tails]), (-1, model.steps, sinks[heads])):
            moves = model.system.difference(points, self.paths.states[parents, stage])
            tangent = tangent + sign * (self.paths.costates[parents, stage] * moves).sum(axis=1)
        keys, known = tails * len(sinks) + heads, self.tails * len(sinks) + self.heads
        places = np.searchsorted(known, keys).clip(0, len(known) - 1)
        fresh = known[places] != keys
        gain = self.matching.initial[tails] - self.matching.terminal[heads] - tangent
        dearer = self.paths.costs[places] - tangent > 0.01 * model.cost_scale
        order = np.lexsort((-gain, keys))
        order = order[np.diff(keys[order], prepend=-1) != 0]
        promising = (gain > least_gain * model.cost_scale) & (fresh | (retry & dearer))
        order = order[promising[order]]
        order = order[np.argsort(-gain[order])[: 2 * len(used)]]
        if not len(order):
            return self
        return self.offered(tails[order], heads[order], self.paths.take(parents[order]))

    def seeded(self, seeds: Paths, iterations: int = _FIRST_ITERATIONS // 2) -> "Plan":
        """With the pairs that the seeds join, each started from one of them."""
        tails = nearest(self.model, self.sources.points, seeds.states[:, 0], 1)[:, 0]
        heads = nearest(self.model, self.sinks.points, seeds.states[:, -1], 1)[:, 0]
        rows = np.unique(tails * len(self.sinks.mass) + heads, return_index=True)[1]
        return self.offered(tails[rows], heads[rows], seeds.take(rows), iterations)

    def of_seeds(self, seeds: Paths) -> "Plan":
        """The plan that has only the seeds, as they are.

        Newton's method ends on the very edge of a jump, where no tube fits on the cheap side.
        """
        ends, terminal = (self.sources, self.sinks), self.matching.terminal
        return _blank(self.model, *ends, terminal, self.should_stop).seeded(seeds, 0)

    def refined(self, sources: Clusters, sinks: Clusters) -> "Plan":
        """The plan between the parts of its clusters."""
        used, parts = self.used, self.sinks.parts(sinks)
        tails = self.sources.parts(sources)[self.tails[used]].repeat(2, axis=1).ravel()
        heads = np.tile(parts[self.heads[used]], 2).ravel()
        rows = np.unique(tails * len(sinks.mass) + heads, return_index=True)[1]
        terminal, offsets = np.zeros(len(sinks.mass)), self.sinks.points[:, None]
        offsets = self.model.system.difference(sinks.points[parts], offsets)
        rises = (offsets * self.terminal_slopes()[:, None]).sum(axis=2)
        terminal[parts] = self.matching.terminal[:, None] + rises
        blank = _blank(self.model, sources, sinks, terminal, self.should_stop)
        return blank.offered(tails[rows], heads[rows], self.paths.take(used[rows // 4]))


def find_plan(
    model: Model,
    ends: tuple[Sites, Sites],
    seeds: Paths | None,
    rough: bool,
    should_stop: Callable[[], bool],
) -> Plan | None:
    """The plan between the sites themselves, in their order; None if it is stopped or finds none.

    On a `rough` problem Newton's method does not get far, so the seeds are offered at every level.
    """

    def halved(both: tuple[Clusters, ...]) -> tuple[Clusters, ...]:
        return tuple(
            c.halved(sites, model.state_scale) for c, sites in zip(both, ends, strict=True)
        )

    def finest(both: tuple[Clusters, ...]) -> bool:
        return all(len(each.mass) == len(each.labels) for each in both)

    both = tuple(map(Clusters.whole, ends))
    while len(both[0].mass) * len(both[1].mass) < _FIRST_PAIRS and not finest(both):
        both = halved(both)
    plan = _first(_blank(model, both[0], both[1], np.zeros(len(both[1].mass)), should_stop), seeds)
    while not finest(both):
        if should_stop() or not len(plan.used):
            return None
        plan = plan.refined(*(both := halved(both)))
        curious = max(len(each.mass) for each in both) <= _CURIOUS
        if seeds is not None and (curious or rough):
            plan = plan.seeded(seeds)
        for _ in range(_LAST_ROUNDS if curious or finest(both) else _ROUNDS):
            plan = plan.widened(retry=curious)
    # Where the plan falls apart, the values of the parts drift apart until a pair joins them.
    for _ in range(_MENDING_ROUNDS[len(model.state_scale)]):
        if plan is (plan := plan.widened(least_gain=1e-6)):
            break
    return _in_order(plan, ends) if len(plan.used) and not should_stop() else None


def rescaled(plan: Plan) -> Plan:
    """The plan with scales that span its own paths. A free end was only guessed at first."""
    states = plan.paths.states[plan.used]
    order = np.argsort(plan.matching.masses[plan.used])
    bulk = states[order[len(order) // 2 :]].reshape(-1, states.shape[-1])
    spans = np.ptp(plan.model.system.difference(bulk, bulk[0]), axis=0)
    scale = np.fmax(plan.model.state_scale, spans)
    return replace(plan, model=replace(plan.model, state_scale=scale))


def _blank(
    model: Model, sources: Clusters, sinks: Clusters, terminal: Floats, stop: Callable[[], bool]
) -> Plan:
    none, paths = np.empty(0, np.int64), lines(model.system, model.steps, *[sinks.points[:0]] * 2)
    matching = Matching(np.empty(0), np.zeros(len(sources.mass)), terminal)
    return Plan(model, sources, sinks, none, none, paths, matching, stop)


def _first(blank: Plan, seeds: Paths | None) -> Plan:
    """All pairs: from lines, from shaken lines, from the seeds, and then from each other."""
    model, rng = blank.model, np.random.default_rng(0)
    tails, heads = np.indices((len(blank.sources.mass), len(blank.sinks.mass))).reshape(2, -1)
    pairs = np.hstack([blank.sources.points[tails], blank.sinks.points[heads]])
    line = lines(model.system, model.steps, *np.hsplit(pairs, 2))
    shakes = _SHAKES * max(1, _FIRST_PAIRS // len(tails) // 4)
    guesses = [line, *(shaken(model, line, rng) for _ in range(shakes))]
    if seeds is not None:
        theirs = np.hstack([seeds.states[:, 0], seeds.states[:, -1]])
        guesses += map(seeds.take, nearest(model, theirs, pairs, 2).T)
    repeated = np.tile(tails, len(guesses)), np.tile(heads, len(guesses))
    plan = blank.offered(*repeated, joined(guesses), _FIRST_ITERATIONS)
    others = np.column_stack(
        [nearest(model, pairs, pairs, 4), np.full(len(tails), plan.paths.costs.argmin())]
    )
    repeated = tails.repeat(others.shape[1]), heads.repeat(others.shape[1])
    return plan.offered(*repeated, plan.paths.take(others.ravel()), _FIRST_ITERATIONS // 2)


def _in_order(plan: Plan, ends: tuple[Sites, Sites]) -> Plan:
    """The same plan between single sites, numbered as the sites are."""
    firsts, lasts = plan.sources.labels, plan.sinks.labels
    tails, heads = np.argsort(firsts)[plan.tails], np.argsort(lasts)[plan.heads]
    order, (masses, initial, terminal) = np.lexsort((heads, tails)), plan.matching
    sources, sinks = (Clusters(each.points, each.mass, np.arange(len(each.mass))) for each in ends)
    return replace(
        plan,
        sources=sources,
        sinks=sinks,
        tails=tails[order],
        heads=heads[order],
        paths=plan.paths.take(order),
        matching=Matching(masses[order], initial[firsts], terminal[lasts]),
    )
