"""A marginal given by a formula for its density."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from ddot_model.errors import ProblemError, located
from ddot_model.marginals.base import Marginal
from ddot_model.symbolic import algebra
from ddot_model.symbolic.expressions import as_expression
from ddot_model.symbolic.numeric import vectorise
from ddot_model.values import Floats

_EVALUATIONS = 1_000_000


class Density(Marginal):
    """A density, up to a constant factor, as a SymPy expression or text in the states.

    It may use the problem's parameters. It lives on the state bounds, or on the grid's box
    where those are infinite, and is integrated there by composite Gauss-Legendre quadrature.

    Examples
    --------
    >>> ramp = load_example("sine-drift").replace(initial=Density("x"))
    >>> solve(ramp, "flow-lp", grid=21).status
    'optimal'
    """

    expression: Any
    formula: sp.Expr
    symbols: tuple[sp.Symbol, ...]
    box: Floats

    def __init__(self, expression: Any) -> None:
        self._set(expression=expression, dimension=0)

    def __repr__(self) -> str:
        return f"Density({self.expression})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_function"}

    def on(self, names: Sequence[str], box: Floats, parameters: dict[str, float]) -> "Density":
        if not np.isfinite(box).all():
            raise ProblemError("a density needs a box: bound the states, or give grid.bounds")
        with located("expression"):
            bound = Density(as_expression(self.expression, [*names, *parameters]))
            formula = algebra.substitute(bound.expression, algebra.exact_values(parameters))
            symbols = tuple(map(algebra.symbol, names))
            bound._set(formula=formula, symbols=symbols, box=box, dimension=len(names))
            if bound._total <= 0:
                raise ProblemError("the density is zero all over the box")
        return bound

    def cell_masses(self, edges: Sequence[Floats]) -> Floats:
        return self._integrals(edges) / self._total

    def pdf(self, points: Floats) -> Floats:
        inside = ((points >= self.box[:, 0]) & (points <= self.box[:, 1])).all(axis=-1)
        return np.where(inside, self._function(points)[0], 0.0) / self._total

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        cells = max(2, int((_EVALUATIONS / 16) ** (1 / self.dimension)))
        masses = self._integrals([np.linspace(low, high, cells + 1) for low, high in self.box])
        drawn = rng.choice(masses.size, count, p=masses.ravel() / masses.sum())
        place = np.column_stack(np.unravel_index(drawn, masses.shape))
        return self.box[:, 0] + (place + rng.random(place.shape)) / cells * np.diff(self.box).T

    def extent(self) -> Floats:
        return self.box

    @cached_property
    def _function(self) -> Callable[..., list[Any]]:
        return vectorise([self.formula], self.symbols)

    @cached_property
    def _total(self) -> float:
        return float(self._integrals(list(self.box)).sum())

    def _integrals(self, edges: Sequence[Floats]) -> Floats:
        per_axis = _EVALUATIONS ** (1 / self.dimension)
        roots, weights = np.polynomial.legendre.leggauss(4 if self.dimension < 4 else 2)
        axes, rules = [], []
        for each, side in zip(edges, self.box, strict=True):
            each = np.clip(each, *side)
            panels = max(1, int(per_axis / len(roots) / (len(each) - 1)))
            shares = ((np.arange(panels)[:, None] + (roots + 1) / 2) / panels).ravel()
            axes.append((each[:-1, None] + np.diff(each)[:, None] * shares).ravel())
            rules.append(np.diff(each)[:, None] * np.tile(weights, panels) / (2 * panels))
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        values = np.asarray(self._function(points)[0], dtype=np.float64)
        for axis, rule in enumerate(rules):
            # Cells outside the box have no width, and their points sit on its edge.
            values = np.where(np.expand_dims(rule.ravel(), _others(axis, values.ndim)), values, 0.0)
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            place = zip(self.symbols, points[bad][0], strict=True)
            where = ", ".join(f"{name} = {value:.6g}" for name, value in place)
            raise ProblemError(f"the density is {values[bad][0]:.3g} at {where}")
        for rule in rules:
            values = np.einsum(
                "ij...,ij->...i", values.reshape(*rule.shape, *values.shape[1:]), rule
            )
        return values


def _others(axis: int, count: int) -> tuple[int, ...]:
    return tuple(other for other in range(count) if other != axis)
