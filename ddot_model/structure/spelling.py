"""Matrices written out as formulas. The first axis of an array is the stage."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from ddot_model.symbolic import algebra
from ddot_model.values import Floats


def coefficient(by_stage: Floats) -> sp.Expr:
    """A number, or a function of the stage if it changes."""
    changes = np.flatnonzero(np.diff(by_stage)).tolist()
    values = [sp.Rational(algebra.rational(float(by_stage[i]))) for i in (*changes, -1)]
    if not changes:
        return values[0]
    conditions = [*(algebra.symbol("k") <= stage for stage in changes), sp.true]
    return sp.Piecewise(*zip(values, conditions, strict=True), evaluate=False)


def weighted_sum(weights: Floats, terms: Sequence[sp.Expr]) -> sp.Expr:
    """The terms, weighted by the columns of `weights`, whose rows are the stages."""
    used = np.flatnonzero(weights.any(axis=0)).tolist()
    return sp.Add(*(coefficient(weights[:, j]) * terms[j] for j in used))


def quadratic_form(stack: Floats, z: Sequence[sp.Expr]) -> sp.Expr:
    """z'Mz, for a symmetric M at each stage."""
    upper = stack * (2 - np.eye(len(z)))
    return sp.Add(*(weighted_sum(upper[:, i, i:], [a * b for b in z[i:]]) for i, a in enumerate(z)))
