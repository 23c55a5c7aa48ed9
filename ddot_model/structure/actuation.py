"""Full actuation: the dynamics solved for the control that takes x to y."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product

import numpy as np
import sympy as sp

from ddot_model.structure.linear_quadratic import has_degree
from ddot_model.structure.moves import Columns, Move, Mover, Moves
from ddot_model.symbolic.numeric import vectorise
from ddot_model.system import System

Formulas = tuple[sp.Expr, ...]

_MOST_COUPLED_STATES = 4
#: With more candidate controls than this for one move, a grid of controls is the cheaper way.
_MOST_BRANCHES = 256
_MOST_TURNS = 5
_INVERSES = {
    sp.exp: sp.log,
    sp.log: sp.exp,
    sp.sinh: sp.asinh,
    sp.asinh: sp.sinh,
    sp.tanh: sp.atanh,
    sp.atanh: sp.tanh,
    sp.atan: sp.tan,
}


@dataclass(frozen=True, eq=False)
class Actuation(Moves):
    """The controls that solve f(x, u, k) = y.

    Attributes
    ----------
    branches
        Candidate controls, as formulas in (x, y, k). The move x -> y uses the cheapest that
        lands on y, keeps the control bounds and is not forbidden.
    affine
        Whether f is affine in u.
    always_lands
        Whether every candidate lands on y for all x and y, so that none needs checking.
    """

    system: System
    y: tuple[sp.Symbol, ...]
    branches: tuple[tuple[sp.Expr, ...], ...]
    affine: bool
    always_lands: bool
    blur: float = 0.0
    fines: tuple[float, ...] = ()
    steps: int = 1

    @property
    def joins_all(self) -> bool:
        system = self.system
        free = self.fines or np.isinf(system.control_bounds).all()
        barred = system.forbidden != sp.false or system.cost_has_pole
        return bool(self.always_lands and free and not barred)

    @cached_property
    def _mover(self) -> Mover:
        return Mover(self.system, self.y, self.branches, self.always_lands, self.blur, self.fines)

    def candidates(self, k: int, x: Columns, y: Columns) -> Iterator[Move]:
        return self._mover.candidates(k, x, y)


def full_actuation(system: System, extra_turns: int = 0) -> Actuation | None:
    """Solve the dynamics for the controls, if there are as many as states and that can be done."""
    if len(system.u) != len(system.x):
        return None
    y = tuple(sp.Dummy(f"{x.name}_next", real=True) for x in system.x)
    rest = tuple(map(sp.Float, np.clip(0.0, *system.control_bounds.T)))
    affine = has_degree(system.f, system.u, 1)
    found = _solve_affine(system, y, rest) if affine else _solve_separately(system, y, rest)
    turns = _turns(system, rest, extra_turns)
    if not 0 < len(found) * math.prod(map(len, turns)) <= _MOST_BRANCHES:
        return None
    gain = sp.Matrix(system.f).jacobian(system.u) if affine else None
    always_lands = gain is not None and not gain.free_symbols
    branches = [
        tuple(each.xreplace(dict(zip(y, goal, strict=True))) for each in branch)
        for goal in _windings(system, y, rest, turns)
        for branch in found
    ]
    if any(each.has(sp.zoo, sp.nan, sp.I) for branch in branches for each in branch):
        return None
    return Actuation(system, y, tuple(dict.fromkeys(branches)), affine, always_lands)


def _solve_affine(system: System, y: Formulas, rest: Formulas) -> list[Formulas]:
    """Solve gain * u = gap. The first candidate is the one for an invertible gain."""
    f, idle = sp.Matrix(system.f), dict.fromkeys(system.u, sp.S.Zero)
    # The derivative of an integrator's step still names the controls that it does not depend on.
    gain, gap = f.jacobian(system.u).xreplace(idle), sp.Matrix(y) - f.xreplace(idle)
    used = [[j for j, entry in enumerate(row) if entry != 0] for row in gain.tolist()]
    if sorted(used) == [[j] for j in range(len(y))]:
        choices = {j: _divided(gap[i], gain[i, j], rest[j]) for i, (j,) in enumerate(used)}
        return _combinations([choices[j] for j in range(len(y))])
    if not gain.free_symbols:
        return [] if _singular(gain, system) else [tuple(_inverse(gain) * gap)]
    if len(y) > _MOST_COUPLED_STATES or _singular(gain, system):
        return []
    # Where the gain has rank one the second candidate is the least solution, and at rank zero
    # the drift alone moves x.
    return [
        tuple(gain.adjugate() * gap * _reciprocal(gain.det(method="berkowitz"))),
        tuple(gain.T * gap * _reciprocal(sum(entry**2 for entry in gain))),
        rest,
    ]


def _inverse(gain: sp.Matrix) -> sp.Matrix:
    if all(entry.is_Rational for entry in gain):
        return gain.inv()
    # Exact elimination with entries such as cos(0.1) swells beyond use.
    return gain.evalf(30).inv().evalf(17)


def _singular(gain: sp.Matrix, system: System) -> bool:
    """Whether the gain is singular everywhere, judged at scattered states and the first stages."""
    if all(entry.is_Rational for entry in gain):
        return gain.det() == 0
    lower, upper = system.state_bounds.T
    lower = np.where(np.isinf(lower), np.minimum(upper, 1) - 2, lower)
    upper = np.where(np.isinf(upper), np.maximum(lower, -1) + 2, upper)
    shares = np.random.default_rng(0).random((64, len(lower)))
    entries = vectorise(list(gain), system.x, [system.k])(
        lower * (1 - shares) + upper * shares, np.arange(64)[:, None] % 8
    )
    matrices = np.stack(entries, axis=-1).astype(np.float64).reshape(-1, *gain.shape)
    matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    for axis in (1, 2):  # the units of the states and the controls must not matter
        matrices = matrices / np.abs(matrices).max(axis=axis, keepdims=True).clip(1e-300)
    return not (np.abs(np.linalg.det(matrices)) > 1e-12).any()


def _reciprocal(factor: sp.Expr) -> sp.Expr:
    # Unevaluated, so that a gain which is zero at one stage gives inf there and not an error.
    return sp.Pow(factor, -1, evaluate=bool(factor.is_number))


def _divided(gap: sp.Expr, gain: sp.Expr, rest: sp.Expr) -> list[sp.Expr]:
    """gap / gain; and the control at rest for where the gain vanishes and the drift moves x."""
    return [gap * _reciprocal(gain), *([] if gain.is_number or gain.is_nonzero else [rest])]


def _combinations(choices: list[list[sp.Expr]]) -> list[Formulas]:
    return list(islice(product(*choices), _MOST_BRANCHES + 1))


def _solve_separately(system: System, y: Formulas, rest: Formulas) -> list[Formulas]:
    """Solve dynamics in which each state has a control of its own."""
    roots: dict[sp.Symbol, list[sp.Expr]] = {}
    for f, goal in zip(system.f, y, strict=True):
        if len(used := [j for j, u in enumerate(system.u) if f.has(u)]) == 1:
            u = system.u[used[0]]
            roots[u] = _invert(f, goal, u, rest[used[0]])
    return _combinations([roots.get(u, []) for u in system.u])


def _invert(f: sp.Expr, goal: sp.Expr, u: sp.Symbol, rest: sp.Expr) -> list[sp.Expr]:
    """Every u that may solve f = goal, found by undoing the outermost operation of f in turn."""
    goals, idle = [goal], list[sp.Expr]()
    while f != u:
        inner = [part for part in f.args if part.has(u)]
        if len(inner) != 1 or len(goals) > _MOST_BRANCHES:
            return []
        others = [part for part in f.args if not part.has(u)]
        if f.is_Add:
            goals = [each - sp.Add(*others) for each in goals]
        elif f.is_Mul:
            reciprocal, *vanishing = _divided(sp.S.One, sp.Mul(*others), rest)
            goals, idle = [each * reciprocal for each in goals], idle or vanishing
        elif f.is_Pow and f.exp.is_number:
            goals = [sign * sp.Abs(each) ** (1 / f.exp) for each in goals for sign in (1, -1)]
        elif f.is_Pow and f.base.is_number and f.base.is_positive:
            goals = [sp.log(each) / sp.log(f.base) for each in goals]
        elif isinstance(f, sp.Abs):
            goals = [sign * each for each in goals for sign in (1, -1)]
        elif f.func in _INVERSES:
            goals = [_INVERSES[f.func](each) for each in goals]
        else:
            return []
        f = inner[0]
    return [*goals, *idle]


def _turns(system: System, rest: Formulas, extra: int) -> list[list[int]]:
    """For each state, the whole turns to try, counted from the copy of y nearest to the drift.

    They are all that bounded controls with constant gains can reach, and otherwise three.
    """
    turns = []
    for axis, f in enumerate(system.f):
        most = int(system.periodic[axis])
        if most and has_degree([f], system.u, 1):
            gains = [f.diff(u) for u in system.u]
            if all(gain.is_number for gain in gains):
                spans = np.abs(system.control_bounds - np.array(rest, float)[:, None]).max(axis=1)
                reach = sum(abs(float(g)) * s for g, s in zip(gains, spans, strict=True) if g != 0)
                share = reach / np.diff(system.state_bounds[axis])[0]
                most = math.floor(share + 0.5 + 1e-6) if share < _MOST_TURNS else 1
        most += extra if system.periodic[axis] else 0
        turns.append(sorted(range(-most, most + 1), key=abs))
    return turns


def _windings(
    system: System, y: Formulas, rest: Formulas, turns: list[list[int]]
) -> list[Formulas]:
    """The copies of y to aim at, whole periods apart."""
    choices = []
    for axis, goal in enumerate(y):
        if system.periodic[axis]:
            period = sp.Float(np.diff(system.state_bounds[axis])[0], 17)
            drift = system.f[axis].xreplace(dict(zip(system.u, rest, strict=True)))
            nearest = sp.floor((drift - goal) / period + sp.S.Half, evaluate=False)
            choices.append([goal + period * (nearest + extra) for extra in turns[axis]])
        else:
            choices.append([goal])
    return list(product(*choices))
