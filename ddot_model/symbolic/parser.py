"""Text to SymPy, by recursive descent. No Python is evaluated.

either     = both { ("or" | "|") both }
both       = negation { ("and" | "&") negation }
negation   = ("not" | "~") negation | sum { ("<" | "<=" | ">" | ">=" | "==" | "!=") sum }
sum        = product { ("+" | "-") product }
product    = signed { ("*" | "/") signed }
signed     = ("+" | "-") signed | atom [ ("^" | "**") signed ]
atom       = number | name | name "[" sum "]" | name "(" list ")" | "(" list ")"

A name that is more than letters, digits and _ stands in backquotes: `x_{1}`.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

from ddot_model import limits
from ddot_model.errors import ProblemError, unknown
from ddot_model.symbolic import algebra
from ddot_model.symbolic.entries import Entry

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<quoted>`[^`]+`)|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>&|~\[\]])|(?P<other>\S)"
)
KEYWORDS = ("and", "or", "not")
_SUPERSCRIPT = re.compile("[\u207a\u207b]?[\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217\u2219", "*")
    | dict.fromkeys("\u00f7\u2044\u2215", "/")
    | {"\u2264": "<=", "\u2265": ">=", "\u2260": "!=", "\u200b": "", "\ufeff": ""}
)
_RELATIONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "==": sp.Eq, "!=": sp.Ne}
_CONSTANTS = {"pi": sp.pi, "\u03c0": sp.pi, "e": sp.E, "E": sp.E, "true": sp.true, "True": sp.true}
_CONSTANTS |= {"false": sp.false, "False": sp.false}
_CALLS: dict[str, Any] = (
    algebra.FUNCTIONS
    | {f"arc{name}": algebra.FUNCTIONS[f"a{name}"] for name in ("sin", "cos", "tan", "tan2")}
    | {"ln": sp.log, "ceiling": sp.ceiling, "pow": sp.Pow, "piecewise": sp.Piecewise}
    | {
        "sqrt": lambda x: algebra.power(x, sp.S.Half),
        "log10": lambda x: sp.log(x, 10),
        "log2": lambda x: sp.log(x, 2),
        "hypot": lambda x, y: algebra.power(
            algebra.power(x, sp.S(2)) + algebra.power(y, sp.S(2)), sp.S.Half
        ),
    }
)
_ARGUMENTS = dict.fromkeys(("atan2", "arctan2", "mod", "pow", "hypot"), (2,))
_ARGUMENTS_OPTIONAL = ("log", "heaviside")


_ADVICE = {
    "=": "; equality is ==",
    "%": "; the remainder is mod(a, b)",
    "|": "; the absolute value is abs(x)",
    "if": "; write piecewise(condition, value, value otherwise)",
    "\u221a": "; write sqrt(x)",
    "[": "; only round brackets group",
    "{": "; only round brackets group",
}


class SavedText(str):
    """An expression written out from SymPy, which can be far longer than one that is typed."""


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def plain(text: str) -> str:
    """`text` with typographic signs, superscripts and look-alike letters in their plain form."""
    text = _SUPERSCRIPT.sub(lambda match: f"^({match[0]})", text)
    text = re.sub("[\u00bc-\u00be\u2150-\u215e]", lambda match: f"({match[0]})", text)
    # Other raised letters and digits after a digit must not pass for part of a name or number.
    text = re.sub("[\u02b0-\u02b8\u02e1-\u02e3\u1d2c-\u1d61\u2071\u207f]+", r"^(\g<0>)", text)
    text = re.sub("(?<![\\w.])([0-9.]+)(?=[\u2080-\u2089])", r"\1 ", text)
    return unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)


def parse_expression(text: str, names: Iterable[str] = ()) -> sp.Expr:
    """Read a number-valued expression in the declared `names`, which win over built-in ones."""
    return _number(_Parser(text, names).whole())


def parse_condition(text: str, names: Iterable[str] = ()) -> Boolean:
    """Read an inequality, or several joined by `and`, `or` and `not`."""
    return _condition(_Parser(text, names).whole())


def parse_either(text: str, names: Iterable[str] = ()) -> sp.Basic:
    """Read an expression or a condition."""
    value = _Parser(text, names).whole()
    return value if isinstance(value, Boolean) else _number(value)


def sums_in(text: str, names: Iterable[str] = ()) -> dict[sp.Expr, list[sp.Expr]]:
    """Each sum in the text, with its terms in the order in which they stand there."""
    parser = _Parser(text, names)
    parser.whole()
    order: dict[sp.Expr, list[sp.Expr]] = {}
    for total, terms in parser.sums:  # an inner sum comes before the one that it is merged into
        order[total] = [part for each in terms for part in order.get(each, sp.Add.make_args(each))]
    return order


def _number(value: Any) -> sp.Expr:
    if isinstance(value, tuple):
        raise ProblemError("a comma stands outside a function call; decimals take a point: 0.5")
    if not isinstance(value, sp.Expr):
        raise ProblemError("a condition stands where a number is needed; use piecewise(...)")
    return value


def _condition(value: Any) -> Boolean:
    if isinstance(value, sp.Expr) or not isinstance(value, Boolean):
        raise ProblemError("expected a condition, such as x < 1")
    return value


def _literal(text: str) -> sp.Expr:
    digits, _, exponent = text.lower().partition("e")
    if len(digits) > 1_500 or len(exponent) > 5 or abs(int(exponent or 0)) > 400:
        raise ProblemError(f"the number {text[:30]} is out of range")
    return algebra.checked(sp.Rational(Fraction(text)))


def _piecewise(arguments: list[Any]) -> sp.Expr:
    """Read piecewise(condition, value, ..., otherwise), or SymPy's (value, condition) pairs."""
    if all(isinstance(pair, tuple) and len(pair) == 2 for pair in arguments):
        pairs = arguments
    elif len(arguments) % 2 and len(arguments) > 1:
        pairs = [*zip(arguments[1::2], arguments[:-1:2], strict=True), (arguments[-1], sp.true)]
    else:
        raise ProblemError("write piecewise(condition, value, ..., value otherwise)")
    return algebra.call(sp.Piecewise, [(_number(value), _condition(when)) for value, when in pairs])


class _Parser:
    def __init__(self, text: str, names: Iterable[str]) -> None:
        saved = isinstance(text, SavedText)
        most = 50 * limits.EXPRESSION_OPERATIONS if saved else limits.EXPRESSION_CHARACTERS
        if len(text) > most:
            raise ProblemError(f"longer than {most:,} characters")
        self.names = {plain(name): algebra.symbol(name) for name in names}
        found = [
            _Token(str(m.lastgroup), m[0], m.start() + 1) for m in _TOKEN.finditer(plain(text))
        ]
        self.tokens = [_Token("end", "", len(text) + 1), *reversed(found)]
        self.depth = 0
        self.sums: list[tuple[sp.Expr, list[sp.Expr]]] = []

    def whole(self) -> Any:
        try:
            value = self.listed()
        except RecursionError:
            raise ProblemError("it is nested too deeply to work with") from None
        if self.tokens[-1].kind != "end":
            raise self.unexpected()
        return value[0] if len(value) == 1 else tuple(value)

    def take(self, *texts: str) -> str | None:
        return self.tokens.pop().text if self.tokens[-1].text in texts else None

    def unexpected(self, wanted: str = "an operator such as *") -> ProblemError:
        token = self.tokens[-1]
        if token.kind == "end":
            return ProblemError(f"the expression ends where {wanted} is expected")
        return ProblemError(
            f"unexpected {token.text[:30]!r} at character {token.position}"
            + _ADVICE.get(token.text, f"; expected {wanted}")
        )

    def nested(self, rule: Callable[[], Any]) -> Any:
        self.depth += 1
        if self.depth > limits.EXPRESSION_NESTING:
            raise ProblemError(f"nested more than {limits.EXPRESSION_NESTING} levels deep")
        value = rule()
        self.depth -= 1
        return value

    def listed(self) -> list[Any]:
        values = [self.either()]
        while self.take(","):
            values.append(self.either())
        return values

    def either(self) -> Any:
        parts = [self.both()]
        while self.take("or", "|"):
            parts.append(self.both())
        return algebra.call(sp.Or, [*map(_condition, parts)]) if parts[1:] else parts[0]

    def both(self) -> Any:
        parts = [self.negation()]
        while self.take("and", "&"):
            parts.append(self.negation())
        return algebra.call(sp.And, [*map(_condition, parts)]) if parts[1:] else parts[0]

    def negation(self) -> Any:
        if self.take("~") or ("not" not in self.names and self.take("not")):
            return algebra.call(sp.Not, [_condition(self.nested(self.negation))])
        left, links = self.sum(), []
        while sign := self.take(*_RELATIONS):
            right = self.sum()
            links.append(algebra.call(_RELATIONS[sign], [_number(left), _number(right)]))
            left = right
        return sp.And(*links) if links else left

    def sum(self) -> Any:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            term = _number(self.product())
            terms.append(term if sign == "+" else -term)
        if not terms[1:]:
            return terms[0]
        total = algebra.call(sp.Add, [*map(_number, terms)])
        self.sums.append((total, terms))
        return total

    def product(self) -> Any:
        factors = [self.signed()]
        while sign := self.take("*", "/"):
            factor = _number(self.signed())
            factors.append(factor if sign == "*" else algebra.power(factor, sp.S.NegativeOne))
        return algebra.call(sp.Mul, [*map(_number, factors)]) if factors[1:] else factors[0]

    def signed(self) -> Any:
        if sign := self.take("+", "-"):
            value = _number(self.nested(self.signed))
            return value if sign == "+" else -value
        base = self.atom()
        if self.take("^", "**"):
            return algebra.power(_number(base), _number(self.nested(self.signed)))
        return base

    def atom(self) -> Any:
        if self.take("("):
            values = self.bracketed()
            return values[0] if len(values) == 1 else tuple(values)
        if self.tokens[-1].kind not in ("number", "name", "quoted"):
            raise self.unexpected("a number, a name or (")
        kind, text, _ = self.tokens.pop()
        if kind == "number":
            return _literal(text)
        if kind == "quoted":
            if text[1:-1] not in self.names:
                raise ProblemError(unknown("name", text[1:-1], self.names))
            return self.named(text[1:-1])
        if self.take("("):
            return self.called(text)
        if text in self.names or (text := self.subscripted(text)) in self.names:
            return self.named(text)
        if text in _CONSTANTS:
            return _CONSTANTS[text]
        if text in _CALLS:
            raise ProblemError(f"{text!r} is not declared; as a function, write {text}(...)")
        for name in self.names:
            if text in name and not NAME.fullmatch(name):
                raise ProblemError(f"unknown name {text!r}; write {name} in backquotes: `{name}`")
        raise ProblemError(unknown("name", text, self.names))

    def subscripted(self, text: str) -> str:
        """The name with the subscript that follows it, if names such as x[0] are declared."""
        if not (any(name.startswith(f"{text}[") for name in self.names) and self.take("[")):
            return text
        indices = self.nested(self.listed)
        if not self.take("]"):
            raise self.unexpected("]")
        return f"{text}[{', '.join(map(str, indices))}]"

    def named(self, text: str) -> sp.Expr:
        if not self.take("["):
            return self.names[text]
        index = _number(self.nested(self.sum))
        if not self.take("]"):
            raise self.unexpected("an operator or ]")
        return Entry(self.names[text], index)

    def bracketed(self) -> list[Any]:
        values = self.nested(self.listed)
        if not self.take(")"):
            raise self.unexpected("an operator or )")
        return values

    def called(self, text: str) -> Any:
        name = text.lower()
        if text in self.names:
            other = f", or {text.swapcase()}(...) for the function" if name in _CALLS else ""
            raise ProblemError(f"{text!r} is declared: write {text}*(...) for a product{other}")
        if name not in _CALLS:
            raise ProblemError(unknown("function", text, _CALLS))
        arguments = self.bracketed()
        if name == "piecewise":
            return _piecewise(arguments)
        counts = (1, 2) if name in _ARGUMENTS_OPTIONAL else _ARGUMENTS.get(name, (1,))
        if name not in ("min", "max") and len(arguments) not in counts:
            raise ProblemError(f"{text} takes {counts[0]} argument(s), got {len(arguments)}")
        return algebra.call(_CALLS[name], [*map(_number, arguments)])
