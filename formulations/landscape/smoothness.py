"""Kinks: finding them, and removing those of a cost by slack variables."""

import numpy as np
import sympy as sp

from ddot_model.problem import Problem
from ddot_model.symbolic.edges import is_edge
from ddot_model.symbolic.integrated import running
from ddot_model.symbolic.numeric import vectorise
from ddot_model.system import System

_KINKED = (sp.Abs, sp.Min, sp.Max, sp.sign, sp.floor, sp.ceiling, sp.Mod, sp.Heaviside)


def charging(system: System, cost: sp.Expr) -> System:
    """The system with nothing but this cost: for asking the questions below of any formula."""
    return system.replace(f=system.x, L=cost)


def steered_end_cost(problem: Problem) -> sp.Expr:
    """The terminal cost if a path may choose its end, and 0 if it is told where to end."""
    return problem.terminal if problem.target is None else sp.S.Zero


def lifted_cost(
    system: System, roots: bool = False
) -> tuple[sp.Expr, dict[sp.Symbol, list[sp.Expr]]]:
    """The cost with a slack variable for each abs and max that it increases with.

    Each slack must be at least each of its expressions. Minimising presses it down on the largest.
    With `roots`, also under a power below 1, which makes a local minimum of each kink.
    """
    slacks: dict[sp.Symbol, list[sp.Expr]] = {}
    variables = (*system.x, *system.u)

    def positive(factor: sp.Expr) -> bool:
        if is_stage_data(factor, system.k):
            last = max(abs(each.args[0].subs(system.k, 0)) for each in factor.atoms(sp.Heaviside))
            stages = np.arange(int(last) + 2.0)[:, None]
            return bool((vectorise([factor], [system.k])(stages)[0] > 0).all())
        stage = sp.Dummy(nonnegative=True, integer=True)
        return not factor.has(*variables) and bool(factor.subs(system.k, stage).is_positive)

    def lift(term: sp.Expr) -> sp.Expr:
        if not term.has(*variables):
            return term
        if isinstance(term, sp.Abs | sp.Max):
            floors = (
                [term.args[0], -term.args[0]] if isinstance(term, sp.Abs) else map(lift, term.args)
            )
            slacks[
                slack := sp.Dummy("slack", real=True, nonnegative=term.is_nonnegative or None)
            ] = list(floors)
            return slack
        if term.is_Add or (term.is_Mul and sum(not positive(each) for each in term.args) == 1):
            return term.func(*map(lift, term.args))
        if term.is_Pow and term.base.is_nonnegative and term.exp.is_number and term.exp.is_positive:
            return lift(term.base) ** term.exp if roots or term.exp >= 1 else term
        return term

    return lift(system.L), slacks


def kink(system: System) -> str | None:
    """Where the problem is not smooth even with slack variables, such as "abs in the dynamics"."""
    cost, slacks = lifted_cost(system)
    variables = (*system.x, *system.u, *slacks, *running(len(system.x)))
    costs = [cost, *(each for floors in slacks.values() for each in floors)]
    for place, expressions in (("dynamics", system.f), ("cost", costs)):
        for part in (part for each in expressions for part in sp.preorder_traversal(each)):
            switches = isinstance(part, sp.Piecewise) and any(
                when.has(*variables) for _, when in part.args
            )
            if switches or (isinstance(part, _KINKED) and part.has(*variables)):
                return f"{type(part).__name__.lower()} in the {place}"
    return None


def kink_on_a_path(problem: Problem) -> str | None:
    """As `kink`, but the terminal cost of a free end counts too."""
    return kink(problem.system) or kink(charging(problem.system, steered_end_cost(problem)))


def has_moving_edge(system: System, *formulas: sp.Basic) -> bool:
    """Whether a state or a control can reach a jump, a pole or the edge of a domain."""
    parts = (part for each in formulas for part in sp.preorder_traversal(each))
    return any(
        is_edge(part) and part.has(*system.x, *system.u, *running(len(system.x))) for part in parts
    )


def is_stage_data(formula: sp.Basic, k: sp.Symbol) -> bool:
    """Whether it is made of numbers and of steps half way between two stages, as d[k] is."""

    def plain(part: sp.Basic) -> bool:
        if isinstance(part, sp.Heaviside):
            place, side = part.args[0].as_coeff_Add()
            return side in (k, -k) and place.is_Rational and place.q == 2
        return bool(
            part.is_Rational or ((part.is_Add or part.is_Mul) and all(map(plain, part.args)))
        )

    return not formula.is_Rational and plain(formula)
