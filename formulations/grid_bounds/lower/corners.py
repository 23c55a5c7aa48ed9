"""An affine function below cost + v(next state), on a cell of states times a box of controls.

For any slope q, with m(q) the least of v(y) - q.y over the box that holds the next states,

    L(x, u) + v(f(x, u))  >=  L(x, u) + q.f(x, u) + m(q).

The affine forms of L and f then give a function of x alone. Four slopes are tried: the mean slope
of v there, the one that gives the function the slope wanted in x, the one that leaves it no slope
in u, and none. The function is kept whose lowest corner, against the slope wanted, is highest.
"""

from collections.abc import Sequence

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.grid_bounds.arithmetic.forms import Form
from formulations.grid_bounds.arithmetic.intervals import EPSILON
from formulations.grid_bounds.lower.pieces import Pieces
from formulations.runtime.jit import kernel, subroutine

#: Along each state, a box is compared with at most so many blocks: at first, and in the end.
_BLOCKS, _MOST_BLOCKS = 3, 48


def corner_bounds(
    cost: Form, ends: Sequence[Form], after: Pieces, tilts: Floats, controls: int
) -> Floats:
    """For each box, the function at the 2^n corners of the cell; inf if no move is allowed.

    The rows of `tilts` are the least that the function should rise by over half of the cell, along
    each state; then the most; then what its lowest corner may lose for the sake of the others.
    """
    n, count = len(ends), tilts.shape[1]
    symbols = n + controls
    packed = np.zeros((3, 4 + symbols, count))
    for own, form in zip(packed, (cost, *ends), strict=False):
        own[0], own[1], own[2], own[3] = form.centre, form.error, *form.range
        own[4 : 4 + len(form.terms)] = form.terms
    for axis in np.flatnonzero(after.periodic).tolist():
        _wound(packed[1 + axis], after.edges[axis])
    bounds, table = np.empty((2**n, count)), after.table
    _bound(*packed, tilts, *table.first, *table.second, table.coefficients, bounds)
    return bounds


def _wound(form: Floats, edges: Floats) -> None:
    """Shift a periodic state by whole periods, so that its range starts within the bounds."""
    period = edges[-1] - edges[0]
    with np.errstate(invalid="ignore"):
        slack = 16 * EPSILON * (np.abs(form[2:4]).max(axis=0) + np.abs(edges).max() + period)
        form[[0, 2, 3]] -= period * np.floor((form[2] - 2 * slack - edges[0]) / period)
        form[1:4] += np.array([[1], [-1], [1]]) * slack
        wide = ~(form[3] - form[2] < 0.99 * period)
    form[:, wide] = 0.0
    form[1:4, wide] = [[np.inf], [edges[0]], [edges[-1]]]


@subroutine
def _below(edges: Floats, value: float, or_equal: bool) -> int:
    """As `np.searchsorted`, which is slow to compile. NaN comes after all numbers."""
    low, high = 0, len(edges)
    while low < high:
        middle = (low + high) // 2
        if edges[middle] > value or (edges[middle] == value and not or_equal):
            high = middle
        else:
            low = middle + 1
    return low


@kernel(error_model="numpy", forceinline=True)
def _covering(edges: Floats, starts: Indices, form: Floats, n: int, box: int) -> tuple[int, int]:
    """The range of the blocks that hold all the cells which meet the form's range.

    A block gives away more than its cells do, so blocks shrink to cells as the controls' box does.
    """
    low, high, steered = form[2, box], form[3, box], 0.0
    first = max(_below(edges, low, np.bool_(False)) - 1, 0)
    last = min(_below(edges, high, np.bool_(True)) - 1, len(edges) - 2)
    for row in range(4 + n, len(form)):
        steered += 2 * abs(form[row, box])
    most = _BLOCKS if steered * _MOST_BLOCKS > _BLOCKS * (high - low) else _MOST_BLOCKS
    if most == _BLOCKS and steered < high - low:
        most = int(_BLOCKS * (high - low) / steered)
    if last < first:
        return 0, 0
    level = 0
    while (last >> level) - (first >> level) >= most:
        level += 1
    return starts[level] + (first >> level), starts[level] + (last >> level) + 1


@kernel(error_model="numpy", forceinline=True)
def _overlap(spans: Floats, block: int, form: Floats, box: int) -> tuple[float, float, float]:
    """The part of a block within a form's range: its middle, as seen from the block's middle and
    from the form's centre, and its half width. All are 0 if it is unbounded."""
    low, high = max(spans[block, 0], form[2, box]), min(spans[block, 1], form[3, box])
    if not high - low < np.inf:
        return 0.0, 0.0, 0.0
    middle = low / 2 + high / 2
    radius = high / 2 - low / 2 + 2 * EPSILON * abs(middle)
    return middle - spans[block, 2], middle - form[0, box], radius


@kernel(error_model="numpy")
def _bound(
    cost: Floats,
    f_0: Floats,
    f_1: Floats,
    tilts: Floats,
    edges_0: Floats,
    starts_0: Indices,
    spans_0: Floats,
    edges_1: Floats,
    starts_1: Indices,
    spans_1: Floats,
    table: Floats,
    bounds: Floats,
) -> None:
    """The rows of `cost` and of f are a form's centre, error, low end, high end, and terms."""
    n, wanted = len(tilts) // 2, np.zeros(2)
    rows, met, slopes = len(cost), np.empty((_MOST_BLOCKS**2, 8)), np.zeros((4, 2))
    for box in range(cost.shape[1]):
        first_0, last_0 = _covering(edges_0, starts_0, f_0, n, box)
        first_1, last_1 = _covering(edges_1, starts_1, f_1, n, box)
        count, area, q_0, q_1 = 0, 0.0, 0.0, 0.0
        for i in range(first_0, last_0):
            d_0, c_0, r_0 = _overlap(spans_0, i, f_0, box)
            for j in range(first_1, last_1):
                if table[i, j, 0] == np.inf:
                    continue
                # The piece of v on its part of the box, about the middle of that part.
                d_1, c_1, r_1 = _overlap(spans_1, j, f_1, box)
                twist = table[i, j, 3]
                p_0, p_1 = table[i, j, 1] + twist * d_1, table[i, j, 2] + twist * d_0
                value = table[i, j, 0] + p_0 * d_0 + table[i, j, 2] * d_1
                far_0, far_1 = abs(d_0) + r_0, abs(d_1) + r_1
                size = abs(table[i, j, 0]) + abs(table[i, j, 1]) * far_0
                size += (abs(table[i, j, 2]) + abs(twist) * far_0) * far_1
                met[count, 0], met[count, 1], met[count, 2] = value - 16 * EPSILON * size, p_0, p_1
                met[count, 3], met[count, 4], met[count, 5], met[count, 6] = c_0, c_1, r_0, r_1
                met[count, 7], weight = twist * r_0 * r_1, (r_0 + 1e-100) * (r_1 + 1e-100)
                area += weight
                q_0, q_1, count = q_0 + weight * p_0, q_1 + weight * p_1, count + 1
        if count == 0:
            bounds[:, box] = np.inf
            continue

        slopes[0, 0], slopes[0, 1] = q_0 / area, q_1 / area
        for axis in range(n):
            own = slopes[0, 0] * f_0[4 + axis, box] + slopes[0, 1] * f_1[4 + axis, box]
            own += cost[4 + axis, box]
            wanted[axis] = min(max(own, tilts[axis, box]), tilts[n + axis, box])
        for trial in (1, 2):
            a_00 = a_01 = a_11 = b_0 = b_1 = 0.0
            for row in range(4, 4 + n) if trial == 1 else range(4 + n, rows):
                g_0, g_1 = f_0[row, box], f_1[row, box]
                slope = cost[row, box] + slopes[0, 0] * g_0 + slopes[0, 1] * g_1
                slope -= wanted[row - 4] if trial == 1 else 0.0
                a_00, a_01, a_11 = a_00 + g_0 * g_0, a_01 + g_0 * g_1, a_11 + g_1 * g_1
                b_0, b_1 = b_0 + g_0 * slope, b_1 + g_1 * slope
            a_00, a_11 = a_00 * (1 + 1e-9) + 1e-150, a_11 * (1 + 1e-9) + 1e-150
            determinant = a_00 * a_11 - a_01 * a_01
            slopes[trial, 0] = slopes[0, 0] - (a_11 * b_0 - a_01 * b_1) / determinant
            slopes[trial, 1] = slopes[0, 1] - (a_00 * b_1 - a_01 * b_0) / determinant

        best, score, tilt_0, tilt_1 = -np.inf, -np.inf, 0.0, 0.0
        for trial in range(4):
            q_0 = slopes[trial, 0] if f_0[1, box] < np.inf else 0.0
            q_1 = slopes[trial, 1] if f_1[1, box] < np.inf else 0.0
            least, size = np.inf, 0.0
            for part in range(count):
                a, b = (met[part, 1] - q_0) * met[part, 5], (met[part, 2] - q_1) * met[part, 6]
                value = met[part, 0] - q_0 * met[part, 3] - q_1 * met[part, 4]
                value += min(met[part, 7] - abs(a + b), -met[part, 7] - abs(a - b))
                least = min(least, value) if value == value else -np.inf
            error = cost[1, box]
            error += abs(q_0) * f_0[1, box] if q_0 else 0.0
            error += abs(q_1) * f_1[1, box] if q_1 else 0.0
            size, own_0, own_1 = abs(least) + abs(cost[0, box]) + error, 0.0, 0.0
            for row in range(4, rows):
                g_0, g_1 = q_0 * f_0[row, box], q_1 * f_1[row, box]
                slope = cost[row, box] + g_0 + g_1
                size += abs(cost[row, box]) + abs(g_0) + abs(g_1)
                if row >= 4 + n:
                    error += abs(slope)
                elif row == 4:
                    own_0 = slope
                else:
                    own_1 = slope
            value = cost[0, box] + least - error - (32 + rows) * EPSILON * size
            if trial == 3:
                value, own_0, own_1 = cost[2, box] + least, 0.0, 0.0
                value -= 8 * EPSILON * (abs(cost[2, box]) + abs(least))
            astray = abs(own_0 - wanted[0]) + abs(own_1 - wanted[1])
            merit = value - astray + min(astray / 2, tilts[-1, box])
            if merit > score:
                best, score, tilt_0, tilt_1 = value, merit, own_0, own_1
        for corner in range(len(bounds)):
            value = best + (tilt_0 if corner & 1 else -tilt_0) + (tilt_1 if corner & 2 else -tilt_1)
            bounds[corner, box] = value if value < np.inf else -np.inf
