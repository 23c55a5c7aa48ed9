"""The terminal cost of an exact target. Every transport pays its mean, which is enclosed here."""

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from formulations.grid_bounds.arithmetic import forms
from formulations.grid_bounds.arithmetic.formulas import Boxes
from formulations.grid_bounds.arithmetic.intervals import EPSILON
from formulations.grid_bounds.ends import End
from formulations.grid_bounds.lower.bound import least_integral
from formulations.grid_bounds.lower.pieces import SIGNS, Pieces


def mean_range(cost: sp.Expr, target: End, cells: Sequence[int]) -> tuple[float, float]:
    """A number below and one above the mean, from about so many `cells` along each state."""
    system, edges = target.system, target.edges(cells)
    moments, n = target.moments(edges), len(edges)
    held = moments.mass > 0
    sides = enumerate(zip(system.x, edges, np.nonzero(held), strict=True))
    boxes = Boxes({x: forms.variable(e[i], e[i + 1], axis) for axis, (x, e, i) in sides})
    found = []
    for sign in (1, -1):
        form = boxes.enclose(sign * cost)
        if np.any(form.faults & forms.UNDEFINED):
            return -math.inf, math.inf
        plane = form.centre + SIGNS[: 2**n, 1 : 1 + n] @ form.padded(n, int(held.sum()))
        plane = plane - form.error - 8 * EPSILON * (form.size + form.error)
        corners = np.zeros((2**n, *held.shape))
        corners[:, held] = np.where(np.isfinite(plane).all(axis=0), plane, form.range.low)
        found.append(
            sign * least_integral(Pieces.below(edges, corners, system.periodic), moments, 1)
        )
    return found[0], found[1]
