"""Limits on the algebra, so that a hopeless problem is declined at once.

Work is counted and not timed, so that a problem is accepted or declined on every machine alike.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache

import sympy as sp

from ddot_model.errors import Unavailable
from formulations.core.run import Run
from formulations.landscape.smoothness import is_stage_data
from formulations.runtime.stopping import Stopped

MOST_OPERATIONS = 4_000
#: Roughly the seconds for each term of a product, and for each product besides.
_TERM_SECONDS, _PRODUCT_SECONDS = 1.5e-7, 2e-4
#: Somebody who chose the degree is taken to be willing to wait this many times as long.
_PATIENCE = 4


class Exhausted(Unavailable):
    """The polynomials have outgrown what they were allowed."""


@dataclass
class Effort:
    """The estimated seconds that have gone into multiplying polynomials."""

    run: Run
    seconds: float = 0.0
    _limit: float = math.inf

    @contextmanager
    def at_most(self, seconds: float) -> Iterator[None]:
        """Count the work within. Raises `Exhausted` past the limit, and `Stopped` when told to."""
        patience = 1 if self.run.settings.get("degree") is None else _PATIENCE
        self._limit, token = self.seconds + patience * seconds, _CURRENT.set(self)
        try:
            self.spend(0.0)
            yield
        finally:
            _CURRENT.reset(token)

    def spend(self, seconds: float) -> None:
        self.seconds += seconds
        if self.seconds > _UNINTERRUPTED and self.run.should_stop():
            raise Stopped
        if self.seconds > self._limit:
            raise Exhausted(
                "the polynomials that stand for the dynamics and the cost have too many terms; "
                "it needs simpler formulas, tighter bounds or a low degree"
            )


#: This much work is finished whatever the time limit, since it already gives a first bound.
_UNINTERRUPTED = 0.2
_CURRENT: ContextVar[Effort | None] = ContextVar("effort", default=None)


def count_product(terms: int) -> None:
    """Note a product with this many terms, before it is formed."""
    if (effort := _CURRENT.get()) is not None:
        effort.spend(_PRODUCT_SECONDS + _TERM_SECONDS * terms)


def operations(formulas: Iterable[sp.Basic], k: sp.Symbol) -> int:
    """Their length at one stage `k`, with each shared part counted wherever it is used."""

    @cache
    def length(part: sp.Basic) -> int:
        return 0 if is_stage_data(part, k) else 1 + sum(map(length, part.args))

    return sum(map(length, formulas))


def can_expand(formula: sp.Expr, *, powers: bool = False) -> bool:
    """Whether it stays short when its products, and perhaps its `powers`, are multiplied out."""

    @cache
    def size(part: sp.Basic) -> tuple[int, int]:
        """At most how many terms it will have, and how many operations in all."""
        inner = [size(each) for each in part.args]
        if part.is_Add:
            return sum(terms for terms, _ in inner), sum(total for _, total in inner)
        if powers and part.is_Pow and part.exp.is_Integer and part.exp > 1:
            (terms, total), power = inner[0], int(part.exp)
            count = math.comb(min(terms, MOST_OPERATIONS) + power - 1, power)
            return count, count * total
        if part.is_Mul:
            count = math.prod(terms for terms, _ in inner)
            return count, sum(total * count // terms for terms, total in inner)
        return 1, 1 + sum(total for _, total in inner)

    return size(formula)[1] <= MOST_OPERATIONS
