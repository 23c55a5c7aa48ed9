"""A stage whose controls run over a grid, and whose moves are shared among several nodes.

    cost of (x, u)        = sum over outcomes w of  p(w) L(x, u, w)
    chance of the node y  = sum over outcomes w of  p(w) (the share of y in f(x, u, w))

It serves with noise, with an entropy, and on layers that hold every reachable state.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ddot_model.problem import Problem
from ddot_model.system import System
from ddot_model.values import Floats, Indices
from formulations.graph.kernels.outcomes import (
    best_moves,
    distinct_rows,
    least_into,
    lowered_means,
    means,
    rows_of,
    scatter,
)
from formulations.graph.landing import OUTCOMES_AT_ONCE, landings
from formulations.graph.lattice import Lattice
from formulations.graph.layer import Layer
from formulations.graph.pair_stage import undefined
from formulations.graph.quadrature import Quadrature
from formulations.graph.stage import Arcs, ListedStage


@dataclass(frozen=True, eq=False)
class SharedStage(ListedStage):
    """The n-th move has the aim n. `volumes` has the volume of controls that each stands for."""

    escapes: Floats | None = None
    volumes: Floats | None = None

    def expected(self, after: Floats, aims: Indices | None = None) -> Floats:
        if aims is None:
            return super().expected(after)
        return means(*self._rows, self._checked(aims), np.array(after, np.float64))

    def sweep_means(self, after: Floats, rounding: float) -> tuple[Floats, Indices]:
        distinct, rows = self._distinct
        errors = float(rounding * self.random)
        later = lowered_means(*rows_of(distinct), np.array(after, np.float64), errors)
        return best_moves(self._firsts, self.listed.costs, rows, later)

    def arrivals(self, aims: Indices, masses: Floats) -> Floats:
        return scatter(*self._rows, self._checked(aims), np.array(masses, np.float64), self._width)

    def least_into(self, aimed: Floats) -> Floats:
        return least_into(*self._rows[:2], np.asarray(aimed, np.float64), self._width)

    @cached_property
    def _rows(self) -> tuple[Indices, Indices, Floats]:
        assert self.outcomes is not None
        return rows_of(self.outcomes)

    @cached_property
    def _distinct(self) -> tuple[sparse.csr_array, np.ndarray]:
        assert self.outcomes is not None
        return distinct_rows(self.outcomes)

    @cached_property
    def _firsts(self) -> np.ndarray:
        return np.searchsorted(self.listed.tails, np.arange(self.shape[0] + 1)).view(np.uint64)

    @property
    def _width(self) -> int:
        assert self.outcomes is not None
        return int(self.outcomes.shape[1])

    def _checked(self, aims: Indices) -> Indices:
        """The kernels test no bounds, and these may come from a saved file."""
        return self.listed.heads[aims]

    def _index(self, tails: Indices, heads: Indices) -> Indices:
        if not self.size:
            return np.full(np.broadcast_shapes(np.shape(tails), np.shape(heads)), -1)
        return np.where(self.listed.tails[heads] == tails, heads, -1)


class Tried(NamedTuple):
    """Some moves: their tails, the numbers of their controls, and their ends by outcomes."""

    tails: Indices
    which: Indices
    ends: Floats


def shared_stage(
    problem: Problem, k: int, before: Layer, after: Layer, controls: Lattice, noise: Quadrature
) -> SharedStage:
    """Apply each of the `controls` at each node, and keep all the moves that are allowed."""
    system, parts, outcomes = problem.disturbed, [], []
    for tails, which, y in tried_moves(problem, k, before.points, controls.points, noise):
        allowed, chances, escapes = landings(system, k + 1, y, noise.weights, after)
        tails, which = tails[allowed], which[allowed]
        costs = mean_costs(system, k, before.points[tails], controls.points[which], noise)
        kept = costs < np.inf
        if after.lattice is not None and escapes.any():
            # The edge of the box would stop a move for free. So a move has to stay in the box,
            # mostly, unless its node has none that does and the noise may bring mass there.
            stays = kept & (escapes <= 0.5)
            kept = stays | (kept & ~np.isin(tails, tails[stays]) & bool(problem.noise))
        parts.append([each[kept] for each in (tails, which, costs, escapes)])
        outcomes.append(chances if kept.all() else chances[np.flatnonzero(kept)])
    tails, which, costs, escapes = map(np.concatenate, zip(*parts, strict=True))
    return SharedStage(
        (before.size, len(tails)),
        Arcs(tails, np.arange(len(tails)), costs),
        controls.points[which],
        outcomes=sparse.csr_array(sparse.vstack(outcomes, format="csr")),
        escapes=escapes if escapes.any() else None,
        volumes=control_volumes(controls)[which],
    )


def tried_moves(
    problem: Problem, k: int, points: Floats, controls: Floats, noise: Quadrature
) -> Iterator[Tried]:
    """Each control that is not forbidden at each of the points, some points at a time."""
    system = problem.disturbed
    rows = max(1, OUTCOMES_AT_ONCE // (len(controls) * len(noise.weights)))
    for first in range(0, len(points), rows):
        shape = min(rows, len(points) - first), len(controls)
        tails, which = np.indices(shape).reshape(2, -1) + np.array([[first], [0]])
        allowed = ~problem.system.forbids(k, points[tails], controls[which])
        tails, which = tails[allowed], which[allowed]
        x, inputs = points[tails, None], with_noise(controls[which], noise)
        y = system.step(k, x, inputs)
        if np.isnan(y).any():
            row, outcome, axis = np.argwhere(np.isnan(y))[0]
            where = system.describe(x[row, 0], inputs[row, outcome])
            raise undefined(f"dynamics.{system.x[axis]}", where, k)
        yield Tried(tails, which, y)


def mean_costs(system: System, k: int, x: Floats, u: Floats, noise: Quadrature) -> Floats:
    """The mean cost of each row of x and u; inf where a pole bars the move."""
    if not system.L.has(*system.u[u.shape[1] :]):
        noise = Quadrature(noise.points[:1], np.ones(1))
    inputs = with_noise(u, noise)
    costs = system.cost(k, x[:, None], inputs)
    barred = (costs == np.inf).any(axis=1) & system.cost_has_pole
    if (bad := ~np.isfinite(costs) & ~barred[:, None]).any():
        row, outcome = np.argwhere(bad)[0]
        raise undefined("cost", system.describe(x[row], inputs[row, outcome]), k)
    return np.where(barred, np.inf, np.where(barred[:, None], 0.0, costs) @ noise.weights)


def control_volumes(controls: Lattice) -> Floats:
    """The volume of each control's cell. Along an axis of listed values, each counts 1."""
    sides = zip(controls.edges(), controls.spacing, strict=True)
    widths = [np.diff(edges) if spacing else np.ones(len(edges) - 1) for edges, spacing in sides]
    return np.ravel(reduce(np.multiply.outer, widths))


def with_noise(u: Floats, noise: Quadrature) -> Floats:
    """Moves by outcomes by the controls and then the noise."""
    inputs = np.empty((len(u), len(noise.weights), u.shape[1] + noise.points.shape[1]))
    inputs[..., : u.shape[1]], inputs[..., u.shape[1] :] = u[:, None], noise.points
    return inputs
