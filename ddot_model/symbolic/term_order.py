"""The order in which a user wrote the terms of each sum, which SymPy forgets."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import sympy as sp

from ddot_model.errors import ProblemError
from ddot_model.symbolic.parser import SavedText, sums_in

#: For each sum, its terms as they were written.
TermOrder = Mapping[sp.Expr, Sequence[sp.Expr]]
#: A longer formula came from a program, and is not worth reading twice.
_LONGEST = 2_000


def typed_texts(value: Any) -> Iterator[str]:
    """The formulas that were given as text, in any nesting of lists and tables."""
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from typed_texts(each)
    elif isinstance(value, str) and not isinstance(value, SavedText) and len(value) <= _LONGEST:
        yield str(value)


def order_in(texts: Iterable[str], names: Sequence[str]) -> TermOrder:
    """The sums of these texts. One that uses a name which is gone since is passed over."""
    order: dict[sp.Expr, Sequence[sp.Expr]] = {}
    for text in texts:
        with suppress(ProblemError):
            order |= sums_in(text, names)
    return order


class InWrittenOrder:
    """For a SymPy printer: the terms of a sum that `written` knows come in that order."""

    written: TermOrder

    def _as_ordered_terms(self, expr: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        terms: list[sp.Expr] = super()._as_ordered_terms(expr, order)  # type: ignore[misc]
        # Like terms were gathered since, so a term is known by what is left without its factor.
        places = [term.as_coeff_Mul()[1] for term in self.written.get(expr, ())]

        def place(term: sp.Expr) -> int:
            rest = term.as_coeff_Mul()[1]
            return places.index(rest) if rest in places else len(places)

        return sorted(terms, key=place)
