"""Additive noise on dynamics that can be solved for their controls.

    f(x, u, w) = f(x, u, c) + shift(w),     c a central value of the noise

The controls take x exactly to an aim, which is a node, at the mean cost. One kernel then carries
each aim to its outcomes, whatever x was, so a sweep is as fast as without noise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
import sympy as sp

from ddot_model.errors import ProblemError
from ddot_model.problem import Problem
from ddot_model.structure.actuation import Actuation, full_actuation
from ddot_model.structure.moves import Moves
from ddot_model.symbolic import algebra
from ddot_model.symbolic.numeric import vectorise
from ddot_model.system import System
from ddot_model.values import Floats
from formulations.graph.landing import OUTCOMES_AT_ONCE, landings
from formulations.graph.lattice import Lattice
from formulations.graph.layer import Layer
from formulations.graph.pair_stage import PairStage, undefined
from formulations.graph.quadrature import Quadrature, central_values, is_discrete, rule
from formulations.graph.stage import Arcs, ListedStage, Stage

#: The mean of a cost is written out up to so many terms, or up to this degree in the noise.
_MOST_TERMS, _HIGHEST_DEGREE = 32, 8


@dataclass(frozen=True, eq=False)
class AimedStage(PairStage):
    """A stage of pairs in which `after` holds the aims that are allowed."""

    outcomes: sparse.csr_array | None = None
    escapes: Floats | None = None


class _Split(NamedTuple):
    steered: tuple[sp.Expr, ...]
    shifts: tuple[sp.Expr, ...]


def aiming(problem: Problem) -> Actuation | None:
    """The controls that reach an aim, at the mean cost; None if the problem has no such form."""
    if problem.actuation is None or (split := _split(problem)) is None:
        return None
    if (cost := _mean_cost(problem)) is None:
        return None
    # An aim may lie in a forbidden region, if none of its outcomes does.
    steered = problem.system.replace(f=split.steered, L=cost, forbidden_states=sp.false)
    return full_actuation(steered)


def aimed_stage(
    problem: Problem, moves: Moves, k: int, before: Layer, after: Layer, noise: Quadrature
) -> Stage:
    """The stage whose `moves` come from `aiming`."""
    system, split = problem.system, _split(problem)
    assert split is not None
    columns = vectorise(split.shifts, tuple(problem.noise), [system.k])(noise.points, [k])
    shifts = np.stack(columns, axis=-1).astype(np.float64)
    if not np.isfinite(shifts).all():
        row, axis = np.argwhere(~np.isfinite(shifts))[0]
        values = zip(problem.noise, noise.points[row], strict=True)
        where = ", ".join(f"{name} = {value:.6g}" for name, value in values)
        raise undefined(f"dynamics.{system.x[axis]}", where, k)
    aims = after.points
    if after.lattice is not None and not moves.joins_all:
        aims = _widened(moves.system, k, before, after.lattice)
    blocks = np.array_split(aims, math.ceil(len(aims) * len(shifts) / OUTCOMES_AT_ONCE))
    allowed, outcomes, escapes = zip(
        *(
            landings(system, k + 1, system.wrap(each[:, None] + shifts), noise.weights, after)
            for each in blocks
        ),
        strict=True,
    )
    aims, kernel = aims[np.concatenate(allowed)], sparse.csr_array(sparse.vstack(outcomes, "csr"))
    if not len(aims):
        none = Arcs(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        return ListedStage((before.size, 0), none, np.empty((0, len(system.u))), outcomes=kernel)
    lost = np.concatenate(escapes)
    layer = Layer(aims, after.names, blur=after.blur)
    return AimedStage(moves, k, before, layer, kernel, lost if lost.any() else None)


def _widened(system: System, k: int, before: Layer, lattice: Lattice) -> Floats:
    """The nodes, and more beyond the box as far as the drift leads.

    Bounded controls may not hold a node at the edge within the box. With no move from there, no
    move whose noise may end there would be allowed either.
    """
    if lattice.kept is not None:
        return lattice.points
    drift = system.step(k, before.points, np.clip(0.0, *system.control_bounds.T))
    drift = np.vstack([drift[np.isfinite(drift).all(axis=1)], lattice.box.T])
    reach = np.clip([drift.min(axis=0), drift.max(axis=0)], *system.state_bounds.T)
    beyond = np.ceil(np.abs(reach - lattice.box.T) / lattice.spacing - 1e-6).clip(0, lattice.shape)
    axes = [
        np.concatenate([own[0] - h * np.arange(a, 0, -1), own, own[-1] + h * np.arange(1, b + 1)])
        for own, h, (a, b) in zip(lattice.axes, lattice.spacing, beyond.T, strict=True)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _split(problem: Problem) -> _Split | None:
    """The dynamics at the central values of the noise, and what the noise adds to that."""
    system, steered, shifts = problem.system, [], []
    names = [each.name for each in problem.noise]
    centre = algebra.exact_values(dict(zip(names, central_values(problem).tolist(), strict=True)))
    for f in problem.disturbed.f:
        plain, noisy = f.as_independent(*problem.noise, as_Add=True)
        if noisy.has(*system.x, *system.u):  # as in h*(u + w)
            more, noisy = sp.expand_mul(noisy).as_independent(*problem.noise, as_Add=True)
            plain += more
        if noisy.has(*system.x, *system.u):
            return None
        try:
            central = algebra.substitute(noisy, centre)
        except ProblemError:  # as 1/w has no value at a mean of 0
            return None
        steered.append(plain + central)
        shifts.append(noisy - central)
    return _Split(tuple(steered), tuple(shifts))


def _mean_cost(problem: Problem) -> sp.Expr | None:
    """The mean of the cost over the noise as a formula; None if that would be long."""
    cost, terms = problem.disturbed.L, 1
    for w, law in problem.noise.items():
        if not cost.has(w):
            continue
        points, weights, _ = rule(law)
        plain, noisy = cost.as_independent(w, as_Add=True)
        if is_discrete(law) and terms * len(weights) <= _MOST_TERMS:
            terms *= len(weights)
            parts = [(p, _at(noisy, w, z)) for p, z in zip(weights, points[:, 0], strict=True)]
        elif noisy.is_polynomial(w):  # Taylor's formula round the mean
            mean, derivatives = float(weights @ points[:, 0]), [noisy]
            while derivatives[-1].has(w):
                if len(derivatives) > _HIGHEST_DEGREE:
                    return None
                derivatives.append(derivatives[-1].diff(w))
            parts = [
                (weights @ (points[:, 0] - mean) ** n / math.factorial(n), _at(each, w, mean))
                for n, each in enumerate(derivatives)
                if n != 1
            ]
        else:
            return None
        cost = plain + sp.Add(*(sp.Float(p, 17) * each for p, each in parts if p))
    return cost


def _at(formula: sp.Expr, w: sp.Symbol, value: float) -> sp.Expr:
    return algebra.substitute(formula, algebra.exact_values({w.name: float(value)}))
