"""An optimiser that is a finite set of weighted trajectories."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import numpy as np

from ddot_model.marginals.base import Marginal
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.simple import Mixture, Points
from ddot_model.values import Floats, read_only
from formulations.core.instance import Instance
from formulations.core.trajectories import Trajectories
from formulations.core.transport import Arrays, Controller, Policy, Transport
from formulations.results.curve_controller import CurveLaw, periodic_copies

_PARTS = tuple(each.name for each in fields(Trajectories))


@dataclass(frozen=True, eq=False)
class TrajectoryTransport(Transport):
    """A measure on curves, with the measures at each stage and the coupling that it induces.

    `limit_prices` has the multiplier of each of the problem's limits, if it has any.
    """

    instance: Instance
    curves: Trajectories
    limit_prices: Floats | None = field(default=None, kw_only=True)

    def to_arrays(self) -> Arrays:
        prices = {} if self.limit_prices is None else {"limit_prices": self.limit_prices}
        return {name: getattr(self.curves, name) for name in _PARTS} | prices

    @classmethod
    def from_arrays(cls, instance: Instance, arrays: Arrays) -> "TrajectoryTransport":
        curves = Trajectories(*(arrays[name] for name in _PARTS))
        return cls(instance, curves, limit_prices=arrays.get("limit_prices"))

    def prices(self) -> Mapping[str, float] | None:
        if self.limit_prices is None:
            return None
        names = (each.name for each in self.instance.continuous.limits)
        return dict(zip(names, self.limit_prices.tolist(), strict=True))

    def trajectories(self) -> Trajectories:
        return Trajectories(*(read_only(getattr(self.curves, name)) for name in _PARTS))

    def measures(self) -> tuple[Points, ...]:
        return tuple(self._law_of(layer) for layer in self.curves.states.swapaxes(0, 1))

    def coupling(self) -> Points:
        return self._law_of(np.hstack([self.curves.states[:, 0], self.curves.states[:, -1]]))

    def controller(self) -> Controller | None:
        problem = self.instance.continuous
        law = CurveLaw(problem.system, self.curves, not self.needs_policy(), problem.target is None)
        return lambda k, x: self._listed(law(k, x))

    def needs_policy(self) -> bool:
        problem = self.instance.continuous
        if (atoms := _atoms(problem.initial)) is None:
            return False
        partly = not problem.matches[0].exact
        return partly or len(np.unique(atoms, axis=0)) <= len(self.curves.weights)

    def policy(self) -> Policy | None:
        """Follow a curve through x, drawn by weight.

        Samples of a density lie on none of the curves, and follow the controller.
        """
        problem, curves = self.instance.continuous, self.curves
        if not self.needs_policy():
            law = self.controller()
            return None if law is None else lambda k, x, rng: law(k, x)
        from scipy.spatial import KDTree

        follow = CurveLaw(problem.system, curves, fitted=False, free=problem.target is None).follow

        def draw(k: int, x: Floats, rng: np.random.Generator) -> Floats:
            places, group = np.unique(curves.states[:, k], axis=0, return_inverse=True)
            order = np.argsort(group.ravel(), kind="stable")
            last = np.cumsum(np.bincount(group.ravel())) - 1
            levels = np.cumsum(curves.weights[order])
            turns = periodic_copies(problem.system, places)
            nearest = KDTree(turns).query(problem.system.wrap(x))[1] % len(places)
            top, bottom = levels[last][nearest], np.append(0.0, levels[last])[nearest]
            chosen = np.searchsorted(levels, top - rng.random(len(x)) * (top - bottom))
            return self._listed(follow(k, x, order[np.minimum(chosen, last[nearest])]))

        return draw

    def _listed(self, u: Floats) -> Floats:
        """The controls, with each that takes only listed values at the nearest of those."""
        problem = self.instance.continuous
        for axis, name in enumerate(problem.controls):
            if values := problem.control_values.get(name):
                u[:, axis] = np.take(values, np.abs(u[:, [axis]] - values).argmin(axis=1))
        return u

    def _law_of(self, rows: Floats) -> Points:
        places, group = np.unique(rows, axis=0, return_inverse=True)
        return Points(places, np.bincount(group.ravel(), self.curves.weights))


def _atoms(marginal: Marginal) -> Floats | None:
    """The points that carry all its mass, if there are such."""
    if isinstance(marginal, Points):
        return marginal.points[marginal.weights > 0]
    if isinstance(marginal, Gaussian) and not marginal.covariance.any():
        return marginal.mean[None]
    if isinstance(marginal, Mixture):
        parts = [each for part in marginal.components if (each := _atoms(part)) is not None]
        return np.concatenate(parts) if len(parts) == len(marginal.components) else None
    return None
