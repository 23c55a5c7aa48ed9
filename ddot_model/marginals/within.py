"""A marginal as its problem means it: cut to the state bounds, wrapped round periodic states."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np

from ddot_model.errors import ProblemError
from ddot_model.marginals.base import Marginal
from ddot_model.marginals.distribution import Independent
from ddot_model.marginals.simple import Atoms, Mixture, Points
from ddot_model.system import System
from ddot_model.values import Floats, read_only

_MOST_TURNS = 100
#: So many points are a sample, of which this share of the mass may stray outside the bounds.
_SAMPLE, _STRAY = 1_000, 0.01


def fitted(marginal: Marginal, names: Sequence[str], walls: Floats) -> Marginal:
    """The marginal, checked against the states and their bounds `walls`.

    A point outside them is an error, unless it belongs to the tail of a discrete distribution
    or of a large sample. That is cut off, as the tail of a density is, with a note.
    """
    if marginal.dimension != len(names):
        turned = isinstance(marginal, Points) and len(marginal.points) == len(names)
        raise ProblemError(
            f"it has {marginal.dimension} dimension(s), but the problem has {len(names)} "
            f"state(s): {', '.join(names)}{'; each point is a row' if turned else ''}"
        )
    if isinstance(marginal, Points):
        return _points_within(marginal, names, walls)
    if np.isfinite(walls).any():
        low, high = marginal.extent().T
        if ((high < walls[:, 0]) | (low > walls[:, 1])).any():
            raise ProblemError(f"none of its mass lies within the state bounds {walls.tolist()}")
    return marginal


def _points_within(marginal: Points, names: Sequence[str], walls: Floats) -> Points:
    points, given = marginal.points, marginal.given_weights
    # A float32 of pi lies beyond pi, but is meant to lie on it.
    onto = np.clip(points, *walls.T)
    beyond = np.abs(points - onto) > marginal.blur * np.abs(points)
    if marginal.blur:
        points = read_only(np.where(beyond, points, onto))
        marginal = marginal._with(points=points)
    outside = beyond.any(axis=1)
    if not outside.any():
        return marginal
    lost, kept = marginal.weights[outside].sum(), None
    if marginal.weights[~outside].any():
        kept = Points(points[~outside], None if given is None else given[~outside])
        kept = kept._with(precision=marginal.precision, blur=marginal.blur)
    row = int(np.argmax(outside & ((marginal.weights > 0) | (lost == 0))))
    axis = int(np.argmax(beyond[row]))
    first = f"{marginal.place(row)} has {names[axis]} = {points[row, axis]:.10g}"
    if isinstance(marginal, Atoms):
        if kept is None:
            raise ProblemError(f"none of its mass lies within the state bounds {walls.tolist()}")
        note = f"the state bounds cut off {lost:.3g} of it; the rest is rescaled"
        return Atoms(kept.points, kept.weights).noting(*marginal.notes, *[note][: int(lost > 1e-9)])
    if kept is None or lost > (_STRAY if len(points) >= _SAMPLE else 0):
        others = f" (as are {outside.sum() - 1:,} more)" if outside.sum() > 1 else ""
        raise ProblemError(f"{first}, outside the state's bounds {walls[axis].tolist()}{others}")
    return kept.noting(
        *marginal.notes,
        f"{outside.sum():,} of its {len(points):,} points, with {lost:.3g} of the mass, lie "
        f"outside the state bounds and are left out ({first})",
    )


def wrapped_masses(marginal: Marginal, edges: Sequence[Floats], system: System) -> Floats:
    """The mass of each cell, with that of its copies a whole number of periods away."""
    periods = np.where(system.periodic, np.diff(system.state_bounds).ravel(), 0.0)
    return _wrapped(marginal, edges, periods, [x.name for x in system.x])


def _wrapped(
    marginal: Marginal, edges: Sequence[Floats], periods: Floats, names: Sequence[str]
) -> Floats:
    """The same, with the period 0 for a state that has none."""
    if not periods.any():
        return marginal.cell_masses(edges)
    if isinstance(marginal, Mixture):
        parts = [_wrapped(part, edges, periods, names) for part in marginal.components]
        return np.tensordot(marginal.weights, parts, 1)
    if isinstance(marginal, Independent):
        sides = zip(marginal.components, edges, periods[:, None], names, strict=True)
        parts = [_wrapped(part, [each], period, [name]) for part, each, period, name in sides]
        return reduce(np.multiply.outer, parts)
    if isinstance(marginal, Points):
        return Points(_wound(marginal.points, edges, periods), marginal.weights).cell_masses(edges)
    copies = []
    for each, ends, period, name in zip(edges, marginal.extent(), periods, names, strict=True):
        first, last = np.floor((ends - each[0]) / period) if period else (0, 0)
        if not last - first <= _MOST_TURNS:
            raise ProblemError(f"it winds round {name} more than {_MOST_TURNS} times")
        copies.append([each + turn * period for turn in range(int(first), int(last) + 1)])
    return reduce(np.add, map(marginal.cell_masses, product(*copies)))


def _wound(points: Floats, edges: Sequence[Floats], periods: Floats) -> Floats:
    """The copy of each point that lies between the edges, so that it is counted once."""
    points = points.copy()
    for axis in np.flatnonzero(periods).tolist():
        lower, upper = edges[axis][[0, -1]]
        points[:, axis] = np.minimum(lower + (points[:, axis] - lower) % periods[axis], upper)
    return points


def sample_within(
    marginal: Marginal, system: System, rng: np.random.Generator, count: int
) -> Floats:
    """`count` draws from the part of the marginal that lies within the state bounds."""
    lower, upper = system.state_bounds.T
    kept = np.empty((0, len(lower)))
    for size in (count, 4 * count, *[max(4 * count, 10**6)] * 20):
        draws = system.wrap(marginal.sample(rng, size))
        kept = np.concatenate([kept, draws[((draws >= lower) & (draws <= upper)).all(axis=1)]])
        if len(kept) >= count:
            return kept[:count]
    raise ProblemError("too little of the marginal lies within the state bounds to sample from it")
