"""What the points that stand for a density cannot show: its tails, and any light mode.

The points keep the mean and the covariance, which is all that a quadratic cost sees. So the mass
that lies furthest from every point is sampled, in shells that double in mass, and each sample's
true cost is set against the quadratic's.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddot_model.marginals.simple import Points
from ddot_model.values import Floats
from formulations.results.curve_controller import periodic_copies
from formulations.trajectory.clouds import Cloud
from formulations.trajectory.curves import Curve
from formulations.trajectory.plan import Plan
from formulations.trajectory.search import Request, Search

#: The shells hold this share of a marginal between them.
_OUTSKIRTS = 1 / 64
_PER_SHELL, _PARTNERS = 2, 2_000


class Tails(NamedTuple):
    """How far the cost there departs from the quadratic, and the mass that found no trajectory."""

    error: float = 0.0
    unrouted: float = 0.0


class _Probe(NamedTuple):
    """A state of the source (side 0) or the target, and the trajectory that stands for it."""

    side: int
    state: Floats
    mass: float
    beside: Curve

    def request(self, partner: Floats) -> Request:
        x, y = (partner, self.state) if self.side else (self.state, partner)
        return x, y, [self.beside]


def tails(
    ends: tuple[Points | Cloud, Points | Cloud],
    points: tuple[Points, Points],
    plan: Plan,
    search: Search,
) -> Tails:
    """Probe the ends that are clouds, for as long as there is time."""
    system, model = search.starts.problem.system, search.model()
    probes = [
        probe
        for side, end in enumerate(ends)
        if isinstance(end, Cloud)
        for probe in _probes(side, end, points[side], plan, search)
    ]
    requests = [each.request(each.beside.pair[1 - each.side]) for each in probes]
    error, lost = 0.0, []
    for probe, curve in zip(probes, search.solve(requests), strict=False):
        if curve is None:
            lost.append(probe)
        elif curve.converged:
            near = probe.beside
            z = system.difference(curve.pair, near.pair).ravel()
            expected = near.cost + near.gradient @ z + z @ model.hessian @ z / 2
            error += probe.mass * abs(curve.cost - float(expected))
    # A tail may be within reach of the other marginal's tail alone.
    requests = []
    for each in lost:
        others = system.wrap(ends[1 - each.side].points)
        others = others[:: 1 + len(others) // _PARTNERS]
        pair = (others, each.state[None]) if each.side else (each.state[None], others)
        requests.append(each.request(others[model.table(*pair).argmin()]))
    unrouted = np.zeros(2)
    for probe, curve in zip(lost, search.solve(requests), strict=False):
        unrouted[probe.side] += probe.mass * (curve is None and not search.workers.stopped)
    return Tails(error, float(unrouted.max()))


def _probes(side: int, end: Cloud, points: Points, plan: Plan, search: Search) -> Iterator[_Probe]:
    from scipy.spatial import KDTree

    system, sizes = search.starts.problem.system, search.sizes.reshape(2, -1)[side]
    heaviest = {plan.pairs[i][side]: plan.curves[i] for i in np.argsort(plan.masses)}
    used, states = list(heaviest), system.wrap(end.points)
    tree = KDTree(periodic_copies(system, points.points[used]) / sizes)
    distances, nearest = tree.query(states / sizes)
    outermost = np.argsort(-distances)[: int(_OUTSKIRTS * len(states))]
    for shell in np.split(outermost, 2 ** np.arange(1, int(np.log2(len(outermost) or 1)))):
        drawn = search.starts.rng.choice(shell, min(_PER_SHELL, len(shell)), replace=False)
        for row in drawn:
            mass = len(shell) / len(drawn) / len(states)
            yield _Probe(side, states[row], mass, heaviest[used[nearest[row] % len(used)]])
