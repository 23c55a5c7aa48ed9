"""SymPy's other ways to write a variable: x(t) and its derivatives, x[0] and X[0, 1].

Inside ddot each is a plain symbol, named `x`, `x'`, `x[0]` or `X[0, 1]`.
"""

from collections.abc import Collection
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from ddot_model.errors import ProblemError, unknown
from ddot_model.symbolic import algebra
from ddot_model.symbolic.entries import Entry

DRESSED = (AppliedUndef, sp.Indexed, MatrixElement, sp.MatrixSymbol, sp.Idx)


def variable_name(part: Any) -> str | None:
    """The name of what SymPy users declare as a variable or a parameter; else None."""
    if isinstance(part, sp.Symbol | sp.IndexedBase):
        return str(part.name)
    if isinstance(part, AppliedUndef) and len(part.args) == 1 and part.args[0].is_Symbol:
        return str(part.name)
    if isinstance(part, sp.Derivative) and isinstance(part.expr, AppliedUndef):
        name = variable_name(part.expr)
        by_time = set(part.variables) == set(part.expr.args)
        return name + "'" * len(part.variables) if name and by_time else None
    if isinstance(part, sp.Indexed | MatrixElement) and all(i.is_Integer for i in part.args[1:]):
        name = getattr(part.args[0], "name", None)
        return name and f"{name}[{', '.join(map(str, part.args[1:]))}]"
    return None


def entries_of(value: Any) -> Any:
    """A matrix, also one of matrix symbols, as the list of its entries; anything else as it is."""
    if isinstance(value, sp.MatrixExpr) and not isinstance(value, sp.MatrixBase):
        if not all(sp.sympify(side).is_Integer for side in value.shape):
            raise ProblemError(f"the shape of {value} must be given in numbers")
        value = value.as_explicit()
    return list(value) if isinstance(value, sp.MatrixBase) else value


def undressed(part: sp.Basic, names: Collection[str]) -> sp.Basic:
    """The expression with a plain symbol for each declared variable, and `Entry` for d[k]."""
    if not part.has(*DRESSED):
        return part
    if (name := variable_name(part)) is not None and name in names:
        # x(u), with u declared, is a function of u that nobody has defined.
        times = {each.name for call in part.atoms(AppliedUndef) for each in call.args}
        if not (times - {"t", "k"}) & set(names):
            return algebra.symbol(name)
    if isinstance(part, sp.Idx):
        return part.label
    if isinstance(part, sp.Indexed) and part.base.name in names and part.rank == 1:
        return Entry(algebra.symbol(part.base.name), undressed(part.indices[0], names))
    if name is not None and name not in names:
        raise ProblemError(
            f"{part} is not a plain symbol, and is an {unknown('name', name, names)}"
        )
    if isinstance(part, (*DRESSED, sp.Derivative)):
        raise ProblemError(f"{part} is not a plain symbol, nor a declared variable or parameter")
    return algebra.call(part.func, [undressed(each, names) for each in part.args])


def dressed(expression: sp.Basic, declared: dict[sp.Symbol, sp.Basic]) -> sp.Basic:
    """The inverse of `undressed`, given what the user declared for each symbol."""
    entries = {
        each: base[each.args[1].xreplace(declared)]
        for each in expression.atoms(Entry)
        if isinstance(base := declared.get(each.args[0]), sp.IndexedBase)
    }
    return expression.xreplace(entries | declared)


def described(variable: sp.Basic) -> dict[str, Any]:
    """What `from_description` needs beside the name, as JSON. For a symbol: its assumptions."""
    if isinstance(variable, sp.Derivative):
        return described(variable.expr) | {"order": len(variable.variables)}
    if isinstance(variable, AppliedUndef):
        time = {"name": variable.args[0].name, "assumed": variable.args[0].assumptions0}
        return {"time": time, "assumed": dict(variable.func._kwargs)}
    if isinstance(variable, sp.Indexed | MatrixElement):
        whole, *indices = variable.args
        shape = whole.shape and [int(side) for side in whole.shape if side.is_Integer]
        kind = "indexed" if isinstance(variable, sp.Indexed) else "matrix"
        return {kind: [*map(int, indices)], "shape": shape or None, "assumed": whole.assumptions0}
    return dict(variable.assumptions0)


def from_description(name: str, description: dict[str, Any]) -> sp.Basic:
    """The variable that was `described` so."""
    assumed, base = description.get("assumed", {}), name.rpartition("[")[0]
    if time := description.get("time"):
        t, order = sp.Symbol(time["name"], **time["assumed"]), description.get("order", 0)
        return sp.Function(name[: len(name) - order], **assumed)(t).diff(t, order)
    if "indexed" in description:
        shape = description["shape"]
        return sp.IndexedBase(base, shape and tuple(shape), **assumed)[*description["indexed"]]
    if "matrix" in description:
        return sp.MatrixSymbol(base, *description["shape"])[*description["matrix"]]
    return sp.Symbol(name, **description)
