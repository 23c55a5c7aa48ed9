"""The lattice on which listed controls and listed outcomes keep a state, if there is one."""

from fractions import Fraction

import numpy as np

from ddot_model.marginals.simple import Points
from ddot_model.problem import Problem
from ddot_model.symbolic.algebra import rational
from ddot_model.values import Floats
from formulations.fitting.drifts import common_length
from formulations.graph.quadrature import is_discrete, quadrature

#: So many paths are drawn, for so many steps at most.
_PATHS, _STEPS = 64, 60
#: States that a unit divides only after so many parts of their range lie on no lattice.
_MOST_PARTS = 20_000


def landing_units(problem: Problem, origin: Floats) -> list[Fraction]:
    """For each state, a length of which all that it reaches are multiples, counted from `origin`.

    It is 0 where there is none. The paths start at the initial points, or else at `origin`.
    """
    system, rng = problem.disturbed, np.random.default_rng(0)
    listed = problem.control_values or problem.noise
    if not listed or not all(map(is_discrete, problem.noise.values())):
        return [Fraction(0)] * len(origin)
    ends = [each.points for each in problem.marginals if isinstance(each, Points)]
    first = ends[0] if isinstance(problem.initial, Points) else origin[None]
    x, outcomes = rng.choice(first, _PATHS), quadrature(problem).points
    # A control that varies freely needs nodes only for doing nothing.
    values = [
        problem.control_values.get(u, (float(np.clip(0.0, *bounds)),))
        for u, bounds in zip(problem.controls, problem.system.control_bounds, strict=True)
    ]
    reached = [x, *(each[:_PATHS] for each in ends)]
    for k in range(min(problem.steps, _STEPS)):
        u = np.column_stack([rng.choice(each, _PATHS) for each in values])
        y = system.step(k, x, np.hstack([u, rng.choice(outcomes, _PATHS)]))
        inside = (y == np.clip(y, *system.state_bounds.T)).all(axis=1) & np.isfinite(y).all(axis=1)
        reached.append(x := np.where(inside[:, None], y, x))
    return [_unit(each) for each in (np.vstack(reached) - origin).T]


def _unit(offsets: Floats) -> Fraction:
    size = float(np.abs(offsets).max())
    if not size:
        return Fraction(0)
    lengths = np.unique(offsets.round(11 - int(np.ceil(np.log10(size)))))
    unit = Fraction(0)
    for each in lengths[np.argsort(np.abs(lengths))].tolist():
        unit = common_length([unit, rational(each)])
        if unit and unit * _MOST_PARTS < np.ptp(offsets):
            return Fraction(0)
    return unit
