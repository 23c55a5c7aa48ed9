"""SymPy expressions as vectorised NumPy functions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.printing.numpy import SciPyPrinter

from ddot_model.symbolic.edges import has_edge
from ddot_model.symbolic.entries import Lookup
from ddot_model.symbolic.integrated import Integrated, integrals_in
from ddot_model.symbolic.rounded import Rounded, evaluator

_LONG_SUM = 200


class _Printer(SciPyPrinter):
    """Prints every number as a float with all its digits."""

    def _print_Float(self, expr: sp.Number) -> str:
        return repr(float(expr))

    _print_Rational = _print_Integer = _print_Float

    def _print_ComplexInfinity(self, expr: sp.Expr) -> str:
        # Printing can simplify, and so uncover a division by zero.
        return self._print(sp.nan)

    def _print_Add(self, expr: sp.Add, order: str | None = None) -> str:
        if len(expr.args) <= _LONG_SUM:
            return super()._print_Add(expr, order)
        # Python's compiler recurses once for each + in a row.
        groups = (expr.args[i : i + _LONG_SUM] for i in range(0, len(expr.args), _LONG_SUM))
        return " + ".join(f"({self._print(sp.Add(*each, evaluate=False))})" for each in groups)


def lambdified(
    expressions: Sequence[sp.Basic], symbols: Sequence[sp.Symbol], sized: bool = False
) -> Callable[..., list[Any]]:
    """The bare NumPy code of the expressions, with one argument for each symbol.

    An argument that carries more error than its own rounding is passed as a `Rounded`. With
    `sized` the results are `Rounded` too.
    """
    expressions = [sp.sympify(each, strict=True) for each in expressions]
    if any(each.has(Integrated, Lookup) for each in expressions):
        return _in_parts(expressions, symbols, partial(lambdified, sized=sized))
    if not sized and not has_edge(*expressions):
        smooth = smooth_code(expressions, symbols)
        return lambda *given: smooth(*(a.value if isinstance(a, Rounded) else a for a in given))
    parts = [evaluator(each, sized) for each in expressions]

    def evaluate(*given: Any) -> list[Any]:
        arguments = (a if isinstance(a, Rounded) else Rounded(a, abs(a)) for a in given)
        point = dict(zip(symbols, arguments, strict=True))
        return [part(point) if sized else part(point).value for part in parts]

    return evaluate


def smooth_code(
    expressions: Sequence[sp.Basic], symbols: Sequence[sp.Symbol], shared: bool = False
) -> Callable[..., list[Any]]:
    """NumPy code that takes no care over jumps, for expressions in which rounding does no harm.

    With `shared`, a part that occurs several times is computed once.
    """
    if any(each.has(Integrated, Lookup) for each in expressions):
        return _in_parts(expressions, symbols, partial(smooth_code, shared=shared))
    safe = [sp.Symbol(f"a{index}", real=True) for index in range(len(symbols))]
    renaming = dict(zip(symbols, safe, strict=True))
    with sp.evaluate(False):
        renamed = [each.xreplace(renaming) for each in expressions]
    printer = _Printer({"fully_qualified_modules": False, "inline": True})
    modules = ["scipy", "numpy"]
    return sp.lambdify(safe, renamed, modules, printer=printer, cse=shared, docstring_limit=0)


def _in_parts(
    expressions: Sequence[sp.Basic],
    symbols: Sequence[sp.Symbol],
    code: Callable[..., Callable[..., list[Any]]],
) -> Callable[..., list[Any]]:
    """Code for expressions with nodes that are no formulas. `code` makes it for the other parts."""
    if nodes := integrals_in(expressions):
        return _stage_by_stage(nodes, expressions, symbols, code)
    found = {node: sp.Dummy(real=True) for each in expressions for node in each.atoms(Lookup)}
    stages = smooth_code([node.args[1] for node in found], symbols)
    rest = code([each.xreplace(found) for each in expressions], [*symbols, *found.values()])

    def evaluate(*given: Any) -> list[Any]:
        at = stages(*(each.value if isinstance(each, Rounded) else each for each in given))
        return rest(*given, *(node.args[0].at(k) for node, k in zip(found, at, strict=True)))

    return evaluate


def _stage_by_stage(
    nodes: list[Integrated],
    expressions: Sequence[sp.Basic],
    symbols: Sequence[sp.Symbol],
    code: Callable[..., Callable[..., list[Any]]],
) -> Callable[..., list[Any]]:
    """Code that runs each integrator once, and hands its results to the expressions."""
    steps = {
        node.args[1:]: (node, code(node.start, symbols), code(node.rates, [*node.inner, *symbols]))
        for node in nodes
    }
    results = {node: sp.Dummy(real=True) for node in nodes}
    rest = code([each.xreplace(results) for each in expressions], [*symbols, *results.values()])

    def evaluate(*given: Any) -> list[Any]:
        def run(node: Integrated, start: Callable[..., Any], rates: Callable[..., Any]) -> Any:
            return node.integrate(
                lambda clock, y: rates(np.float64(clock), *y, *given), start(*given), _shifted
            )

        ends = {key: run(*step) for key, step in steps.items()}
        return rest(*given, *(ends[node.args[1:]][node.index] for node in nodes))

    return evaluate


def _shifted(value: Any, time: sp.Rational, slope: Any) -> Any:
    if isinstance(value, Rounded):
        return Rounded(*(a + float(time) * b for a, b in zip(value, slope, strict=True)))
    return value + float(time) * slope


def vectorise(
    expressions: Sequence[sp.Basic], *groups: Sequence[sp.Symbol]
) -> Callable[..., list[Any]]:
    """A function of one array for each group of symbols, that returns an array per expression.

    The last axis of each argument runs over its group, and the other axes broadcast. An
    undefined value comes back as NaN, silently. Users' names never reach the generated code.
    """
    function = lambdified(expressions, [each for group in groups for each in group])

    def evaluate(*arrays: NDArray[np.float64]) -> list[Any]:
        arrays = tuple(np.asarray(array, dtype=np.float64) for array in arrays)
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        columns = [array[..., axis] for array in arrays for axis in range(array.shape[-1])]
        with np.errstate(all="ignore"):
            return [np.broadcast_to(result, shape) for result in function(*columns)]

    return evaluate
