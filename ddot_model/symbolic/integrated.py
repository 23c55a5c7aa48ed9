"""One time step of a differential equation, as a single node of a formula.

Written out, a Runge-Kutta step repeats each stage wherever the next one uses it, and so grows
exponentially with the number of stages. `Integrated` holds the right-hand side once. `integrate`
runs the stages one after the other, in whatever arithmetic its caller works with.
"""

from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp

#: For each stage: how far into the step it looks along the previous slope, and its weight.
TABLEAUS = {
    "rk4": tuple(
        (sp.Rational(c, 2), sp.Rational(w, 6)) for c, w in ((0, 1), (1, 2), (1, 2), (2, 1))
    ),
    "euler": ((sp.S.Zero, sp.S.One),),
}
_BY_STAGES = {len(each): each for each in TABLEAUS.values()}
#: The time since the step began. No user's name has a backquote.
CLOCK = sp.Symbol("`t", real=True)


def running(count: int) -> tuple[sp.Symbol, ...]:
    """The symbols for the states within a step."""
    return tuple(sp.Symbol(f"`y{index}", real=True) for index in range(count))


def is_bound(symbol: sp.Symbol) -> bool:
    """Whether the symbol has a meaning only within an `Integrated`."""
    return bool(symbol.name.startswith("`"))


def _shifted(value: Any, time: sp.Rational, slope: Any) -> Any:
    return value + float(time) * slope


class Integrated(sp.Expr):
    """Entry `index` of y after the time `length`, where y' = `rates` and y begins at `start`.

    The arguments are (index, rates, start, length, substeps, stages). The rates are formulas in
    `running` and `CLOCK`, and any other symbol in them is held over the step.
    """

    is_commutative = is_real = True

    @property
    def index(self) -> int:
        return int(self.args[0])

    @property
    def rates(self) -> tuple[sp.Expr, ...]:
        return tuple(self.args[1])

    @property
    def start(self) -> tuple[sp.Expr, ...]:
        return tuple(self.args[2])

    @property
    def inner(self) -> tuple[sp.Symbol, ...]:
        """The symbols that the rates take anew at each stage: the clock, then the states."""
        return (CLOCK, *running(len(self.rates)))

    @property
    def evaluations(self) -> int:
        """How often one step evaluates the rates."""
        return int(self.args[4] * self.args[5])

    @property
    def clocks(self) -> set[sp.Rational]:
        """The values of `CLOCK` at which it does."""
        *_, length, substeps, stages = self.args
        looks = [ahead for ahead, _ in _BY_STAGES[int(stages)]]
        return {length * (done + ahead) / substeps for done in range(substeps) for ahead in looks}

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        found = self.args[1].free_symbols | self.args[2].free_symbols
        return {each for each in found if not is_bound(each)}

    def integrate(
        self,
        rates: Callable[[sp.Rational, list[Any]], Sequence[Any]],
        start: Sequence[Any],
        shifted: Callable[[Any, sp.Rational, Any], Any] = _shifted,
    ) -> list[Any]:
        """All of y at the end. `rates` takes (clock, y), and `shifted` is y + time * slope."""
        *_, length, substeps, stages = self.args
        h, y = length / substeps, list(start)
        for done in range(substeps):
            total, slopes = y, list[Any]()
            for ahead, weight in _BY_STAGES[int(stages)]:
                trial = [shifted(a, h * ahead, b) for a, b in zip(y, slopes, strict=False)]
                slopes = list(rates(h * (done + ahead), trial or y))
                total = [shifted(a, h * weight, b) for a, b in zip(total, slopes, strict=True)]
            y = total
        return y

    def _eval_derivative(self, by: sp.Symbol) -> sp.Expr:
        # The derivative of a Runge-Kutta step is the same step of the variational equations.
        count = len(self.rates)
        both = running(2 * count)
        pairs = [*zip(both[:count], both[count:], strict=True), (by, sp.S.One)]
        varied = [sp.Add(*(rate.diff(y) * dy for y, dy in pairs)) for rate in self.rates]
        start = sp.Tuple(*self.start, *(each.diff(by) for each in self.start))
        index = sp.Integer(count + self.index)
        return Integrated(index, sp.Tuple(*self.rates, *varied), start, *self.args[3:])

    def _eval_evalf(self, bits: int) -> sp.Expr | None:
        if self.free_symbols:
            return None
        digits = bits // 3 + 5

        def rates(clock: sp.Rational, y: list[sp.Expr]) -> list[sp.Expr]:
            point = dict(zip(self.inner, (clock, *y), strict=True))
            return [each.xreplace(point).evalf(digits) for each in self.rates]

        start = [each.evalf(digits) for each in self.start]
        return self.integrate(rates, start, lambda y, time, slope: y + time * slope)[self.index]

    def _sympystr(self, printer: Any) -> str:
        return f"integrated{self.index + 1}({', '.join(map(printer._print, self._shown))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        arguments = ", ".join(map(printer._print, self._shown))
        power = "" if exp is None else f"^{{{exp}}}"
        return rf"\mathrm{{integrated}}_{{{self.index + 1}}}\left({arguments}\right){power}"

    @property
    def _shown(self) -> list[sp.Symbol]:
        return sorted(self.free_symbols, key=str)


def integrals_in(expressions: Sequence[sp.Basic]) -> list[Integrated]:
    """The distinct `Integrated` nodes that stand within no other."""
    found: dict[Integrated, None] = {}
    for expression in expressions:
        parts = sp.preorder_traversal(expression)
        for part in parts:
            if isinstance(part, Integrated):
                found[part] = None
                parts.skip()
    return list(found)


def operation_count(expressions: Sequence[sp.Basic]) -> int:
    """The operations that evaluating all of the expressions takes."""
    nodes = integrals_in(expressions)
    steps = {each.args[1:]: each for each in nodes}.values()
    hidden = dict.fromkeys(nodes, CLOCK)
    return sum(sp.count_ops(each.xreplace(hidden)) for each in expressions) + sum(
        step.evaluations * (sp.count_ops(rate) + 4) for step in steps for rate in step.rates
    )
