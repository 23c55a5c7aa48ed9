"""The problem in the letters of `stages`, with z[S] = (1, x[S], 0) as one more stage.

    minimise    sum of E z'W z  +  E (terminal cost)  -  e (entropy of each u given its x)
    subject to  xi[k + 1] = F[k] z + (0, noise[k] w),   w of mean 0 and covariance I
                for each limit, the sum of its terms E z[k]' C z[k] is at most its bound
                x[S] has the target's mean, and its covariance or at most that

Only first and second moments occur, so the laws of x[0] and of w do not matter.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ddot_model.values import Floats, Indices
from formulations.gaussian.stages import EPS, End, Stages, symmetric

#: The `owner` of the term that is the terminal cost.
COST = -1


@dataclass(frozen=True, eq=False)
class Terms:
    """Quadratic `forms` in z, each at a `stage` and part of the limit `owner`.

    `errors` bounds the rounding in the first column of each form.
    """

    owner: Indices
    stage: Indices
    forms: Any
    errors: Floats

    @classmethod
    def of(cls, terms: list[tuple[int, int, Any]]) -> "Terms":
        owner, stage, forms = map(np.array, zip(*terms, strict=True))
        return cls(owner, stage, forms, np.zeros(forms.shape[:2]))

    def listed(self) -> list[tuple[int, int, Any]]:
        return list(zip(self.owner.tolist(), self.stage.tolist(), self.forms, strict=True))

    def about(self, path: Floats) -> "Terms":
        """The forms for deviations from z[k] = `path`[k], as in `Stages.about`."""
        z, forms = path[self.stage], self.forms.astype(np.longdouble)
        errors = np.einsum("tij,tj->ti", np.abs(forms), np.abs(z)).astype(np.float64)
        errors[:, 0] = (errors * np.abs(z)).sum(axis=1)
        slopes = np.einsum("tij,tj->ti", forms, z)
        slopes[:, 0] = (slopes * z).sum(axis=1)
        forms[:, 0] = forms[:, :, 0] = slopes
        unit = (z.shape[1] + 2) * float(np.finfo(np.longdouble).eps)
        return replace(self, forms=forms.astype(np.float64), errors=unit * errors)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The `end` is a quadratic form in xi[S], measured from the target's mean; 0 if it is free."""

    end: Floats
    prices: Floats

    def towards(self, other: "Multipliers", share: float) -> "Multipliers":
        return Multipliers(
            self.end + share * (other.end - self.end),
            self.prices + share * (other.prices - self.prices),
        )


@dataclass(frozen=True, eq=False)
class Task:
    """The problem, about the path of its `stages`.

    Attributes
    ----------
    at_most
        Whether the target's covariance is only a bound.
    bounds, names
        One of each for each limit.
    gaussian
        Whether x[0] and w are Gaussian, and so all states under an affine policy.
    """

    stages: Stages
    initial: End
    target: End | None
    at_most: bool
    noise: Floats
    entropy: float
    terms: Terms
    bounds: Floats
    names: tuple[str, ...]
    states: tuple[str, ...]
    gaussian: bool

    @property
    def path(self) -> Floats:
        """The z[k] that deviations are measured from."""
        states, controls = self.stages.states, np.pad(self.stages.controls, ((0, 1), (0, 0)))
        return np.column_stack([np.ones(len(states)), states, controls])

    @property
    def unpriced(self) -> Multipliers:
        return Multipliers(np.zeros((self.stages.d,) * 2), np.zeros(len(self.bounds)))

    @property
    def mean_error(self) -> Floats:
        """The rounding of the initial mean, if that had to be computed."""
        return (not self.gaussian) * 8 * EPS * (np.abs(self.initial.mean) + self.initial.std)

    def about(self, states: Floats, controls: Floats) -> "Task":
        """The same about a path, whose ends are put on the means. `self` is about the origin."""
        states = states.copy()
        states[0] = self.initial.mean
        if self.target is not None:
            states[-1] = self.target.mean
        moved = replace(self, stages=self.stages.about(states, controls))
        return replace(moved, terms=self.terms.about(moved.path))

    def costless(self) -> "Task":
        """The same constraints with no cost, for which a positive lower bound is absurd."""
        stages, limits = self.stages, (self.terms.owner != COST)[:, None]
        terms = replace(
            self.terms,
            forms=self.terms.forms * limits[:, :, None],
            errors=self.terms.errors * limits,
        )
        free = replace(stages, W=0 * stages.W, slope_error=0 * stages.slope_error)
        return replace(self, stages=free, terms=terms, entropy=0.0)

    def weights(self, multipliers: Multipliers) -> Floats:
        """What each term is multiplied by."""
        return np.append(multipliers.prices, 1.0)[self.terms.owner]

    def priced(self, multipliers: Multipliers) -> Floats:
        """W[k] for k = 0, ..., S, with the limits and the end added at their prices."""
        W, d = np.pad(self.stages.W, ((0, 1), (0, 0), (0, 0))), self.stages.d
        np.add.at(W, self.terms.stage, self.weights(multipliers)[:, None, None] * self.terms.forms)
        W[-1, :d, :d] += multipliers.end
        return W

    def pricing_error(self, multipliers: Multipliers, sizes: Floats) -> Floats:
        """For each stage, the row sums, weighted by `sizes`, of the rounding in `priced`."""
        terms, weights, d = self.terms, self.weights(multipliers), self.stages.d
        rows, own = np.zeros_like(sizes), sizes[terms.stage]
        counts = np.bincount(terms.stage, weights > 0, len(sizes))
        unit = np.where(counts > 0, counts + 2, 0)[:, None] * EPS
        each = unit[terms.stage] * np.einsum("tij,tj->ti", np.abs(terms.forms), own)
        each += terms.errors * own[:, :1]
        each[:, 0] += (terms.errors * own).sum(axis=1)
        np.add.at(rows, terms.stage, weights[:, None] * each)
        rows[:-1] += unit[:-1] * np.einsum("kij,kj->ki", np.abs(self.stages.W), sizes[:-1])
        rows[-1, :d] += unit[-1] * np.abs(multipliers.end) @ sizes[-1, :d]
        return rows

    def by_limit(self, values: Floats) -> Floats:
        """The sum of one value for each term, over the terms of each limit."""
        limits = self.terms.owner != COST
        return np.bincount(self.terms.owner[limits], values[limits], len(self.bounds)).astype(float)

    @cached_property
    def convex(self) -> Floats:
        """1 for each limit whose terms are convex and not all linear, and else 0."""
        forms = self.terms.forms[:, 1:, 1:].astype(np.float64)
        curved = self.by_limit(forms.any(axis=(1, 2))) > 0
        return (curved & (self.by_limit(~is_convex(forms)) == 0)).astype(np.float64)


def is_convex(forms: Floats) -> Any:
    """Whether each matrix is positive semidefinite, but for rounding and in any units."""
    scale = np.sqrt(np.abs(forms.diagonal(axis1=1, axis2=2)))
    lone = (forms.any(axis=2) & (scale == 0)).any(axis=1)
    scale = np.where(scale > 0, scale, 1.0)
    least = np.linalg.eigvalsh(symmetric(forms / scale[:, :, None] / scale[:, None, :]))[:, 0]
    return (least >= -8 * forms.shape[1] * EPS) & ~lone
