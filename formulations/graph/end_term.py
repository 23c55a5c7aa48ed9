"""The convex term h(m) on the measure m of the first or the last layer, with its conjugate.

                h(m)                                    least of <p, m> + h(m)
    exact       0 if m = b                              <p, b>
    at-most     0 if m <= b                             <min(p, 0), b>
    kl          e sum(m log(m / b) - m + b)             e <1 - exp(-p / e), b>
    free        0                                       0 if p >= 0

The prices p are v[0] on the first layer, and the terminal cost less v[steps] on the last. If the
total of m is fixed at 1 too, that constraint has a multiplier of its own: the `level`, which is
taken off the prices and added to the result.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import kl_div, logsumexp

from ddot_model.ends import Kind
from ddot_model.values import Floats, Indices

_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class EndTerm:
    """`masses` is b. No mass may be where it is 0, even at a free end.

    A price may be inf, at a node that no path joins to the other end.
    """

    kind: Kind
    masses: Floats
    penalty: float
    whole: bool

    @cached_property
    def nodes(self) -> Indices:
        return np.flatnonzero(self.masses)

    def level(self, prices: Floats) -> float:
        """The best multiplier of the total. For an exact end any will do, and it is the median."""
        nodes = self.nodes[np.isfinite(prices[self.nodes])]
        if not self.whole or not len(nodes):
            return 0.0
        p, b = prices[nodes], self.masses[nodes]
        if self.kind == "free":
            return float(p.min())
        if self.kind == "kl":
            return float(-self.penalty * logsumexp(np.log(b) - p / self.penalty))
        order = np.argsort(p)
        filled = np.searchsorted(np.cumsum(b[order]), 0.5 if self.kind == "exact" else 1 - 1e-14)
        return float(p[order[min(int(filled), len(p) - 1)]])

    def least(self, prices: Floats) -> tuple[float, float]:
        """The least of <prices, m> + h(m), and a bound on the rounding error in that figure."""
        level = self.level(prices)
        p, b = prices[self.nodes] - level, self.masses[self.nodes]
        errors = np.zeros(1)
        if self.kind == "exact":
            terms = p * b
        elif self.kind == "at-most":
            terms = np.minimum(p, 0) * b
        elif self.kind == "kl":
            with np.errstate(over="ignore", invalid="ignore"):
                terms = -self.penalty * np.expm1(-p / self.penalty) * b
                errors = np.nan_to_num(np.abs(p) * np.exp(-p / self.penalty) * b)
        else:
            terms = np.where(p < 0, -np.inf, 0.0)
        if not np.isfinite(terms).all():
            return -math.inf, 0.0
        size = np.abs(terms).sum() + errors.sum() + abs(level)
        return math.fsum([*terms.tolist(), level]), 4 * _EPSILON * float(size)

    def minimiser(self, prices: Floats) -> Floats:
        """A measure that attains `least`. The end must not be free."""
        if self.kind == "exact":
            return self.masses
        if self.kind == "kl":
            with np.errstate(over="ignore", divide="ignore"):
                exponent = np.log(self.masses) - (prices - self.level(prices)) / self.penalty
            return np.where(self.masses > 0, np.exp(exponent), 0.0)
        if not self.whole:
            return np.where(prices < 0, self.masses, 0.0)
        order, measure = np.argsort(prices), np.zeros(len(prices))
        room = np.where(np.isfinite(prices), self.masses, 0.0)[order]
        measure[order] = np.clip(1 - np.append(0.0, np.cumsum(room)[:-1]), 0, room)
        return measure

    def nearest(self, measure: Floats) -> Floats:
        """A measure like this one that the term allows, but perhaps for its total."""
        if self.kind == "exact":
            return self.masses
        measure = np.where(self.masses > 0, measure, 0.0)
        if self.whole and measure.any():
            measure = measure / math.fsum(measure.tolist())
        return np.minimum(measure, self.masses) if self.kind == "at-most" else measure

    def misses(self, measure: Floats) -> Floats:
        """At each node, the mass by which the measure breaks the term's constraint."""
        if self.kind == "exact":
            return np.abs(measure - self.masses)
        if self.kind == "at-most":
            return (measure - self.masses).clip(min=0)
        return np.where(self.masses > 0, 0.0, measure)

    def cost(self, measure: Floats) -> tuple[float, float]:
        """h of a measure that it allows, and the size of the numbers behind that figure."""
        if self.kind != "kl":
            return 0.0, 0.0
        m, b = measure[self.nodes], self.masses[self.nodes]
        value = self.penalty * math.fsum(kl_div(m, b).tolist())
        return value, value + 2 * self.penalty * float((m + b)[m != b].sum())
