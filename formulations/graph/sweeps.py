"""Dynamic programming through a row of stages, backwards or forwards.

backward    v[k](x)     = min over arcs x -> y of  cost + v[k + 1](y)      (Bellman's equation)
forward     w[k + 1](y) = min over arcs x -> y of  w[k](x) + cost
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddot_model.values import Floats, Indices, Mask
from formulations.graph.stage import Stage

_EPSILON = float(np.finfo(np.float64).eps)


class Sweep(NamedTuple):
    """The values of each layer and the best arcs of each stage, both in the order of time.

    `choices[k]` has the best head for each tail after a backward sweep, and the best tail for
    each head after a forward one. Where no arc gives a finite sum they are inf and -1.
    """

    values: tuple[Floats, ...]
    choices: tuple[Indices, ...]


def backward(stages: Sequence[Stage], terminal: Floats, round_down: bool = False) -> Sweep:
    """The solution of the Bellman equation that ends in `terminal`.

    With `round_down` the Bellman inequality holds in exact arithmetic. Where a move has several
    outcomes, v[k + 1](y) is their mean.
    """
    values, choices = [terminal], []
    for stage in reversed(stages):
        least, heads = stage.sweep_means(values[-1], _EPSILON * round_down)
        if round_down:
            least = _below(least)
        values.append(least)
        choices.append(heads)
    return Sweep(tuple(reversed(values)), tuple(reversed(choices)))


def _below(values: Floats) -> Floats:
    """The next float down, as `nextafter` gives it but several times faster. 0 and inf stay."""
    rounded = np.isfinite(values) & (values != 0)
    steps = rounded * (1 - 2 * (values > 0).view(np.int8))
    return (np.asarray(values, np.float64).view(np.int64) + steps).view(np.float64)


def forward(stages: Sequence[Stage], start: Floats) -> Sweep:
    """The least cost of coming to each node, when a path from node x begins with `start[x]`.

    Of a move with several outcomes, each counts as a head. The choices are those of the aims.
    """
    values, choices = [start], []
    for stage in stages:
        least, tails = stage.sweep_forward(values[-1])
        values.append(stage.least_into(least))
        choices.append(tails)
    return Sweep(tuple(values), tuple(choices))


def only(nodes: Mask) -> Floats:
    """End values that allow these nodes at no cost, and no others."""
    return np.where(nodes, 0.0, np.inf)
