"""The noise of a problem as finitely many outcomes.

Points are kept as they are. A density is cut where its tails hold `TAIL`, and gets evenly spaced
nodes round its mean. Their weights are the masses of their cells, tilted by exp(a z + b z^2) so
that the mean and the variance are the density's own. A saved flow names moves that these outcomes
allow, so this arithmetic is part of the file format.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.distribution import Distribution, Independent
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.histogram import Histogram
from ddot_model.marginals.simple import Mixture, Points
from ddot_model.problem import Problem
from ddot_model.symbolic.edges import has_edge
from ddot_model.values import Floats
from formulations.graph.lattice import Lattice
from formulations.runtime.memory import require_memory

#: So much of a density may lie outside the range that counts. For a Gaussian that is 6.1 sigma.
TAIL, _SIGMAS = 1e-9, 6.11
#: Moves times outcomes in one stage, beyond which the nodes of a density are spaced more widely.
_AFFORDABLE = 2e7
_FEWEST_NODES, _MOST_NODES = 7, 2_001


class Quadrature(NamedTuple):
    """A row of `points` for each outcome, and its probability.

    `gap` is how many spacings of the grid lie between the ends of neighbouring outcomes of a
    density, at most.
    """

    points: Floats
    weights: Floats
    gap: float = 0.0


class Spread(NamedTuple):
    """The mean and the standard deviation of one variable, and the range that counts."""

    mean: float
    std: float
    lower: float
    upper: float


def is_discrete(law: Marginal) -> bool:
    """Whether it takes finitely many values."""
    return isinstance(law, Points) or (isinstance(law, Gaussian) and not law.covariance.any())


def quadrature(problem: Problem, lattice: Lattice | None = None, moves: int = 1) -> Quadrature:
    """The outcomes of one stage's noise, for so many moves that end on this lattice."""
    laws = list(problem.noise.values())
    order = sorted(range(len(laws)), key=lambda j: is_discrete(laws[j]))
    discrete = [rule(law) for law in laws if is_discrete(law)]
    count, rules, gap = len(laws) - len(discrete), [], 0.0
    room = _AFFORDABLE / max(moves, 1) / math.prod(len(each.weights) for each in discrete)
    most = int(np.clip(room ** (1 / max(count, 1)), _FEWEST_NODES, _MOST_NODES))
    for j in order[:count]:
        name, own = list(problem.noise)[j], spread(laws[j], f"noise.{list(problem.noise)[j]}")
        # Even nodes integrate a smooth function against a Gaussian far better than anything else.
        kinked = has_edge(problem.disturbed.L, *problem.disturbed.f) or not isinstance(
            laws[j], Gaussian
        )
        step = own.std / (max(2, 8 // count) if kinked or problem.disturbed.L.has(name) else 1)
        gain = 0.0 if lattice is None else _gain(problem, lattice, j, own.std)
        if gain * own.std > 1e-6:  # a whole number of steps makes one spacing
            step = 1 / gain / math.ceil(1 / (gain * step) - 1e-9)
        step *= math.ceil(min(own.upper - own.lower, 2 * _SIGMAS * own.std) / step / (most - 2))
        rules.append(rule(laws[j], step, most))
        gap = max(gap, gain * step)
    size = math.prod(len(each.weights) for each in rules + discrete)
    require_memory(32.0 * size * (1 + len(laws)), f"noise with {size:,} outcomes", "declare less")
    dense = _product(rules)
    if count > 1:  # the corners of the ranges are tails too
        light = np.argsort(dense.weights, kind="stable")
        kept = np.sort(light[np.cumsum(dense.weights[light]) > TAIL])
        dense = Quadrature(dense.points[kept], dense.weights[kept] / dense.weights[kept].sum())
    whole = _product([dense, *discrete])
    return Quadrature(whole.points[:, np.argsort(order).astype(np.int64)], whole.weights, gap)


def rule(law: Marginal, step: float | None = None, most: int = _MOST_NODES) -> Quadrature:
    """The outcomes of one variable. Those of a density are `step` apart, or further in a tail."""
    if isinstance(law, Points):
        return Quadrature(law.points[law.weights > 0], law.weights[law.weights > 0])
    if isinstance(law, Mixture):
        parts = [(p, rule(each, step, most)) for p, each in _parts(law)]
        points = np.vstack([each.points for _, each in parts])
        return Quadrature(points, np.concatenate([p * each.weights for p, each in parts]))
    own = spread(law)
    if not own.std:
        return Quadrature(np.array([[own.mean]]), np.ones(1))
    step = min(step or own.std / 16, 2 * own.std)
    below, above = (_offsets(abs(end - own.mean), step, most) for end in (own.lower, own.upper))
    nodes = np.concatenate([[own.lower], own.mean - below[:0:-1], own.mean + above, [own.upper]])
    edges = np.concatenate([nodes[:1], (nodes[:-1] + nodes[1:]) / 2, nodes[-1:]])
    masses = law.cell_masses([edges])
    nodes, masses = nodes[masses > 0], masses[masses > 0]
    return Quadrature(nodes[:, None], _tilted((nodes - own.mean) / own.std, masses))


def spread(law: Marginal, place: str = "noise") -> Spread:
    """Raises `Unavailable` if the law has no variance for a quadrature to keep."""
    if isinstance(law, Independent):
        return spread(law.components[0], place)
    if isinstance(law, Gaussian):
        mean, std = float(law.mean[0]), math.sqrt(law.covariance[0, 0])
        return Spread(mean, std, mean - _SIGMAS * std, mean + _SIGMAS * std)
    if isinstance(law, Distribution):
        mean, std = float(law.frozen.mean()), float(law.frozen.std())
        if not math.isfinite(mean + std):
            raise Unavailable(f"{place}: {law} has no finite variance, which a grid needs")
        ends, support = [law.frozen.ppf(TAIL / 2), law.frozen.isf(TAIL / 2)], law.frozen.support()
        ends = np.where(np.abs(np.subtract(ends, support)) < 1e-3 * std, support, ends).tolist()
        return Spread(mean, std, *ends)
    if isinstance(law, Mixture):
        shares, parts = zip(*((p, spread(each, place)) for p, each in _parts(law)), strict=True)
        weights, (means, stds, lowers, uppers) = np.array(shares), np.array(parts).T
    elif isinstance(law, Points):
        weights, means, stds = law.weights, law.points[:, 0], np.zeros(len(law.weights))
        lowers = uppers = means
    else:  # uniform on each of some cells
        edges = law.edges[0] if isinstance(law, Histogram) else law.extent()[0]
        weights, lowers, uppers = law.cell_masses([edges]), edges[:-1], edges[1:]
        means, stds = (lowers + uppers) / 2, (uppers - lowers) / math.sqrt(12)
    mean, used = float(weights @ means), weights > 0
    std = math.sqrt(weights @ (stds**2 + (means - mean) ** 2))
    return Spread(mean, std, float(lowers[used].min()), float(uppers[used].max()))


def central_values(problem: Problem) -> Floats:
    """For each variable, the mean of its density, or else the point nearest to its mean."""
    values = []
    for name, law in problem.noise.items():
        mean = spread(law, f"noise.{name}").mean
        points = rule(law).points[:, 0] if is_discrete(law) else np.array([mean])
        values.append(points[np.abs(points - mean).argmin()])
    return np.array(values)


def _parts(law: Mixture) -> list[tuple[float, Marginal]]:
    return [(p, each) for p, each in zip(law.weights, law.components, strict=True) if p > 0]


def _offsets(reach: float, step: float, most: int) -> Floats:
    """Distances from the mean, from 0 to just short of `reach`. In a long tail they grow."""
    even = step * np.arange(min(max(math.ceil(reach / step - 1e-6), 1), most), dtype=np.float64)
    start = even[-1] + step
    if start >= reach * (1 - 1e-6):
        return even
    count = math.ceil(math.log(reach / start) / math.log(1.2))
    return np.append(even, np.geomspace(start, reach, count, endpoint=False))


def _tilted(z: Floats, masses: Floats) -> Floats:
    """The weights nearest to `masses`, in relative entropy, that give z mean 0 and variance 1."""
    from scipy.optimize import root
    from scipy.special import softmax

    powers = np.array([z, z**2 - 1])

    def errors(tilt: Floats) -> tuple[Floats, Floats]:
        weights = softmax(np.log(masses) + tilt @ powers)
        means = powers @ weights
        return means, (powers * weights) @ powers.T - np.outer(means, means)

    found = root(errors, np.zeros(2), jac=True, method="lm", tol=1e-15)
    if not np.abs(found.fun).max() < 1e-9:
        raise Unavailable("noise: no quadrature keeps its mean and variance; give it as points")
    return softmax(np.log(masses) + found.x @ powers)


def _product(rules: Sequence[Quadrature]) -> Quadrature:
    def joint(a: Quadrature, b: Quadrature) -> Quadrature:
        i, j = np.indices((len(a.weights), len(b.weights))).reshape(2, -1)
        return Quadrature(np.hstack([a.points[i], b.points[j]]), a.weights[i] * b.weights[j])

    return reduce(joint, rules, Quadrature(np.empty((1, 0)), np.ones(1)))


def _gain(problem: Problem, lattice: Lattice, j: int, std: float) -> float:
    """The most spacings by which a unit of variable j moves the next state, on a sample."""
    system, centre = problem.disturbed, central_values(problem)
    x, most = lattice.points[:: 1 + lattice.size // 200, None], 0.0
    u = [np.clip(each, *problem.system.control_bounds.T) for each in (0.0, 1.0, -1.0)]
    inputs = np.column_stack([u, np.tile(centre, (3, 1))])
    nudge = std / 8 * (np.arange(len(system.u)) == len(problem.controls) + j)
    for k in range(0, 1 if system.time_invariant else problem.steps, 1 + problem.steps // 50):
        with np.errstate(invalid="ignore"):
            change = system.difference(system.step(k, x, inputs + nudge), system.step(k, x, inputs))
        most = max(most, np.nan_to_num(np.abs(change) / lattice.spacing, posinf=0).max())
    return most / (std / 8)
