"""A user's SymPy expression or text, checked and put in the problem's own symbols."""

import math
from collections.abc import Mapping, Sequence, Sized
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair
from sympy.logic.boolalg import Boolean

from ddot_model import limits
from ddot_model.errors import ProblemError, shown, unknown
from ddot_model.symbolic import algebra
from ddot_model.symbolic.entries import Entry
from ddot_model.symbolic.meant import widened
from ddot_model.symbolic.parser import (
    SavedText,
    parse_condition,
    parse_either,
    parse_expression,
    plain,
)
from ddot_model.symbolic.printing import expression_text
from ddot_model.symbolic.variables import DRESSED, entries_of, undressed, variable_name

_STRUCTURE = (sp.Add, sp.Mul, sp.Pow, sp.Piecewise, ExprCondPair, Relational)
_KNOWN = (*_STRUCTURE, sp.And, sp.Or, sp.Not, sp.ITE, Entry, *algebra.FUNCTIONS.values())
_PENDING = (sp.Derivative, sp.Sum, sp.Product, sp.Integral, sp.Subs, sp.UnevaluatedExpr)
#: Functions of SymPy that the expression language spells with others.
_REWRITES: dict[Any, Any] = {
    sp.Xor: lambda *parts: sp.Xor(*parts).to_nnf(simplify=False),
    sp.Implies: lambda premise, conclusion: ~premise | conclusion,
    sp.KroneckerDelta: lambda i, j, *_: sp.Piecewise((1, sp.Eq(i, j)), (0, True)),
    sp.sinc: lambda x: sp.Piecewise((1, sp.Eq(x, 0)), (sp.sin(x) / x, True)),
    sp.frac: lambda x: x - sp.floor(x),
    sp.factorial: lambda x: sp.gamma(x + 1),
}
_NO_NUMBERS = (bool, bytes, np.bool_, np.complexfloating)
#: An expression no deeper than this is surely within the parser's limit once it is written out.
_SHALLOW = limits.EXPRESSION_NESTING // 3


def name_of(key: Any) -> str:
    """The name of a state, control or parameter, given as a symbol or as text."""
    if (name := key if isinstance(key, str) else variable_name(key)) is None:
        raise ProblemError(f"expected a SymPy symbol or a name, got {shown(key)}")
    if len(name) > limits.NAME_CHARACTERS:
        raise ProblemError(f"{shown(name)}... is longer than {limits.NAME_CHARACTERS} characters")
    if not plain(name).strip() or not name.isprintable() or "`" in plain(name):
        raise ProblemError(f"{shown(name)} is not a name: it must be visible text without a `")
    return name


def as_expression(value: Any, names: Sequence[str]) -> sp.Expr:
    """A number-valued expression in the declared `names`."""
    if isinstance(value, str):
        value = parse_expression(value, names)
    elif isinstance(value, Real) and not isinstance(value, bool | sp.Basic):
        value = sp.Rational(algebra.rational(_finite(value)))
    elif isinstance(value, sp.MatrixBase | sp.MatrixExpr) and value.shape == (1, 1):
        (value,) = entries_of(value)
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        raise ProblemError(f"expected a scalar expression or a number, got {type(value).__name__}")
    return _canonical(value, names)


def _finite(value: Any) -> float:
    if math.isinf(number := as_number(value)):
        raise ProblemError(f"expected a finite number, got {number}")
    return number


def as_condition(value: Any, names: Sequence[str]) -> Boolean:
    """An inequality, or several combined, in the declared `names`."""
    if isinstance(value, str):
        value = parse_condition(value, names)
    elif isinstance(value, bool):
        raise ProblemError(f"expected a condition, got {value}; in SymPy, equality is Eq(a, b)")
    if isinstance(value, sp.Expr) or not isinstance(value, Boolean):
        raise ProblemError("expected a condition, such as x < 1")
    return _canonical(value, names)


def as_quantity(value: Any, names: Sequence[str]) -> sp.Basic:
    """An expression or a condition in the declared `names`, whichever it is."""
    value = parse_either(value, names) if isinstance(value, str) else value
    is_condition = isinstance(value, Boolean | bool) and not isinstance(value, sp.Expr)
    return (as_condition if is_condition else as_expression)(value, names)


def as_number(value: Any) -> float:
    """A float, possibly infinite, from a number or a constant expression such as "2*pi"."""
    if isinstance(value, str):
        text = plain(value).strip().lower().replace("\u221e", "inf")
        endless = text.lstrip("+-") in ("inf", "infinity", "oo")
        value = (-math.inf if text[0] == "-" else math.inf) if endless else parse_expression(value)
    elif getattr(value, "dtype", None) in (np.float16, np.float32):
        value = widened(np.asarray(value))
    try:
        number = math.nan if isinstance(value, _NO_NUMBERS) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isnan(number):
        raise ProblemError(f"expected a number, got {shown(value)}")
    return number


def as_interval(value: Any) -> tuple[float, float]:
    """`(lower, upper)` as floats, with lower <= upper. None is no bound."""
    if value is None:
        return -math.inf, math.inf
    if isinstance(value, sp.Interval):
        value = value.start, value.end
    listed = isinstance(value, Sized) and np.iterable(value)
    if not listed or isinstance(value, str | bytes | Mapping | set) or len(value) != 2:
        raise ProblemError(f"expected [lower, upper], got {shown(value)}")
    ends = zip(value, (-math.inf, math.inf), strict=True)
    lower, upper = (endless if end is None else as_number(end) for end, endless in ends)
    if lower > upper or lower == math.inf or upper == -math.inf:
        raise ProblemError(f"[{lower:g}, {upper:g}] is empty; write [lower, upper]")
    return lower, upper


def _canonical(expression: sp.Basic, names: Sequence[str]) -> sp.Basic:
    """The expression in the problem's symbols, with only what a problem file can hold."""
    parts, _ = _survey(expression)
    if any(isinstance(part, _PENDING) for part in parts):
        real = {each: algebra.symbol(each.name) for each in parts if each.is_Symbol}
        parts, _ = _survey(expression := expression.xreplace(real).doit())
    if any(isinstance(part, DRESSED) for part in parts):
        parts, _ = _survey(expression := undressed(expression, names))
    for kind, rewrite in _REWRITES.items():
        if any(isinstance(part, kind) for part in parts):
            parts, _ = _survey(expression := expression.replace(kind, rewrite))
    if sp.oo in parts or -sp.oo in parts:
        raise ProblemError("it holds infinity; to rule moves out, list them under forbidden")
    symbols = [part for part in parts if part.is_Symbol]
    if strangers := {each.name for each in symbols} - set(names):
        raise ProblemError(unknown("name", min(strangers), names))
    # Functions are checked afterwards: conjugate(x) and the like vanish once x is real.
    result = algebra.substitute(expression, {each: algebra.symbol(each.name) for each in symbols})
    parts, depth = _survey(result)
    for part in parts:
        if part.args and not isinstance(part, _KNOWN):
            raise ProblemError(unknown("function", type(part).__name__, algebra.FUNCTIONS))
    if depth > _SHALLOW:
        read = parse_expression if isinstance(result, sp.Expr) else parse_condition
        read(SavedText(expression_text(result, tuple(names))), names)
    return result


def _survey(expression: sp.Basic) -> tuple[list[sp.Basic], int]:
    """The distinct parts and the depth, found without walking a shared part twice."""
    sizes: dict[int, int] = {}
    depths: dict[int, int] = {}
    parts = []

    def visit(part: sp.Basic, level: int) -> None:
        if level > 2 * limits.EXPRESSION_NESTING:
            raise ProblemError(f"nested more than {limits.EXPRESSION_NESTING} levels deep")
        if id(part) not in sizes:
            inner = part.args
            for each in inner:
                visit(each, level + 1)
            sizes[id(part)] = 1 + sum(sizes[id(each)] for each in inner)
            depths[id(part)] = 1 + max((depths[id(each)] for each in inner), default=0)
            parts.append(part)

    visit(expression, 0)
    if sizes[id(expression)] > limits.EXPRESSION_OPERATIONS:
        raise ProblemError(f"it has more than {limits.EXPRESSION_OPERATIONS:,} operations")
    return parts, depths[id(expression)]
