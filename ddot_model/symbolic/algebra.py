"""The functions that expressions may use, and arithmetic on them that cannot run away.

SymPy evaluates as it builds, so `9^9^9^9` has to be refused before it is built. Every power
and function call, whether from text or from a parameter's value, goes through this module.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache
from itertools import islice
from typing import Any

import sympy as sp
from sympy.core.evalf import PrecisionExhausted

from ddot_model import limits
from ddot_model.errors import ProblemError
from ddot_model.symbolic.logic import guarded, plain_comparison

_PLAIN = (
    "sin cos tan cot sec csc asin acos atan atan2 sinh cosh tanh asinh acosh atanh "
    "exp log erf erfc gamma sign floor"
)
#: The SymPy function behind each name that survives in an expression.
FUNCTIONS: dict[str, Any] = {name: getattr(sp, name) for name in _PLAIN.split()} | {
    "abs": sp.Abs,
    "min": sp.Min,
    "max": sp.Max,
    "ceil": sp.ceiling,
    "mod": sp.Mod,
    "heaviside": sp.Heaviside,
}
_EXACT_BITS = 4_000
_EXACT_ROOT = 64
_EXACT_DEPTH = 8
#: SymPy simplifies these at a cost that can explode, so they are evaluated only on numbers.
_LEFT_ALONE = (sp.Mod, sp.Min, sp.Max)


def symbol(name: str) -> sp.Symbol:
    """The one symbol that stands for `name`."""
    return sp.Symbol(name, real=True)


def rational(value: float) -> Fraction:
    """The fraction that a person means by this float: 0.1 is 1/10, and 1 / 3 is 1/3."""
    simple = Fraction(value).limit_denominator(10_000)
    return simple if float(simple) == value and abs(value) < 2**53 else Fraction(repr(float(value)))


def checked(expression: sp.Expr) -> sp.Expr:
    """Refuse a constant that is not a real number within the range of a float.

    One too intricate to keep exact is rounded to a float's digits.
    """
    if expression.is_number:
        try:
            value = complex(expression)
        except PrecisionExhausted:
            raise ProblemError("a constant in it cannot be evaluated accurately") from None
        except (TypeError, ValueError, ArithmeticError):
            value = complex(math.inf if expression.is_Rational else math.nan)
        if math.isnan(value.real) or value.imag:
            raise ProblemError("a constant in it is undefined or not real (as 1/0 or sqrt(-1) are)")
        if math.isinf(value.real):
            raise ProblemError("a constant in it is too large (above 1e308)")
        # Numerator and denominator are written out as numbers, so each must be within range too.
        if expression.is_Rational and max(abs(expression.p), expression.q) > 10**308:
            return sp.Rational(rational(value.real))
        if _deeper(expression, _EXACT_DEPTH):
            return sp.Rational(rational(value.real))
    return expression


def _deeper(expression: sp.Basic, depth: int) -> bool:
    return depth < 0 or any(_deeper(part, depth - 1) for part in expression.args)


def _check_logarithms(exponent: sp.Expr) -> None:
    """SymPy turns exp(n*log(y)) into y^n at once."""
    for term in sp.Add.make_args(exponent):
        factor, rest = term.as_coeff_Mul()
        varying = [part for part in sp.Mul.make_args(rest) if not part.is_number] or [rest]
        if len(varying) == 1 and abs(factor) > limits.EXPONENT and _is_logarithm(varying[0]):
            raise ProblemError(f"it amounts to an exponent above {limits.EXPONENT:,}")


def _is_logarithm(part: sp.Expr) -> bool:
    if part.is_Add or part.is_Mul:
        return any(map(_is_logarithm, part.args))
    return isinstance(part, sp.log)


def _check_cases(pairs: Sequence[Any]) -> None:
    """SymPy multiplies out every piecewise that stands within a condition."""
    for _, when in pairs:
        inner = (each for each in sp.preorder_traversal(when) if isinstance(each, sp.Piecewise))
        cases = math.prod(1 + _comparisons(each) for each in islice(inner, 8))
        if cases > limits.CASES_IN_CONDITION:
            raise ProblemError(
                f"a condition in it splits into more than {limits.CASES_IN_CONDITION} cases"
            )


def _comparisons(expression: sp.Basic) -> int:
    return sum(part.is_Relational for part in sp.preorder_traversal(expression))


def _manageable(function: Any, parts: Sequence[sp.Expr]) -> Sequence[sp.Expr]:
    """The terms or factors, with floats for coefficients if the exact result would be huge."""
    split = [part.as_coeff_Mul(rational=True) for part in parts]
    factors = [factor for factor, _ in split]
    growing = [f.p * f.q for f in factors] if function is sp.Mul else {f.q for f in factors}
    if sum(each.bit_length() - 1 for each in growing) <= 5 * _EXACT_BITS:
        return parts
    return [sp.Float(factor, 30) * rest for factor, rest in split]


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """`base ** exponent`, exact unless that would be slow."""
    if exponent.is_number:
        size = abs(float(checked(exponent)))
        if size > limits.EXPONENT:
            raise ProblemError(f"the exponent {size:g} is above the limit of {limits.EXPONENT:,}")
        factor = base.as_coeff_Mul()[0]
        bits = max(factor.p.bit_length(), factor.q.bit_length()) if factor.is_Rational else 0
        root = exponent.q if exponent.is_Rational else 1
        if root > _EXACT_ROOT:
            exponent = sp.Float(float(exponent))
        elif bits * max(size, root) > _EXACT_BITS:
            base = sp.Float(factor, 20) * base.as_coeff_Mul()[1]
    _check_logarithms(exponent)
    result = sp.Pow(base, exponent)
    for part in sp.Mul.make_args(result):
        checked(part)
        if part.is_Pow and part.exp.is_number and abs(float(part.exp)) > limits.EXPONENT:
            raise ProblemError(f"its exponents multiply to above the limit of {limits.EXPONENT:,}")
    return checked(result)


def call(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """`function(*arguments)`, with SymPy's complaints turned into a `ProblemError`."""
    if function is sp.Pow:
        return power(*arguments)
    if function is sp.gamma and arguments[0].is_number and abs(arguments[0]) > 171:
        raise ProblemError("gamma of a constant beyond 171 is out of range")
    if function is sp.exp:
        _check_logarithms(arguments[0])
    elif function is sp.Piecewise:
        _check_cases(arguments)
    elif function in (sp.Add, sp.Mul):
        arguments = _manageable(function, arguments)
    symbolic = function in _LEFT_ALONE and not all(each.is_number for each in arguments)
    if function is sp.Mod and arguments[1] == 0:
        raise ProblemError("mod by zero is undefined")
    try:
        arguments = guarded(function, arguments)
        result = function(*arguments, evaluate=False) if symbolic else function(*arguments)
    except ProblemError:
        raise
    except (TypeError, ValueError, ArithmeticError, NotImplementedError) as error:
        name = getattr(function, "__name__", "it").lower()
        raise ProblemError(f"{name} cannot take these arguments ({error})") from None
    return checked(result) if isinstance(result, sp.Expr) else plain_comparison(result)


def substitute(expression: sp.Basic, values: Mapping[sp.Symbol, sp.Expr]) -> sp.Basic:
    """Replace symbols or other parts by `values`, and floats by the fractions they stand for."""

    @cache
    def rebuilt(part: sp.Basic) -> sp.Basic:
        if part.is_Symbol or part in values:
            return values.get(part, part)
        if part.is_Float or (part.is_NumberSymbol and part not in (sp.pi, sp.E)):
            return sp.Rational(rational(float(checked(part))))
        if not part.args:
            return checked(part) if isinstance(part, sp.Expr) else part
        return call(part.func, [*map(rebuilt, part.args)])

    return rebuilt(expression)


def exact_values(parameters: Mapping[str, Any]) -> dict[sp.Symbol, sp.Expr]:
    """Named numbers in the form that `substitute` takes. Lists of numbers are left out."""
    return {
        symbol(name): sp.Rational(rational(value))
        for name, value in parameters.items()
        if not isinstance(value, tuple)
    }
