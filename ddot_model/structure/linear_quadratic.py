"""Structure read off the formulas: polynomial degree, and linear-quadratic data."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from ddot_model.errors import ProblemError
from ddot_model.symbolic.integrated import Integrated
from ddot_model.symbolic.numeric import vectorise
from ddot_model.system import System
from ddot_model.values import Floats, read_only


@dataclass(frozen=True, eq=False)
class LinearQuadratic:
    """Affine dynamics and a quadratic cost. The first axis of each array is the stage.

    x[k + 1] = A x + B u + drift
    L        = x'Qx + u'Ru + 2 x'Nu + q.x + r.u + constant
    """

    A: Floats
    B: Floats
    drift: Floats
    Q: Floats
    R: Floats
    N: Floats
    q: Floats
    r: Floats
    constant: Floats


def degree(expression: sp.Basic, variables: Collection[sp.Symbol]) -> int | None:
    """The total degree in `variables`, as written, or None if it is not a polynomial in them.

    Nothing is expanded. Coefficients may be any function of the other symbols.
    """
    if expression.free_symbols.isdisjoint(variables):
        return 0
    if expression.is_Symbol:
        return 1
    if isinstance(expression, Integrated):
        return _degree_of_step(expression, variables)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        inner = degree(expression.base, variables)
        return None if inner is None else inner * int(expression.exp)
    if isinstance(expression, sp.Piecewise):
        if any(when.has(*variables) for _, when in expression.args):
            return None
        parts = [value for value, _ in expression.args]
    elif expression.is_Add or expression.is_Mul:
        parts = expression.args
    else:
        return None
    degrees = [found for part in parts if (found := degree(part, variables)) is not None]
    if len(degrees) < len(parts):
        return None
    return sum(degrees) if expression.is_Mul else max(degrees)


def _degree_of_step(step: Integrated, variables: Collection[sp.Symbol]) -> int | None:
    """Linear equations stay linear. An entry that no rate uses, such as a cost, may be more."""
    y, rates = step.inner[1:], sp.Tuple(*step.rates)
    used = [rate for rate, own in zip(rates, y, strict=True) if rates.has(own)]
    if not has_degree([*used, *step.start], (*variables, *y), 1):
        return None
    own = degree(rates[step.index], (*variables, *y))
    return None if own is None else max(own, 1)


def has_degree(
    expressions: Sequence[sp.Basic], variables: Collection[sp.Symbol], most: int
) -> bool:
    """Whether each expression is a polynomial in `variables` of degree at most `most`."""
    return all(degree(each, variables) in range(most + 1) for each in expressions)


def linear_quadratic(system: System, steps: int) -> LinearQuadratic | None:
    """The matrices, if the dynamics are affine and the cost quadratic. Bounds are not looked at."""
    z, n = (*system.x, *system.u), len(system.x)
    if not (has_degree(system.f, z, 1) and has_degree([system.L], z, 2)):
        return None

    def at_zero(expressions: Sequence[sp.Expr], place: str, *shape: int) -> Floats:
        evaluate = vectorise(expressions, z, [system.k])
        values = np.stack(evaluate(np.zeros(len(z)), np.arange(steps)[:, None]), axis=-1)
        if not np.isfinite(values).all():
            stage = np.argwhere(~np.isfinite(values))[0, 0]
            raise ProblemError(f"{place}: undefined at the stage k = {stage}")
        return read_only(values.astype(np.float64).reshape(steps, *shape))

    gradient = [system.L.diff(each) for each in z]
    jacobian = at_zero([f.diff(each) for f in system.f for each in z], "dynamics", n, len(z))
    form = at_zero([g.diff(each) / 2 for g in gradient for each in z], "cost", len(z), len(z))
    linear = at_zero(gradient, "cost", len(z))
    return LinearQuadratic(
        A=jacobian[:, :, :n],
        B=jacobian[:, :, n:],
        drift=at_zero(system.f, "dynamics", n),
        Q=form[:, :n, :n],
        R=form[:, n:, n:],
        N=form[:, :n, n:],
        q=linear[:, :n],
        r=linear[:, n:],
        constant=at_zero([system.L], "cost"),
    )
