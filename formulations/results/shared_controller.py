"""The argmin on a stage whose moves are shared among nodes, or lead to reachable states.

    u[k](x) = argmin over the grid's controls of  E[L(x, u, w) + v[k + 1](f(x, u, w))]

At a node that is the stage's own best move. Elsewhere it is found on the true dynamics, with v
interpolated. Where controls times outcomes are many, the best controls of the nodes round x are
tried first, and the others only if none of those is allowed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddot_model.system import System
from ddot_model.values import Floats, Mask
from formulations.core.instance import Instance
from formulations.graph.landing import OUTCOMES_AT_ONCE, admissible
from formulations.graph.layer import Layer
from formulations.graph.layout import control_lattice
from formulations.graph.quadrature import Quadrature
from formulations.graph.shared_stage import with_noise
from formulations.graph.staging import noise_between

_FEW_OUTCOMES = 400


@dataclass(frozen=True, eq=False)
class SharedLaw:
    """The controller of stage k, given the values `after` it."""

    instance: Instance
    k: int
    after: Floats

    def __call__(self, x: Floats) -> Floats:
        layer, (nodes, best) = self.instance.graph.layers[self.k], self._best
        if not len(nodes):
            return self._argmin(x, self._controls[None])[1]
        nearest = layer.nearest(x, nodes)
        u, off = best[np.searchsorted(nodes, nearest)], ~at_nodes(self._system, layer, x, nearest)
        if self._controls.size * len(self._noise.weights) > _FEW_OUTCOMES and off.any():
            near = layer.lattice.shares(x[off])[0] if layer.lattice else nearest[off, None]
            near = np.where(np.isin(near, nodes), near, nearest[off, None])
            scores, u[off] = self._argmin(x[off], best[np.searchsorted(nodes, near)])
            off[off] = np.isinf(scores)
        if off.any():
            scores, found = self._argmin(x[off], self._controls[None])
            u[off] = np.where(np.isinf(scores)[:, None], u[off], found)
        return u

    def mended(self, x: Floats, u: Floats) -> Floats:
        """The controls of nearby nodes, with the argmin in place of those that x does not allow."""
        system, u = self._system, np.array(u)
        if np.isfinite(system.state_bounds).any() or self.instance.continuous.forbidden:
            barred = np.isinf(self._argmin(x, u[:, None], valued=False)[0])
            if barred.any():
                u[barred] = self(x[barred])
        return u

    def _argmin(self, x: Floats, tried: Floats, valued: bool = True) -> tuple[Floats, Floats]:
        """For each state, the least score among its row of `tried` controls, and which has it."""
        tried = np.broadcast_to(tried, (len(x), *tried.shape[1:]))
        rows = max(1, OUTCOMES_AT_ONCE // (tried.shape[1] * len(self._noise.weights)))
        parts = [slice(first, first + rows) for first in range(0, len(x), rows)]
        scores = np.vstack([self._scores(x[part], tried[part], valued) for part in parts])
        chosen = np.arange(len(x)), scores.argmin(axis=1)
        return scores[chosen], tried[chosen]

    def _scores(self, states: Floats, tried: Floats, valued: bool) -> Floats:
        problem, k, weights = self.instance.continuous, self.k, self._noise.weights
        system, layer = problem.disturbed, self.instance.graph.layers[k + 1]
        x, u = np.repeat(states, tried.shape[1], axis=0), tried.reshape(-1, tried.shape[2])
        inputs = with_noise(u, self._noise)
        y = system.step(k, x[:, None], inputs)
        sizes = np.abs(layer.points).max(axis=0)
        allowed = admissible(system, k + 1, y, 1e-9 * sizes) & ~problem.system.forbids(k, x, u)
        scores = np.where(allowed, 0.0, np.inf)
        if valued and allowed.any():
            y, lattice = y[allowed], layer.lattice
            spacing = (np.ptp(layer.points, axis=0) + 1e-3 * sizes + 1e-300) / layer.size
            inside = y
            if lattice is not None:
                spacing, inside = lattice.spacing, np.clip(y, *lattice.box.T)
                # As on the grid, a move must not use the edge of the box as a brake.
                leaves = ~lattice.contains(y) @ weights > 0.5
                inside = np.where(leaves[:, None, None] | system.periodic, y, inside)
            later = extended(system, layer, self.after, inside, spacing)
            scores[allowed] = (system.cost(k, x[allowed, None], inputs[allowed]) + later) @ weights
        return np.where(np.isnan(scores), np.inf, scores).reshape(tried.shape[:2])

    @property
    def _system(self) -> System:
        return self.instance.continuous.system

    @cached_property
    def _best(self) -> tuple[np.ndarray, Floats]:
        """The nodes from which there is a way on, and the best control of each."""
        stage = self.instance.graph.stages[self.k]
        aims = stage.sweep_back(stage.expected(self.after))[1]
        nodes = np.flatnonzero(aims >= 0)
        return nodes, stage.controls(nodes, aims[nodes])

    @cached_property
    def _controls(self) -> Floats:
        return control_lattice(self.instance.continuous, self.instance.grid).points

    @cached_property
    def _noise(self) -> Quadrature:
        layers = self.instance.graph.layers
        return noise_between(self.instance.continuous, layers, len(self._controls))


def at_nodes(system: System, layer: Layer, x: Floats, nodes: np.ndarray) -> Mask:
    """Whether each state is its one of these nodes, up to rounding."""
    distance = np.abs(system.difference(x, layer.points[nodes]))
    return np.asarray((distance <= 1e-9 * np.abs(layer.points).max(axis=0)).all(axis=1))


def extended(system: System, layer: Layer, values: Floats, y: Floats, spacing: Floats) -> Floats:
    """The value function at y, rising steeply with the distance from where it is finite."""
    result = np.full(y.shape[:-1], np.inf)
    if layer.lattice is not None:
        result = layer.lattice.interpolate(values, y)
    useful, astray = np.flatnonzero(np.isfinite(values)), np.isinf(result)
    if astray.any():
        node = layer.nearest(y[astray], useful)
        distance = np.abs(system.difference(y[astray], layer.points[node]) / spacing).max(axis=-1)
        slope = 1e3 * (np.ptp(values[useful]) + np.abs(values[useful]).max() or 1.0)
        result[astray] = values[node] + slope * distance
    return result
