"""The measures that an optimiser really sends and delivers, where those are not the marginals."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddot_model.errors import Unavailable
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.simple import Points
from ddot_model.marginals.within import sample_within
from ddot_model.system import System
from ddot_model.values import Floats
from formulations.core.instance import Instance
from formulations.core.transport import Transport
from formulations.graph.layer import Layer

#: (rng, count) -> so many states, one in each row.
Sampler = Callable[[np.random.Generator, int], Floats]


class Served(NamedTuple):
    """How to draw from the two ends. There is no `arrived` if nothing is asked of the last one.

    `mass` is how much moves, in units of the problem's, and `penalty` is what kl ends charge.
    """

    sent: Sampler
    arrived: Sampler | None
    mass: float = 1.0
    penalty: float = 0.0


def served(instance: Instance, transport: Transport, value: float) -> Served:
    """The ends of this optimiser, whose objective is `value`."""
    problem = instance.continuous
    system, samplers = problem.system, list[Sampler | None]()
    written = [each.kind in ("exact", "free") for each in problem.matches]
    measures: Any = None if all(written) else transport.measures()
    on_grid = measures is not None and not isinstance(measures[0], Marginal)
    for side, marginal in ((0, problem.initial), (-1, problem.target)):
        if marginal is None or written[side]:
            samplers.append(None if marginal is None else partial(draw, marginal, system))
        elif on_grid:
            layer = instance.graph.layers[side]
            samplers.append(partial(_on_nodes, layer, measures[side], marginal, system))
        else:
            samplers.append(measures and partial(draw, measures[side], system))
    sent, arrived = samplers
    if sent is None:
        raise Unavailable("this solution does not say which part of the initial marginal moves")
    mass, penalty = 1.0, 0.0
    if on_grid:
        ends = zip(instance.graph.ends, (measures[0], measures[-1]), strict=True)
        mass, penalty = measures[0].sum(), sum(end.cost(own)[0] for end, own in ends)
    elif not all(written) and (curves := transport.trajectories()) is not None:
        mass = curves.weights.sum()
        if any(each.kind == "kl" for each in problem.matches):
            penalty = value - curves.weights @ curves.costs
    if not mass > 0:
        raise Unavailable("nothing moves in this solution, so there is nothing to simulate")
    return Served(sent, arrived, 1.0 if problem.mass_is_fixed else float(mass), float(penalty))


def draw(marginal: Marginal, system: System, rng: np.random.Generator, count: int) -> Floats:
    """Samples in random order; stratified where that is simple, which removes most of the noise."""
    if isinstance(marginal, Points):
        levels = (np.arange(count) + rng.random()) / count
        chosen = np.searchsorted(np.cumsum(marginal.weights), levels).clip(
            max=len(marginal.points) - 1
        )
        return rng.permutation(system.wrap(marginal.points[chosen]))
    if marginal.dimension > 1:
        return sample_within(marginal, system, rng, count)
    spare = max(1, min(32, 10**6 // count))
    ordered = np.sort(sample_within(marginal, system, rng, spare * count), axis=0)
    return rng.permutation(ordered[spare // 2 :: spare])


def _on_nodes(
    layer: Layer,
    masses: Floats,
    marginal: Marginal,
    system: System,
    rng: np.random.Generator,
    count: int,
) -> Floats:
    """Samples of a measure on nodes. What is taken from a density is spread over its cell."""
    x = draw(Points(layer.points, masses.clip(min=0)), system, rng, count)
    if layer.lattice is None or not marginal.has_density:
        return x
    # Only so far as the marginal reaches, since a cell at its edge is partly empty.
    low, high = x - layer.lattice.spacing / 2, x + layer.lattice.spacing / 2
    for box in (layer.lattice.box, marginal.extent()):
        limits = np.where(system.periodic, [[-np.inf], [np.inf]], box.T)
        low, high = np.clip(low, *limits), np.clip(high, *limits)
    return system.wrap(rng.uniform(low, high))
