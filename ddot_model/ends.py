"""How closely the first and the last measure must match their marginals, and how much moves."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, cast

from ddot_model.arguments import as_positive
from ddot_model.calls import suggesting
from ddot_model.errors import ProblemError, shown, unknown

Kind = Literal["exact", "at-most", "kl", "covariance-at-most", "free"]
_WRITTEN = ("exact", "at-most", "kl", "covariance-at-most")
#: Two totals that differ by less than this, relative, are the same.
SAME_TOTAL = 1e-9


@suggesting
@dataclass(frozen=True)
class Matched:
    """A marginal, and how the measure at that end has to match it.

    Parameters
    ----------
    marginal
        Anything that `initial` or `target` takes. Its weights are amounts, and are not normalised.
    match
        "exact"; "at-most", which makes it a limit; "kl", which allows any measure m at the price
        `penalty` * sum(m log(m / b) - m + b); or "covariance-at-most" for a Gaussian target, whose
        mean stays exact.
    mass
        The marginal's total. By default the sum of the weights of its points, bins or nodes, and 1
        for any other kind.

    Examples
    --------
    >>> Matched({"A": 1000, "B": 4000}, "at-most").match
    'at-most'
    """

    marginal: Any
    match: str = "exact"
    penalty: float | None = None
    mass: float | None = None


class Match(NamedTuple):
    """A checked `Matched` without its marginal. `total` is the marginal's mass, given or not."""

    kind: Kind = "exact"
    penalty: float | None = None
    mass: float | None = None
    total: float = 1.0

    @property
    def exact(self) -> bool:
        """Whether it settles how much mass is at that end."""
        return self.kind in ("exact", "covariance-at-most")

    def keys(self) -> dict[str, Any]:
        """What a problem file has to say of it."""
        match = None if self.kind in ("exact", "free") else self.kind
        given = {"match": match, "penalty": self.penalty, "mass": self.mass}
        return {key: each for key, each in given.items() if each is not None}

    def around(self, marginal: Any) -> Any:
        """The argument that gives this match of the marginal."""
        return Matched(marginal, **self.keys()) if self.keys() else marginal

    def weighing(self, total: float | None) -> "Match":
        """The match of a marginal whose weights, if it has any, add up to `total`."""
        return self._replace(total=self.mass or total or 1.0)


def unwrapped(value: Any, place: str) -> tuple[Any, Match]:
    """The marginal and the match in an argument `initial` or `target`."""
    if value is None and place == "target":
        return None, Match("free")
    if not isinstance(value, Matched):
        return value, Match()
    kind = value.match.strip().lower() if isinstance(value.match, str) else shown(value.match)
    if kind not in _WRITTEN:
        raise ProblemError(f"match: {unknown('match', kind, _WRITTEN)}")
    if kind == "covariance-at-most" and place != "target":
        raise ProblemError("match: only a target can be matched by covariance-at-most")
    if kind == "kl" and value.penalty is None:
        raise ProblemError("penalty: the match kl needs one, such as penalty = 1")
    if kind != "kl" and value.penalty is not None:
        raise ProblemError(f'penalty: it belongs to match = "kl", and the match here is {kind}')
    penalty, mass = as_positive(value.penalty, "penalty"), as_positive(value.mass, "mass")
    return value.marginal, Match(cast(Kind, kind), penalty, mass)


def checked_moved(moved: Any, matches: tuple[Match, Match]) -> float | None:
    """The amount that has to move, which only a problem without an exact end can choose."""
    for place, match in zip(("initial", "target"), matches, strict=True):
        if moved is not None and match.exact:
            raise ProblemError(
                f"moved: all of the {place} marginal moves, since it is matched exactly; "
                f'give it match = "at-most", or leave moved out'
            )
        if math.isinf(match.total) and not all(each.kind in ("exact", "free") for each in matches):
            raise ProblemError(f"{place}: its weights add up to more than 1e308; use larger units")
    return as_positive(moved, "moved")


def unequal_totals(first: float | None, second: float | None) -> tuple[str, ...]:
    """A warning if two exact ends were written with different totals."""
    if first is None or second is None or math.isclose(first, second, rel_tol=SAME_TOTAL):
        return ()
    spare = "initial" if first > second else "target"
    return (
        f"the initial weights total {first:.10g} and the target weights {second:.10g}; "
        f'each is normalised to 1. If the {spare} weights are limits, give them match = "at-most"',
    )
