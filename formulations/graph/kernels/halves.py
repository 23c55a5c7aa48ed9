"""The nodes of a layer, halved again and again, with the box that holds each part's numbers."""

import math
from typing import NamedTuple

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.runtime.jit import kernel

#: A leaf has at most this many nodes.
_LEAF = 16


class Halves(NamedTuple):
    """Part 1 is the whole, and part p has the halves 2p and 2p + 1.

    `nodes` are in the order of the leaves, which begin at `starts`. `numbers` has a row for each
    node of the layer, and `lows` and `highs` have one for each part.
    """

    nodes: Indices
    starts: Indices
    numbers: Floats
    lows: Floats
    highs: Floats

    @classmethod
    def of(cls, numbers: Floats, weights: Floats, nodes: Indices) -> "Halves":
        """These nodes, split along the first columns of `numbers`, whose `weights` are given."""
        leaves = 1 << (math.ceil(len(nodes) / _LEAF) - 1).bit_length()
        starts, order = np.arange(leaves + 1) * len(nodes) // leaves, nodes.copy()
        lows, highs = np.empty((2, 2 * leaves, numbers.shape[1]))
        _halve(numbers, weights, starts, order, lows, highs)
        return cls(order, starts, numbers, lows, highs)


@kernel()
def _halve(
    numbers: Floats, weights: Floats, starts: Indices, order: Indices, lows: Floats, highs: Floats
) -> None:
    """Split each part along the axis that spreads most, by Hoare's selection."""
    width, first_part = len(starts) - 1, 1
    for part in range(1, len(lows)):
        if part == 2 * first_part:
            width, first_part = width // 2, part
        first = (part - first_part) * width
        left, right, middle = starts[first], starts[first + width] - 1, starts[first + width // 2]
        widest, spread = 0, 0.0
        for axis in range(numbers.shape[1]):
            low, high = np.inf, -np.inf
            for place in range(left, right + 1):
                number = numbers[order[place], axis]
                low, high = min(low, number), max(high, number)
            lows[part, axis], highs[part, axis] = low, high
            if axis < len(weights) and (high - low) * weights[axis] > spread:
                widest, spread = axis, (high - low) * weights[axis]
        while left < right and width > 1:
            split, i, j = numbers[order[(left + right) // 2], widest], left, right
            while i <= j:
                while numbers[order[i], widest] < split:
                    i += 1
                while numbers[order[j], widest] > split:
                    j -= 1
                if i <= j:
                    order[i], order[j] = order[j], order[i]
                    i, j = i + 1, j - 1
            left, right = (i if j < middle else left), (j if middle < i else right)
