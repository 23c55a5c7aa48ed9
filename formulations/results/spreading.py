"""Whether a grid is fine enough for the spread that noise or an entropy gives the mass."""

import math
from collections.abc import Iterator

import numpy as np

from formulations.core.formulation import Outcome
from formulations.core.instance import Instance
from formulations.graph.quadrature import quadrature
from formulations.graph.shared_stage import with_noise
from formulations.graph.soft.volumes import log_volumes
from formulations.results.sampled_moves import sampled_moves

#: A Gaussian policy on this many nodes has a deviation of half a spacing. The grid's value is then
#: off by about 1% of the entropy's weight in each stage, and on fewer nodes by far more.
_FEWEST_NODES = 2.0
#: Sharing may add this much to the variance of the noise without a warning.
_MOST_ADDED = 0.5
_ADVICE = "so the grid's optimum may be far from the problem's"


def unresolved_spread(instance: Instance, outcome: Outcome) -> Iterator[str]:
    """A warning for the entropy, and one for the noise, if the grid is too coarse to follow it."""
    if instance.finite or instance.graph.lattice is None or not math.isfinite(outcome.upper):
        return
    problem = instance.continuous
    if problem.entropy and (nodes := _policy_nodes(instance, outcome)) < _FEWEST_NODES:
        yield (
            f"the grid cannot resolve the entropy: the policy spreads over about {nodes:.1f} "
            f"values of each control, {_ADVICE}"
        )
    if problem.noise and (added := _added_variance(instance, outcome)).max() > _MOST_ADDED:
        yield (
            f"the grid cannot resolve the noise: sharing its outcomes among nodes adds "
            f"{added.max():.0%} to its variance along {problem.system.x[added.argmax()]}, {_ADVICE}"
        )


def _policy_nodes(instance: Instance, outcome: Outcome) -> float:
    """The number of equally likely values of each free control that has the policy's entropy."""
    problem, graph = instance.continuous, instance.graph
    free = len(problem.controls) - len(problem.control_values)
    mass = outcome.diagnostics.get("moved", 1.0)
    if not (free and mass and "entropy" in outcome.diagnostics):
        return math.inf
    volumes = sum(np.median(each) for k in range(graph.steps) for each in log_volumes(graph, k))
    shannon = outcome.diagnostics["entropy"] / mass - volumes
    return math.exp(np.clip(shannon / (free * graph.steps), 0, 100))


def _added_variance(instance: Instance, outcome: Outcome) -> np.ndarray:
    """For each state that noise moves, what sharing adds to that variance, relative."""
    problem, graph = instance.continuous, instance.graph
    system, (true, shared) = problem.disturbed, np.zeros((2, len(problem.states)))
    noise, spacing = quadrature(problem, moves=2_000), np.zeros(len(true))
    for k, x, u, aims, masses in sampled_moves(outcome.transport):
        if (lattice := graph.layers[k + 1].lattice) is None:
            continue
        ends = system.step(k, x[:, None], with_noise(u, noise))
        offsets = np.nan_to_num(system.difference(ends, ends[:, [noise.weights.argmax()]]))
        true += masses @ (noise.weights @ offsets**2 - (noise.weights @ offsets) ** 2)
        for mass, end, row in zip(masses, ends, graph.stages[k].landings(aims), strict=True):
            nodes = system.difference(lattice.points[row.indices], end[noise.weights.argmax()])
            shared += mass * (row.data @ nodes**2 - (row.data @ nodes) ** 2)
        spacing = lattice.spacing
    moved = true > (1e-6 * spacing) ** 2
    return np.divide(shared - true, true, out=np.zeros(len(true)), where=moved)
