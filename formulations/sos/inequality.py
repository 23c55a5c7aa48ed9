"""The Bellman inequality of one move, as an identity between polynomials.

    cost + <prices, quantities> + v[k + 1](successor) - v[k] = sum over the blocks of g * (b' Q b)

where Q >= 0, b is the block's basis and g >= 0 on every allowed move. Terms that no block can
produce are moved into the remainders, which the left side then has to pay for.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import sympy as sp

from ddot_model.errors import Unavailable
from ddot_model.values import Indices, Mask
from formulations.sos.frame import Frame
from formulations.sos.growth import Squares
from formulations.sos.moves import Move
from formulations.sos.series import Series, combine, terms_up_to

#: Gram matrices grow past what the degree asks for, to shrink the remainders. Up to this size
#: they cost next to nothing, and grow until the smallest tail is left.
_FREE = 21
_SMALLEST_TAIL = 1e-8
_MOST_GROUPS = 3
#: A basis function that passes this at some next state would leave the solver no digits.
_LARGEST_VALUE = 1e6

#: Some of the variables, and half the degree of the sums of squares in them.
Group = tuple[Mask, int]


@dataclass(frozen=True, eq=False)
class Block:
    """A sum of squares of polynomials in `basis`, times a `factor` that is never negative."""

    basis: Indices
    factor: Series


@dataclass(frozen=True, eq=False)
class Inequality:
    """One move's identity. `now` and `then` have an entry for each basis function of v."""

    frame: Frame
    cost: Series
    now: Indices
    then: tuple[Series, ...]
    blocks: tuple[Block, ...]
    squares: Squares
    quantities: Mapping[int, Series]

    @property
    def constraints(self) -> tuple[sp.Expr, ...]:
        """The polynomials g of the blocks, but for the constant."""
        factors = [block.factor for block in self.blocks if block.factor.degree]
        return tuple(
            dict.fromkeys(self.frame.expression(g.terms, g.middle, 1e-12) for g in factors)
        )


def value_terms(moves: Sequence[Move], states: Frame, degree: int) -> Indices:
    """The basis of v: all terms up to `degree`, but for those that outgrow the cost."""
    terms = terms_up_to(degree, len(states.symbols))
    for move in moves:
        # Outside [-1, 1], T_n grows like (2 z)^n, and the corners of a box can map far outside.
        reach = np.array([y.sizes.sum() for y in move.successor]).clip(1)
        sizes = np.cosh(np.minimum(terms * np.arccosh(reach), 50)).prod(axis=1)
        terms = terms[(sizes <= _LARGEST_VALUE) | (terms.sum(axis=1) <= 2)]
        if move.frame.bounded.all():
            continue
        paid, own = [move.cost, *move.quantities.values()], len(move.frame.symbols)
        most = max(2, *map(_growth, paid))
        rates = np.array([(y.terms[:, :own] @ ~move.frame.bounded).max() for y in move.successor])
        terms = terms[(terms @ rates <= most) & (terms @ ~states.bounded <= most)]
        while True:
            now, then = _embedded(terms, move), _composed(terms, move, states)
            squares = _squares(move, now, then)
            kept = [
                squares.covers(np.vstack([term, image.terms]))
                for term, image in zip(now, then, strict=True)
            ]
            if all(kept):
                break
            terms = terms[kept]
        if len(terms) == 1 or not all(squares.covers(each.terms) for each in paid):
            raise Unavailable(
                "it needs finite bounds on the states and controls, or a cost that outgrows the "
                "dynamics with an even power of each that has none"
            )
    return terms


def inequality(move: Move, states: Frame, terms: Indices, affordable: int) -> Inequality:
    """Choose the blocks for a move, and cut its polynomials down to what they can produce.

    Only the degree of v can make a Gram matrix larger than `affordable`.
    """
    bounded = move.frame.bounded
    now, then = _embedded(terms, move), _composed(terms, move, states)
    squares = _squares(move, now, then)
    tail = _importance(move, terms, then)
    least = max(1, math.ceil(terms.sum(axis=1).max() / 2), int(squares.roots.sum(axis=1).max()))
    tolerance = max(10.0 ** -(2 * least + 1), _SMALLEST_TAIL)
    axes = np.arange(len(bounded))
    main = ~np.isin(axes, list(move.arguments))
    order = _order(tail, main, least, tolerance, affordable)
    groups, ties = [(main, order)], []
    for axis, argument in move.arguments.items():
        inputs = argument.terms.max(axis=0) > 0
        own = max(order, _affordable_order(int(inputs.sum()), affordable))
        groups += [(inputs, own)] * (own > order)
        count = min(2 * own // max(argument.degree, 1), 2 * _affordable_order(1, affordable))
        ties += _ties(axis, argument, count)
        alone = axes == axis
        groups.append((alone, _order(tail, alone, (count + 1) // 2, tolerance, affordable)))
    groups += _groups(tail, groups, tolerance, affordable)

    one = Series.constant(1.0, bounded)
    blocks = [_block(tie, main, 0, squares) for tie in ties]
    for group, own in groups:
        blocks.append(_block(one, group, own, squares))
        for axis in np.flatnonzero(group & bounded).tolist():
            z = Series.variable(axis, bounded)
            blocks.append(_block(one - z * z, group, own - 1, squares))
    for constraint in move.constraints:
        for g, own in _relaxed(constraint, order):
            blocks.append(_block(g, main, own, squares))

    def cut(series: Series) -> Series:
        return series.keeping(_produced(series.terms, groups))

    kept = tuple(block for block in blocks if len(block.basis))
    quantities = {place: cut(each) for place, each in move.quantities.items()}
    later = tuple(map(cut, then))
    return Inequality(move.frame, cut(move.cost), now, later, kept, squares, quantities)


def _growth(series: Series) -> int:
    """The degree in the unbounded variables."""
    return int((series.terms @ ~series.bounded).max())


def _embedded(terms: Indices, move: Move) -> Indices:
    return np.pad(terms, [(0, 0), (0, len(move.frame.symbols) - terms.shape[1])])


def _composed(terms: Indices, move: Move, states: Frame) -> list[Series]:
    """The mean of each basis function of v at the next state."""
    tables = [
        y.basis_functions(int(degree), chebyshev=bool(bounded))
        for y, degree, bounded in zip(
            move.successor, terms.max(axis=0), states.bounded, strict=True
        )
    ]
    known = {(): tables[0][0]}
    for term in map(tuple, terms.tolist()):
        for axis, degree in enumerate(term):
            if term[: axis + 1] not in known:
                before = known[term[:axis]]
                known[term[: axis + 1]] = before * tables[axis][degree] if degree else before
    return [move.mean(known[tuple(term)]) for term in terms.tolist()]


def _squares(move: Move, now: Indices, then: list[Series]) -> Squares:
    terms = np.vstack(
        [now, *(each.terms for each in (move.cost, *move.quantities.values(), *then))]
    )
    return Squares.within(terms, move.frame.bounded)


def _importance(move: Move, terms: Indices, then: list[Series]) -> Series:
    """For each term of the identity, a rough share of the whole that dropping it would lose."""
    parts = [move.cost, *move.quantities.values(), *then]
    # The coefficients of a smooth function fall off with the degree.
    weights = [*[1.0] * (1 + len(move.quantities)), *(0.25 ** terms.sum(axis=1))]
    sizes = [Series.exact(each.terms, np.abs(each.middle), each.bounded) for each in parts]
    return combine(sizes, np.divide(weights, [each.variation or 1.0 for each in parts]))


def _affordable_order(count: int, affordable: int) -> int:
    """The highest order whose Gram matrix, in `count` variables, is affordable."""
    return sum(math.comb(count + order, count) <= affordable for order in range(1, affordable))


def _order(tail: Series, group: Mask, least: int, tolerance: float, affordable: int) -> int:
    """Half the degree that leaves a small tail in these variables, as far as that is affordable."""
    inside, count = tail.middle * ~tail.terms[:, ~group].any(axis=1), int(group.sum())
    order, degrees = least, tail.terms.sum(axis=1)
    while (size := math.comb(count + order + 1, count)) <= affordable:
        if inside[degrees > 2 * order].sum() <= (_SMALLEST_TAIL if size <= _FREE else tolerance):
            break
        order += 1
    return order


def _groups(tail: Series, groups: list[Group], tolerance: float, affordable: int) -> list[Group]:
    """Further small groups of variables that hold much of the tail, each with a higher order."""
    left = replace(tail, middle=tail.middle * ~_produced(tail.terms, groups))
    axes, total, found = np.flatnonzero(tail.bounded), left.middle.sum(), []
    for _ in range(_MOST_GROUPS if total > 100 * tolerance else 0):
        options = []
        for chosen in (each for size in (1, 2, 3) for each in combinations(axes, size)):
            group = np.isin(np.arange(len(tail.bounded)), chosen)
            own = _order(left, group, 1, 100 * tolerance, affordable)
            gain = left.middle * _produced(tail.terms, [(group, own)])
            options.append((gain.sum() * 0.9 ** len(chosen), gain, group, own))
        _, gain, group, own = max(options, key=lambda each: each[0])
        if gain.sum() < 0.1 * total:
            break
        left = replace(left, middle=left.middle - gain)
        found.append((group, own))
    return found


def _ties(axis: int, argument: Series, count: int) -> list[Series]:
    """T_j(variable) = T_j(argument) for j up to `count`, each as two inequalities."""
    own = Series.variable(axis, argument.bounded).basis_functions(count, chebyshev=True)
    pairs = list(zip(own, argument.basis_functions(count, chebyshev=True), strict=True))[1:]
    # The slack keeps the two multipliers of a pair from growing together.
    return [_loosened(g + 1e-9) for a, b in pairs for g in (a - b, b - a)]


def _loosened(g: Series) -> Series:
    """`g` with its constant term at the top of its interval."""
    constant, raised = ~g.terms.any(axis=1), np.nextafter(g.middle + g.radius, np.inf)
    return replace(g, middle=np.where(constant, raised, g.middle), radius=g.radius * ~constant)


def _produced(terms: Indices, groups: list[Group]) -> Mask:
    degrees = terms.sum(axis=1)
    return np.any([~terms[:, ~group].any(axis=1) & (degrees <= 2 * r) for group, r in groups], 0)


def _relaxed(constraint: Series, order: int) -> Iterator[tuple[Series, int]]:
    """Weaker forms of a constraint, each with the order that it leaves for its multiplier."""
    enough = 0.1
    for own in range(order - 1, -1, -1):
        g = constraint.truncated(2 * (order - own))
        if g.degree <= 2 * (order - own) and (g.remainder < enough or (own == 0 and enough == 0.1)):
            yield _loosened(g), own
            enough = g.remainder / 10 if g.remainder > 1e-6 else 0.0


def _block(factor: Series, group: Mask, order: int, squares: Squares) -> Block:
    own = terms_up_to(order, int(group.sum()))
    basis = np.zeros((len(own), len(group)), dtype=np.int64)
    basis[:, group] = own
    basis = basis[squares.has_root(basis)]
    if _growth(factor):
        basis = basis[[squares.covers(factor.terms + 2 * term) for term in basis]]
    return Block(basis, factor)
