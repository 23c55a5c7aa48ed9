"""A tape's cost as a short sum of products, where its operations prove that it is one.

    cost(i, j) = sum over r of  a[r](i) b[r](j)      if  p[c](i) + q[c](j) >= 0  for each c

That is so whenever the cost is a polynomial in what the tape reads of the head, as with any drift,
a constant gain and a quadratic cost of the controls. The conditions are the bounds on the controls.
Forbidden states take whole nodes away.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ddot_model.values import Floats, Mask
from formulations.graph.kernels.tape import Op, Tape

_MOST_TERMS, _LARGEST = 16, 1e150
#: The relative error of one operation: in the tape, and in all coefficients of its products.
_ROUNDING = 4 * _MOST_TERMS * float(np.finfo(np.float64).eps)
#: With more rounding than this, relative to the mixed terms, products cannot tell arcs apart.
_MOST_NOISE = 1e-9


class Factors(NamedTuple):
    """What the tails, or the heads, contribute. Each array has a column for each node.

    The cost is own + own + the sum of factors times factors. For each condition, the sum of the
    two sides' `rooms` is at least 1 only if it holds, and below -1 only if it fails. A node that is
    not `allowed` has no arcs.
    """

    own: Floats
    factors: Floats
    rooms: Floats
    allowed: Mask


class Bilinear(NamedTuple):
    """On each arc, the products are within `noise` of the tape's cost."""

    tails: Factors
    heads: Factors
    noise: float


class _Value(NamedTuple):
    """A coefficient, over the tails, for each product of the heads' centred inputs.

    Where the conditions read so far hold, the tape's value is within `error` of that polynomial.
    It lies between `low` and `high`, and they confine it further to between `least` and `most`.
    """

    terms: dict[tuple[int, ...], Any]
    low: float
    high: float
    error: float = 0.0
    least: float = -np.inf
    most: float = np.inf

    @property
    def size(self) -> float:
        return max(abs(self.low), abs(self.high))


class _NotProved(Exception):
    """The tape is not of this form, or may not be finite."""


def bilinear(tape: Tape) -> Bilinear | None:
    """The products, if the tape has that form and is finite on all arcs."""
    if not len(tape.of_tails) or not len(tape.of_heads) or tape.code[-1, 0] != Op.arc_cost:
        return None
    try:
        return _Reading(tape).products()
    except _NotProved:
        return None


class _Reading:
    """The tape's values, numbered: first its inputs, and then the result of each operation."""

    def __init__(self, tape: Tape) -> None:
        self.inputs = [*tape.of_tails, *tape.of_heads, *tape.constants]
        self.shape = tape.of_tails.shape[1], tape.of_heads.shape[1]
        self.first_head = len(tape.of_tails)
        self.values = {n: _Value({(): x}, x.min(), x.max()) for n, x in enumerate(self.inputs)}
        if not all(each.size < _LARGEST for each in self.values.values()):
            raise _NotProved
        centres = (tape.of_heads.min(axis=1) + tape.of_heads.max(axis=1)) / 2
        self.centred = tape.of_heads - centres[:, None]
        for index, centre in enumerate(centres):
            number = self.first_head + index
            self.values[number] = self.values[number]._replace(terms={(): centre, (index,): 1.0})
        held = {number: number for number in self.values}
        self.steps: dict[int, tuple[Op, int, int]] = {}
        for number, (op, to, a, b, _) in enumerate(tape.code.tolist(), len(self.inputs)):
            self.steps[number], held[to] = (Op(op), held[a], held[b]), number

    def products(self) -> Bilinear:
        _, exists, cost = self.steps[max(self.steps)]
        allowed, rooms = [np.ones(size, dtype=bool) for size in self.shape], []
        for number in self._conditions(exists):
            if number in self.steps:
                rooms += self._rooms(*self.steps[number])
            elif np.isin(self.inputs[number], (0, 1)).all():
                allowed[number >= self.first_head] &= self.inputs[number] != 0
            else:
                raise _NotProved
        owns, pairs, noise = self._separated(self._value(cost))
        if not noise < _MOST_NOISE * sum(np.ptp(a) * np.ptp(b) for a, b in pairs):
            raise _NotProved
        tails, heads = (
            Factors(
                owns[side],
                np.array([each[side] for each in pairs]),
                np.array([each[side] for each in rooms]).reshape(-1, size),
                allowed[side],
            )
            for side, size in enumerate(self.shape)
        )
        return Bilinear(tails, heads, noise)

    def _conditions(self, number: int) -> Iterator[int]:
        """The factors of a product of truth values, in the order in which they were written."""
        pending = [number]
        while pending:
            number = pending.pop()
            if number in self.steps and self.steps[number][0] == Op.multiply:
                pending += self.steps[number][:0:-1]
            else:
                yield number

    def _rooms(self, op: Op, first: int, second: int) -> list[tuple[Floats, Floats]]:
        """The two sides' parts of one condition; none for a finite value, which is known."""
        if op not in (Op.isfinite, Op.less, Op.less_equal):
            raise _NotProved
        a, b = self._value(first), self._value(second)
        if op == Op.isfinite:
            return []
        (of_tails, of_heads), pairs, noise = self._separated(_applied(Op.subtract, b, a))
        if pairs or not 0 < noise < _MOST_NOISE * (np.ptp(of_tails) + np.ptp(of_heads)):
            raise _NotProved
        self.values[first] = a._replace(most=min(a.most, b.high))
        self.values[second] = b._replace(least=max(b.least, a.low))
        return [(of_tails / noise, of_heads / noise)]

    def _value(self, number: int) -> _Value:
        pending = [number]
        while pending:
            if pending[-1] in self.values:
                pending.pop()
                continue
            op, *operands = self.steps[pending[-1]]
            if missing := [each for each in operands if each not in self.values]:
                pending += missing
                continue
            value = _applied(op, *(self.values[each] for each in operands))
            self.values[pending.pop()] = value
            if len(value.terms) > _MOST_TERMS or not value.size < _LARGEST:
                raise _NotProved
        return self.values[number]

    def _separated(
        self, value: _Value
    ) -> tuple[tuple[Floats, Floats], list[tuple[Floats, Floats]], float]:
        """The part of the tails alone and of the heads alone, the mixed terms, and the noise."""
        terms = [(a, self.centred[list(key)].prod(axis=0)) for key, a in value.terms.items() if key]
        size = np.abs(value.terms[()]).max() + sum(np.abs(a).max() * abs(b).max() for a, b in terms)
        alone, pairs = np.zeros(self.shape[1]), []
        noise = rounding = value.error + _ROUNDING * float(size)
        for a, b in terms:
            # A coefficient that differs among the tails only by rounding counts as constant.
            if (spread := float(np.ptp(a) * abs(b).max())) <= rounding:
                alone, noise = alone + np.max(a) * b, noise + spread
            else:
                pairs.append((a, b))
        return (np.full(self.shape[0], value.terms[()]), alone), pairs, noise


def _applied(op: Op, a: _Value, b: _Value) -> _Value:
    terms: dict[tuple[int, ...], Any] = defaultdict(float)
    if op in (Op.add, Op.subtract):
        sign = 1 if op == Op.add else -1
        terms.update(a.terms)
        for key, each in b.terms.items():
            terms[key] = terms[key] + sign * each
        ends = [x + sign * y for x in (a.low, a.high) for y in (b.low, b.high)]
        error = a.error + b.error
    elif op == Op.multiply:
        for left, x in a.terms.items():
            for right, y in b.terms.items():
                key = tuple(sorted(left + right))
                terms[key] = terms[key] + x * y
        ends = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
        error = a.size * b.error + b.size * a.error + a.error * b.error
    elif op in (Op.maximum, Op.minimum):
        return _clipped(op, a, b)
    else:
        raise _NotProved
    rounding = _ROUNDING * max(map(abs, ends))
    return _Value(dict(terms), min(ends) - rounding, max(ends) + rounding, error + rounding)


def _clipped(op: Op, a: _Value, b: _Value) -> _Value:
    """`a` held to the bound `b`. A condition that it nearly keeps the bound makes that an error."""
    least, most = max(a.least, a.low), min(a.most, a.high)
    change = max(0.0, b.high - least if op == Op.maximum else most - b.low)
    if op == Op.maximum:
        most = max(most, b.high)
    else:
        least = min(least, b.low)
    return _Value(a.terms, min(a.low, b.low), max(a.high, b.high), a.error + change, least, most)
