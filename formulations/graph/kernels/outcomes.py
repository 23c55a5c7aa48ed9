"""Loops over the rows of a sparse matrix of outcomes, which visit only the aims that matter.

`Stage` has the plain twin of each, in NumPy, and `SharedStage` overrides it.
"""

import numpy as np
import scipy.sparse as sparse

from ddot_model.values import Floats, Indices
from formulations.runtime.jit import kernel


def rows_of(outcomes: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, Floats]:
    """The matrix as the kernels take it. Unsigned numbers spare them a test at each look-up."""
    starts, nodes = (e.view(f"u{e.itemsize}") for e in (outcomes.indptr, outcomes.indices))
    return starts, nodes, outcomes.data


@kernel()
def relax_means(
    starts: Indices,
    nodes: Indices,
    chances: Floats,
    firsts: Indices,
    costs: Floats,
    after: Floats,
    rounding: float,
) -> tuple[Floats, Indices]:
    """For each tail, whose moves begin at `firsts`, the least cost plus mean, and that move.

    Each mean is lowered by `rounding` for each of its terms, and for two more.
    """
    values, best = np.empty(len(firsts) - 1), np.empty(len(firsts) - 1, np.int64)
    for tail in range(len(values)):
        least, chosen = np.inf, -1
        for move in range(firsts[tail], firsts[tail + 1]):
            first, last, mean, size = starts[move], starts[move + 1], 0.0, 0.0
            for entry in range(first, last):
                term = chances[entry] * after[nodes[entry]]
                mean += term
                size += abs(term)
            if size < np.inf:
                mean -= (last - first + 2) * rounding * size
            if costs[move] + mean < least:
                least, chosen = costs[move] + mean, move
        values[tail], best[tail] = least, chosen
    return values, best


@kernel()
def means(starts: Indices, nodes: Indices, chances: Floats, aims: Indices, after: Floats) -> Floats:
    """For each of these aims, the mean of `after` over its outcomes."""
    found = np.zeros(len(aims))
    for n, aim in enumerate(aims):
        for entry in range(starts[aim], starts[aim + 1]):
            found[n] += chances[entry] * after[nodes[entry]]
    return found


@kernel()
def scatter(
    starts: Indices, nodes: Indices, chances: Floats, aims: Indices, masses: Floats, size: int
) -> Floats:
    """The mass that each node gets from these masses on these aims."""
    found = np.zeros(size)
    for n, aim in enumerate(aims):
        for entry in range(starts[aim], starts[aim + 1]):
            found[nodes[entry]] += chances[entry] * masses[n]
    return found


@kernel()
def least_into(starts: Indices, nodes: Indices, aimed: Floats, size: int) -> Floats:
    """For each node, the least value of an aim that has it as an outcome."""
    found = np.full(size, np.inf)
    for aim, value in enumerate(aimed):
        if value < np.inf:
            for entry in range(starts[aim], starts[aim + 1]):
                found[nodes[entry]] = min(found[nodes[entry]], value)
    return found
