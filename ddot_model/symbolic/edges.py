"""Where a formula is delicate: its jumps, its poles, and the edges of its functions' domains."""

import sympy as sp

_JUMPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Mod, sp.atan2)
_DOMAIN_ENDS = (sp.asin, sp.acos, sp.acosh)
_POLES = (sp.atanh, sp.gamma, sp.tan, sp.sec, sp.cot, sp.csc)


def is_jump(part: sp.Basic) -> bool:
    """Whether this one operation is a comparison, or has a step."""
    return bool(part.is_Relational) or isinstance(part, _JUMPS)


def is_edge(part: sp.Basic) -> bool:
    """Whether a rounding error in the argument of this one operation can have a large effect."""
    if is_jump(part) or isinstance(part, _DOMAIN_ENDS) or _is_pole(part):
        return True
    if not part.is_Pow or _positive(part.base) or float(part.exp).is_integer():
        return False
    # A norm, or a power of 1 or more of what is not negative, is as accurate as its argument.
    norm = all(_even_power(term.as_coeff_Mul()[1]) for term in sp.Add.make_args(part.base))
    return not (_not_negative(part.base) and part.exp >= (0.5 if norm else 1))


def has_edge(*expressions: sp.Basic) -> bool:
    """Whether any of the expressions has a jump, a pole or the edge of a domain."""
    return any(is_edge(part) for each in expressions for part in sp.preorder_traversal(each))


def has_pole(expression: sp.Basic) -> bool:
    """Whether the expression can be infinite other than by overflow, as log(u) and 1/u can."""
    return any(map(_is_pole, sp.preorder_traversal(expression)))


def may_be_undefined(expression: sp.Basic) -> bool:
    """Whether it has a function with a limited domain, or a pole, which can give 0/0."""
    return any(map(_is_partial, sp.preorder_traversal(expression)))


def _is_partial(part: sp.Basic) -> bool:
    if part.is_Atom or part.is_number:
        return False
    if isinstance(part, sp.Mod):
        return not part.args[1].is_number
    if isinstance(part, _DOMAIN_ENDS) or _is_pole(part):
        return True
    return bool(part.is_Pow) and not (part.exp.is_Integer or _not_negative(part.base))


def _is_pole(part: sp.Basic) -> bool:
    if isinstance(part, sp.log) or (part.is_Pow and not (part.exp.is_number and part.exp > 0)):
        return not _positive(part.args[0])
    return isinstance(part, _POLES)


def _even_power(part: sp.Basic) -> bool:
    return bool(part.is_Pow and part.exp.is_Integer and part.exp.is_even)


def _not_negative(part: sp.Basic) -> bool:
    """Judged by the form alone: SymPy's own reasoning can take very long."""
    if part.is_Add or part.is_Mul:
        return all(map(_not_negative, part.args))
    return _even_power(part) or isinstance(part, sp.Abs) or _positive(part)


def _positive(part: sp.Basic) -> bool:
    if part.is_number:
        return bool(part.is_positive)
    if part.is_Add:
        return any(map(_positive, part.args)) and _not_negative(part)
    if part.is_Mul:
        return all(map(_positive, part.args))
    return isinstance(part, sp.exp | sp.cosh) or (part.is_Pow and _positive(part.base))
