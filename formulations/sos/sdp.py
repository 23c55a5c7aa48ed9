"""The sum-of-squares program as a CVXPY problem."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ddot_model.values import Floats
from formulations.solvers.labels import labelled
from formulations.sos.certificate import Candidate
from formulations.sos.inequality import Block, Inequality
from formulations.sos.program import SosProgram
from formulations.sos.series import distinct, products

#: The price of a coefficient's size. Without it they drift off where the supremum is not attained.
_RESTRAINT = 1e-12
#: Smaller entries are rounding. The certificate still counts them.
_NOISE = 1e-13


@dataclass(frozen=True, eq=False)
class Sdp:
    """A CVXPY problem, with the variables of a `Candidate`."""

    problem: Any
    v: Any
    grams: list[list[list[Any]]]
    signs: list[list[Any]]
    prices: Any

    def candidate(self) -> Candidate | None:
        """What the solver left in the variables, if it left numbers."""
        values = [each.value for each in self.problem.variables()]
        if any(each is None or not np.isfinite(each).all() for each in values):
            return None
        grams = [[[np.atleast_2d(q.value) for q in case] for case in stage] for stage in self.grams]
        signs = [[np.atleast_2d(q.value) for q in end] for end in self.signs]
        prices = np.empty(0) if self.prices is None else self.prices.value
        return Candidate(self.v.value, grams, float(self.problem.objective.value), signs, prices)


@dataclass(frozen=True, eq=False)
class _Rows:
    """An identity, with one row for each term. `spare` marks the squares that are not constant.

    `quantities` has two columns for each side constraint: its terms, and what their errors cost.
    """

    cost: Floats
    now: Any
    then: Any
    remainders: Any
    spare: Floats
    blocks: list[Any]
    quantities: dict[int, Floats]

    def squares(self, grams: list[Any]) -> Any:
        """The right side."""
        return sparse.hstack(self.blocks) @ cp.hstack([cp.vec(q, "C") for q in grams])


def semidefinite_program(program: SosProgram, margin: float, *, costless: bool = False) -> Sdp:
    """Maximise <initial, v[0]> - <target, v[steps]>, less what the errors of the moments may be.

    Each identity keeps `margin` times the squares of its unbounded variables to spare. If
    `costless`, the cost is zero and the coefficients at most 1: a positive value then means that
    no transport exists.
    """
    shape = (len(program.stages) + 1, len(program.terms))
    v, size = cp.Variable(shape, name="v"), cp.Variable(shape, name="size")
    constraints = [labelled(v <= size, "size_above"), labelled(-v <= size, "size_below")]
    (first, last), limits, prices = program.ends, program.limits, None
    if program.free or not last.sign:
        constraints.append(labelled((v[-1] if program.free else v[-1, 0]) == 0, "level"))
    if costless:
        constraints.append(size <= 1)
    objective = first.amount * (first.moments.middle @ v[0] - first.moments.radius @ size[0])
    objective -= last.amount * (last.moments.middle @ v[-1] + last.moments.radius @ size[-1])
    objective -= _RESTRAINT * cp.sum(size)
    if limits.constraints:
        scaled = cp.Variable(len(limits.constraints), name="price", nonneg=True)
        prices = cp.multiply(1 / limits.sizes, scaled)
        objective -= (limits.signs * limits.bounds) @ prices + _RESTRAINT * cp.sum(scaled)
        constraints += [scaled <= 1] * costless
    rows_of, grams = cache(_rows), []
    for k, stage in enumerate(program.stages):
        grams.append([_grams(each, f"Q_{k}_{case}") for case, each in enumerate(stage)])
        for case, (each, matrices) in enumerate(zip(stage, grams[-1], strict=True)):
            rows = rows_of(each)
            left = rows.then @ v[k + 1] - rows.remainders @ size[k + 1] - rows.now @ v[k]
            if prices is not None and (own := limits.at[k]):
                columns = [
                    rows.quantities[limits.constraints[j]] @ [limits.signs[j], -1] for j in own
                ]
                left += np.column_stack(columns) @ prices[own]
            fixed = rows.cost * (not costless) - margin * rows.spare
            constraints.append(
                labelled(left + fixed == rows.squares(matrices), f"bellman_{k}_{case}")
            )
    signs = [_grams(end.sign, f"S_{i}") if end.sign else [] for i, end in enumerate(program.ends)]
    if first.sign:
        # The objective lacks the stages' offsets, which only the mass that moves would pay.
        offset = 0.0 if costless else math.fsum(program.offsets) / program.unit
        level, rows = cp.Variable(name="top") if program.fixed else -offset, rows_of(first.sign)
        left = rows.now @ (level * np.eye(shape[1])[0] - v[0]) - margin * rows.spare
        constraints.append(labelled(left == rows.squares(signs[0]), "initial_sign"))
        objective += (1 - first.amount) * level
    if last.sign:
        rows = rows_of(last.sign)
        left = rows.then @ v[-1] - rows.remainders @ size[-1] - margin * rows.spare
        constraints.append(labelled(left == rows.squares(signs[1]), "target_sign"))
    return Sdp(cp.Problem(cp.Maximize(objective), constraints), v, grams, signs, prices)


def in_own_units(program: SosProgram, margin: float) -> Any:
    """The CVXPY problem whose optimal value is the bound on the transport cost itself."""
    problem = semidefinite_program(program, margin).problem
    objective = program.unit * problem.objective.expr + math.fsum(program.offsets)
    return cp.Problem(cp.Maximize(objective), problem.constraints)


def _grams(inequality: Inequality, name: str) -> list[Any]:
    sizes = [len(block.basis) for block in inequality.blocks]
    return [
        cp.Variable((n, n), name=f"{name}_{index}", **{"PSD" if n > 1 else "nonneg": True})
        for index, n in enumerate(sizes)
    ]


def _entries(block: Block) -> tuple[Any, Any, Floats]:
    """The terms, the places in the flattened Gram matrix and the weights that make g b'Qb."""
    i, j, squared, weights = products(block.basis, block.basis, block.factor.bounded)
    terms, place = distinct(squared)
    gram = sparse.csr_array((weights, (place, i * len(block.basis) + j)))
    used = np.abs(block.factor.middle) > _NOISE
    row, own, terms, weights = products(terms, block.factor.terms[used], block.factor.bounded)
    terms, place = distinct(terms)
    found = (
        sparse.csr_array((weights * block.factor.middle[used][own], (place, row))) @ gram
    ).tocoo()
    return terms[found.row], found.col, found.data


def _rows(inequality: Inequality) -> _Rows:
    squares, cost, then = inequality.squares, inequality.cost, inequality.then
    count, roots = len(then), len(squares.roots)
    charges = np.array([squares.charges(each.terms, each.radius) for each in then])
    parts: list[tuple[Any, ...]] = [
        (
            np.vstack([cost.terms, 2 * squares.roots]),
            np.zeros(len(cost.terms) + roots, dtype=np.int64),
            np.concatenate([cost.middle, -squares.charges(cost.terms, cost.radius)]),
        ),
        (inequality.now, np.arange(count), np.ones(count)),
        (
            np.vstack([each.terms for each in then]),
            np.repeat(np.arange(count), [len(each.terms) for each in then]),
            np.concatenate([each.middle for each in then]),
        ),
        (
            np.tile(2 * squares.roots, (count, 1)),
            np.repeat(np.arange(count), roots),
            charges.ravel(),
        ),
        (2 * squares.roots, np.zeros(roots, dtype=np.int64), 1.0 * squares.roots.any(axis=1)),
        *map(_entries, inequality.blocks),
        *(
            (
                np.vstack([each.terms, 2 * squares.roots]),
                np.repeat([0, 1], [len(each.terms), roots]),
                np.concatenate([each.middle, squares.charges(each.terms, each.radius)]),
            )
            for each in inequality.quantities.values()
        ),
    ]
    widths = [1, count, count, count, 1, *(len(block.basis) ** 2 for block in inequality.blocks)]
    widths += [2] * len(inequality.quantities)
    parts = [tuple(each[np.abs(part[2]) > _NOISE] for each in part) for part in parts]
    terms, place = distinct(np.vstack([part[0] for part in parts]))
    places = np.split(place, np.cumsum([len(part[0]) for part in parts])[:-1])
    fixed, now, later, remainders, spare, *blocks = (
        sparse.csr_array((values, (rows, columns)), shape=(len(terms), width))
        for (_, columns, values), rows, width in zip(parts, places, widths, strict=True)
    )
    counted = (each.toarray() for each in blocks[len(inequality.blocks) :])
    quantities, blocks = (
        dict(zip(inequality.quantities, counted, strict=True)),
        blocks[: len(inequality.blocks)],
    )
    return _Rows(
        fixed.toarray()[:, 0], now, later, remainders, spare.toarray()[:, 0], blocks, quantities
    )
