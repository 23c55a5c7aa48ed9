"""What a problem's formulas say of its parameters before any solution is looked at."""

from functools import cached_property, reduce

import numpy as np
import sympy as sp

from ddot_model.marginals.base import Marginal
from ddot_model.marginals.density import Density
from ddot_model.marginals.gaussian import Gaussian
from ddot_model.marginals.simple import Points
from ddot_model.marginals.slabs import components
from ddot_model.placing import noise_mean
from ddot_model.problem import Problem
from ddot_model.structure.linear_quadratic import has_degree
from ddot_model.symbolic.edges import is_jump
from ddot_model.symbolic.entries import Entry
from ddot_model.values import Floats, Mask
from formulations.results.sensitivities.slopes import Columns, Formulas

_MOST_OUTCOMES = 512


class Model:
    """The formulas, and for each column of the parameters where it occurs.

    Attributes
    ----------
    steering
        It is in the dynamics.
    limiting
        It is in a constraint.
    shaping
        For each marginal, it is in a density.
    barred
        It moves a jump or the edge of a forbidden region, which a mean of slopes does not see.
    """

    def __init__(self, problem: Problem, columns: Columns) -> None:
        self.problem, self.columns = problem, columns
        dynamics = [*(problem.ode or problem.dynamics).values()]
        final = sp.S.Zero if problem.terminal_cost is None else problem.terminal_cost
        self.terminal = Formulas(problem, [final])
        self.quantities = [Formulas(problem, [each.expected]) for each in problem.constraints]
        limits = [each.expected for each in problem.constraints]
        limits += [each.written for each in problem.limits]
        densities = [
            [part.expression for part in components(each) if isinstance(part, Density)]
            for each in problem.marginals
        ]
        self.steering, self.limiting = columns.within(*dynamics), columns.within(*limits)
        self.shaping = [columns.within(*each) for each in densities]
        others = [final, *limits, *(each for end in densities for each in end)]
        steps = _jumps([*dynamics, problem.cost])
        self.barred = columns.within(*problem.forbidden, *steps, *_jumps(others))
        # The controls that the dynamics ask for move with their parameters, and may cross a jump.
        steps += [each for each in _jumps(limits) if each.has(*problem.controls)]
        if any(each.has(*problem.states, *problem.controls) for each in steps):
            self.barred |= self.steering

    @cached_property
    def step(self) -> Formulas:
        """The next states, and last the cost."""
        dynamics, cost = self.problem.stepwise
        return Formulas(self.problem, [*dynamics, cost])

    @cached_property
    def noise(self) -> tuple[Floats, Floats]:
        """Rows of values of the noise, and their weights."""
        rules = [_rule(law) for law in self.problem.noise.values()]
        if not rules:
            return np.empty((1, 0)), np.ones(1)
        if np.prod([float(len(weights)) for _, weights in rules]) > _MOST_OUTCOMES:
            raise NoDerivative
        points, weights = zip(*rules, strict=True)
        rows = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1).reshape(-1, len(rules))
        return rows, reduce(np.multiply.outer, weights).ravel()

    def beyond_the_noise_rule(self) -> Mask:
        """The parameters that need a mean of the cost which `noise` does not give exactly."""
        laws = {w: law for w, law in self.problem.noise.items() if not isinstance(law, Points)}
        others = [w for w, law in laws.items() if not isinstance(law, Gaussian)]
        terms = sp.Add.make_args(self.step.written[-1])
        rough = [each for each in terms if not has_degree([each], laws, 3) or each.has(*others)]
        steered = any(each.has(*self.problem.controls) for each in rough)
        return self.columns.within(*rough) | (self.steering & steered)

    def with_the_noise(self) -> Mask:
        """The parameters that share a term of the dynamics with the noise."""
        terms = (term for each in self.step.written[:-1] for term in sp.Add.make_args(each))
        return self.columns.within(*(each for each in terms if each.has(*self.problem.noise)))

    def bound_slopes(self) -> Floats:
        """Limits by columns: the derivative of each bound; NaN at a kink."""
        problem, x = self.problem, np.zeros((1, len(self.problem.states)))
        table = np.zeros((len(problem.limits), len(self.columns)))
        written = {each.written: Formulas(problem, [each.written]) for each in problem.limits}
        for row, limit in zip(table, problem.limits, strict=True):
            used, found = written[limit.written].by_parameters(
                self.columns, limit.stages[0], x, None
            )
            row[used] = np.where(found.doubts <= 1e-4 * np.abs(found.values), found.values, np.nan)
        return table


class NoDerivative(Exception):
    """The solution does not give the derivative by any parameter."""


def _rule(law: Marginal) -> tuple[Floats, Floats]:
    """Exact for points, and for a Gaussian up to the third degree. Any other gets its mean."""
    if isinstance(law, Points):
        return law.points[law.weights > 0, 0], law.weights[law.weights > 0]
    if isinstance(law, Gaussian):
        return law.mean + np.sqrt(law.covariance[0]) * [-1, 1], np.full(2, 0.5)
    return np.array([noise_mean(law)]), np.ones(1)


def _jumps(formulas: list[sp.Basic]) -> list[sp.Basic]:
    """The parts that jump, and the indices of lists."""
    parts = [part for each in formulas for part in sp.preorder_traversal(each)]
    indices = [index for part in parts if isinstance(part, Entry) for index in part.args[1:]]
    return [*filter(is_jump, parts), *indices]
