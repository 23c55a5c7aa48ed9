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


def distinct_rows(outcomes: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """Each row once, and where each row is among those.

    Many moves have the same outcomes, as do all orders that fill a stock up to the same level.
    """
    keys = outcomes @ np.random.default_rng(0).random(outcomes.shape[1])
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    twins = firsts[places]
    if (outcomes[twins] != outcomes).nnz:  # two different rows have the same key
        twins = np.arange(len(keys))
    kept = twins == np.arange(len(keys))
    return outcomes[np.flatnonzero(kept)], (np.cumsum(kept) - 1)[twins].astype(np.uint32)


@kernel()
def lowered_means(
    starts: Indices, nodes: Indices, chances: Floats, after: Floats, rounding: float
) -> Floats:
    """The mean of `after` in each row, lowered by `rounding` for each term and for two more."""
    found = np.empty(len(starts) - 1)
    for row in range(len(found)):
        first, last, mean, size = starts[row], starts[row + 1], 0.0, 0.0
        for entry in range(first, last):
            term = chances[entry] * after[nodes[entry]]
            mean += term
            size += abs(term)
        found[row] = mean - (last - first + 2) * rounding * size if size < np.inf else mean
    return found


@kernel()
def best_moves(
    firsts: Indices, costs: Floats, rows: Indices, later: Floats
) -> tuple[Floats, Indices]:
    """For each tail, whose moves begin at `firsts`, the least cost + later[row], and that move."""
    values, best = np.empty(len(firsts) - 1), np.empty(len(firsts) - 1, np.int64)
    for tail in range(len(values)):
        least, chosen = np.inf, np.int64(-1)
        for move in range(firsts[tail], firsts[tail + 1]):
            total = costs[move] + later[rows[move]]
            if total < least:
                least, chosen = total, np.int64(move)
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
