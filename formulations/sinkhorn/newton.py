"""Newton's method on the dual, for graphs that are small enough to form its Hessian.

The derivative of v[k] by the variables is the policy's mean of that of each move's total. Minus
the Hessian is the covariance of those, summed over the stages and divided by the temperature.
Steps are damped towards Sinkhorn's own (Levenberg and Marquardt), and keep to the floors.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from ddot_model.values import Floats, totals
from formulations.graph.stage import joined
from formulations.sinkhorn.dual import Dual, Point

_MOST_ARCS, _MOST_OPERATIONS = 2_000_000, 4e9
_LEAST_DAMPING, _MOST_DAMPING = 1e-14, 1e6
#: Smaller shares and masses are left out of the Hessian, which keeps it sparse and normal.
_NEGLIGIBLE = 1e-20, 1e-100
_FLOOR_PASSES = 6


def hessian_work(dual: Dual) -> float:
    """The arithmetic of one step; inf if the method does not suit the graph."""
    graph, count = dual.graph, len(dual.origin)
    work = count**3 / 3 + sum(2.0 * e.size * count * (e.size + count) for e in graph.layers)
    return work if graph.size <= _MOST_ARCS and work <= _MOST_OPERATIONS else np.inf


def newton(point: Point) -> Iterator[Point]:
    """Better and better points, until none is found."""
    damping = min(1.0, max(point.error, 1e-6))
    while True:
        # D hardly feels a light sink, so only Sinkhorn's step sets one right.
        far = (np.abs(point.log_ratios) > 1) & point.free[: len(point.log_ratios)]
        if far.any():
            scaled = point.moved(point.scaling())
            point = scaled if scaled.objective >= point.objective - point.noise else point
        matrix = curvature(point)
        while not (trial := point.moved(_step(point, matrix, damping))).improves_on(point):
            damping *= 8
            if damping > _MOST_DAMPING:
                yield point
                return
        point, damping = trial, max(damping / 8, _LEAST_DAMPING)
        yield point


def curvature(point: Point) -> Floats:
    """Minus the Hessian of D."""
    dual, sweeps, count = point.dual, point.sweeps, len(point.dual.sinks)
    graph, soft, width = dual.graph, dual.soft, len(point.z)
    slopes, total = np.zeros((graph.layers[-1].size, width)), np.zeros((width, width))
    slopes[dual.sinks, np.arange(count)] = 1.0
    for k, stage in reversed([*enumerate(graph.stages)]):
        if width > count:
            slopes[:, count:] += soft.at_nodes[k + 1].T.toarray()
        moves = joined(list(sweeps.moves(k)))
        shares = sweeps.shares(k, point.values, moves)
        kept = np.flatnonzero(shares > _NEGLIGIBLE[0])
        (tails, aims, _), shares = moves.where(kept), shares[kept]
        measure = _cleaned(point.measures[k] / point.mass)
        masses, outcomes = shares * measure[tails], stage.outcomes
        policy, aimed = (
            _matrix(shares, tails, aims, stage.shape),
            totals(aims, masses, stage.shape[1]),
        )
        if outcomes is None:
            means = _product(policy, slopes)
            total += _cleaned(slopes.T * aimed) @ slopes
        else:
            means = _product(policy @ outcomes, slopes)
            total += slopes.T @ _product(outcomes.T @ sparse.diags_array(aimed) @ outcomes, slopes)
        if k in soft.at_moves:
            usage, each = soft.at_moves[k][:, kept].T.tocsr(), np.arange(len(kept))
            carried = sparse.diags_array(masses) @ usage
            mixed = slopes.T @ (stage.landings(aims).T @ carried).toarray()
            total[:, count:] += mixed
            total[count:] += mixed.T
            total[count:, count:] += (usage.T @ carried).toarray()
            own = _matrix(shares, tails, each, (stage.shape[0], len(kept)))
            means[:, count:] += (own @ usage).toarray()
        slopes = _cleaned(means)
        total -= _cleaned(slopes.T * measure) @ slopes
    if width > count:
        slopes[:, count:] += soft.at_nodes[0].T.toarray()
    return total * (point.mass / sweeps.t) + _of_the_ends(point, slopes)


def _of_the_ends(point: Point, slopes: Floats) -> Floats:
    """The part that comes from end measures which yield to their values."""
    (first, last), yielding = point.dual.graph.ends, _cleaned(point.start.slopes)
    total = np.zeros((len(point.z),) * 2)
    if yielding.any():
        centred = slopes - yielding @ slopes / yielding.sum() if first.whole else slopes
        total += (centred.T * yielding) @ centred
    if last.kind == "kl":
        own = np.arange(len(point.dual.sinks))
        total[own, own] += point.wanted[own] / last.penalty
    return total


def _step(point: Point, matrix: Floats, damping: float) -> Floats:
    """The damped step. Variables that it takes below their floor are held there in turn."""
    own = point.curvatures + np.abs(matrix.diagonal())
    scale, room = 1 / np.sqrt(own), point.dual.floor - point.z
    step, free = np.zeros(len(own)), point.free.copy()
    for _ in range(_FLOOR_PASSES):
        step[free] = 0.0
        scaled = _cleaned(matrix[np.ix_(free, free)] * scale[free] * scale[free, None])
        scaled[np.diag_indices_from(scaled)] += damping
        try:
            factor = scipy.linalg.cho_factor(scaled, check_finite=False)
        except scipy.linalg.LinAlgError:  # rounding outweighs so little damping
            return np.zeros(len(own))
        rest = (scale * (point.gradient - matrix @ step))[free]
        step[free] = scale[free] * scipy.linalg.cho_solve(factor, rest, check_finite=False)
        if not (below := free & (step < room)).any():
            break
        step[below], free = room[below], free & ~below
    return np.nan_to_num(step, posinf=0, neginf=0)


def _matrix(entries: Floats, rows: Any, columns: Any, shape: tuple[int, int]) -> sparse.csr_array:
    """For entries that are sorted by row."""
    return sparse.csr_array((entries, columns, np.searchsorted(rows, range(shape[0] + 1))), shape)


def _product(matrix: Any, dense: Floats) -> Floats:
    filled = 20 * matrix.nnz > matrix.shape[0] * matrix.shape[1]
    return np.asarray((matrix.toarray() if filled else matrix) @ dense)


def _cleaned(numbers: Floats) -> Floats:
    return np.where(np.abs(numbers) > _NEGLIGIBLE[1], numbers, 0.0)
