"""A linear program as a lecturer writes it: with inequalities, and no slack variables.

    minimise  costs . x   subject to  rows x = limits, or >= where `loose`;  x >= 0
    maximise  limits . y  subject to  rows' y <= costs;  y >= 0 where `loose`

Both have the optimum of the program that the solver gets.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from ddot.explaining.document import Line
from ddot.explaining.names import Names, number_writer
from ddot_model.values import Floats, Indices
from formulations.core.instance import Instance
from formulations.solvers.priced.programs import TermProgram
from formulations.solvers.program import Family, LinearProgram

#: A program with no more rows and columns than this is shown whole.
TINY = 24
_MOST_TO_PRUNE = 5_000
#: A row without variables that asks for less than this holds the far tail of a density.
_NO_MASS = 1e-9


@dataclass(frozen=True, eq=False)
class Board:
    """`row_places` and `column_places` say where each row and column stands in `program`."""

    program: LinearProgram
    names: Names
    rows: sparse.csr_array
    costs: Floats
    limits: Floats
    loose: np.ndarray
    row_places: Indices
    column_places: Indices

    @classmethod
    def of(cls, instance: Instance, terms: TermProgram) -> "Board":
        """The program in the user's units, with any limit that was cut or rescaled restored."""
        program, graph = terms.minimum, instance.graph
        height, width = program.rows.shape
        slack = _marked(program.variables, lambda name: name.endswith("_left"))
        limits, units = program.limits.copy(), np.ones(height)
        limits[terms.price_rows] = -graph.sides.bounds
        units[terms.price_rows] = np.concatenate([[], *(e.units for e in graph.sides.kinds)])
        for name, end in zip(("supply", "room"), graph.ends, strict=True):
            if end.kind == "at-most":
                limits[_marked(program.constraints, name.__eq__)] = -end.masses[end.nodes]
        rows = sparse.csr_array(sparse.diags_array(units) @ program.rows)
        rows.eliminate_zeros()
        costs = program.objective
        if graph.system is not None:  # a control that is zero but for rounding costs nothing
            costs = np.where(np.abs(costs) < 1e-12 * graph.least_cost, 0.0, costs)
        loose, places = rows @ slack != 0, (np.arange(height), np.arange(width))
        return cls(program, Names(instance), rows, costs, limits * units, loose, *places)._on(
            ~slack
        )

    @property
    def tiny(self) -> bool:
        return max(self.rows.shape) <= TINY

    def pruned(self) -> "Board":
        """Without the variables that an equation such as x + y = 0 holds at zero."""
        board = self
        while len(board.costs) <= _MOST_TO_PRUNE:
            signs = board.rows.sign()
            alike = np.abs(signs.sum(axis=1)) == np.diff(signs.indptr)
            zero = abs(signs).T @ (alike & ~board.loose & (board.limits == 0)) > 0
            if not zero.any():
                break
            board = board._on(~zero)
        return board

    def _on(self, columns: np.ndarray) -> "Board":
        """With these columns, and the rows that still say something."""
        rows = self.rows[:, np.flatnonzero(columns)]
        missed = np.where(self.loose, self.limits, np.abs(self.limits)) > _NO_MASS
        kept = np.flatnonzero((np.diff(rows.indptr) > 0) | missed)
        return replace(
            self,
            rows=rows[kept],
            costs=self.costs[columns],
            limits=self.limits[kept],
            loose=self.loose[kept],
            row_places=self.row_places[kept],
            column_places=self.column_places[columns],
        )

    def variable(self, column: int) -> str:
        return self._name(self.program.variables, self.column_places[column])

    def multiplier(self, row: int) -> str:
        return self._name(self._multipliers, self.row_places[row])

    def cost(self) -> list[str]:
        """The terms of the minimising objective."""
        return _sum(self.costs, self.variable, self._cost_text)

    def bound(self) -> list[str]:
        """The terms of the maximising objective."""
        return _sum(self.limits, self.multiplier, self._limit_text)

    def sign(self, row: int) -> int:
        """-1 if the row reads better negated: an inflow, or an upper limit."""
        entries = self.rows[[row]].data
        return -1 if (np.any if self.loose[row] else np.all)(entries < 0) and len(entries) else 1

    def left_side(self, row: int, most: int = TINY) -> list[str]:
        entries = self.sign(row) * self.rows[[row]].toarray()[0]
        return _sum(entries, self.variable, self._entry_text, most)

    def constraint(self, row: int, most: int = TINY) -> Line:
        sign = self.sign(row)
        relation = ("<=" if sign < 0 else ">=") if self.loose[row] else "="
        *terms, last = self.left_side(row, most)
        label = self._name(self.program.constraints, self.row_places[row])
        return [
            f"{label}:",
            *terms,
            f"{last} {relation} {self._limit_text(sign * self.limits[row])}",
        ]

    def weighted_limit(self, row: int) -> str:
        """The right side of a row, times its multiplier."""
        return _sum(self.limits[[row]], lambda _: self.multiplier(row), self._limit_text)[0]

    def coefficient(self, column: int, sign: int = 1, most: int = TINY) -> list[str]:
        """What multiplies this variable, once the multiplied rows are added."""
        return _sum(sign * self._column(column), self.multiplier, self._entry_text, most)

    def dual_constraint(self, column: int, most: int = TINY) -> Line:
        sign = 1 if (self._column(column) > 0).any() else -1
        *terms, last = self.coefficient(column, sign, most)
        relation = "<=" if sign > 0 else ">="
        return [*terms, f"{last} {relation} {self._cost_text(sign * self.costs[column])}"]

    def row_families(self) -> Indices:
        return _families(self.program.constraints)[self.row_places]

    def column_families(self) -> Indices:
        return _families(self.program.variables)[self.column_places]

    def _column(self, column: int) -> Floats:
        return self.rows[:, [column]].toarray()[:, 0]

    def _name(self, families: Sequence[Family], place: int) -> str:
        for family in families:
            if place < len(family.index):
                return self.names.of(family.name, family.index[place].tolist())
            place -= len(family.index)
        raise IndexError(place)

    @cached_property
    def _multipliers(self) -> tuple[Family, ...]:
        return self.program.dual().variables

    @cached_property
    def _cost_text(self) -> Callable[[float], str]:
        return number_writer(self.costs)

    @cached_property
    def _limit_text(self) -> Callable[[float], str]:
        return number_writer(self.limits[self.limits != 0])

    @cached_property
    def _entry_text(self) -> Callable[[float], str]:
        return number_writer(self.rows.data[np.abs(self.rows.data) != 1])


def _families(families: Sequence[Family]) -> Indices:
    return np.repeat(np.arange(len(families)), [len(each.index) for each in families])


def _marked(families: Sequence[Family], chosen: Callable[[str], bool]) -> np.ndarray:
    return np.array([chosen(each.name) for each in families])[_families(families)]


def _sum(
    factors: Floats, name: Callable[[int], str], number: Callable[[float], str], most: int = TINY
) -> list[str]:
    """The terms that are added and then those subtracted; of each kind, the `most` largest."""
    terms = []
    for sign, places in (("+", np.flatnonzero(factors > 0)), ("-", np.flatnonzero(factors < 0))):
        largest = np.argsort(-np.abs(factors[places]), kind="stable")[:most]
        for place in np.sort(places[largest]).tolist():
            factor = number(abs(factors[place]))
            terms.append(f"{sign} {'' if factor == '1' else f'{factor} '}{name(place)}")
        if len(places) > most:
            terms.append(f"{sign} ({len(places) - most:,} more)")
    if not terms:
        return ["0"]
    return [terms[0][2:] if terms[0][0] == "+" else f"-{terms[0][2:]}", *terms[1:]]
