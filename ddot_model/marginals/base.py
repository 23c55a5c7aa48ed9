"""What every marginal can do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, NoReturn, Self

import numpy as np

from ddot_model.calls import suggesting
from ddot_model.values import Floats, read_only


class Immutable:
    """An object whose attributes are set once, through `_set`."""

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            suggesting(cls)

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _with(self, **values: Any) -> Self:
        changed = copy(self)
        changed._set(**values)
        return changed

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays come out of a pickle writeable.
        self._set(**{name: _frozen(value) for name, value in state.items()})

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} cannot be changed; make a new one")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)


def _frozen(value: Any) -> Any:
    if type(value) is tuple and value and isinstance(value[0], np.ndarray):
        return tuple(map(_frozen, value))
    return read_only(value) if isinstance(value, np.ndarray) else value


class Marginal(Immutable, ABC):
    """A probability distribution on the states.

    A problem means the part of it that lies within the state bounds, renormalised; round a
    periodic state it wraps. The marginal itself knows nothing of either.
    """

    dimension: int
    #: What a user should know about how it was read.
    notes: tuple[str, ...] = ()

    def noting(self, *notes: str) -> Self:
        """The same marginal with more notes."""
        return self._with(notes=(*self.notes, *notes))

    @property
    def has_density(self) -> bool:
        """Whether it is absolutely continuous, so that `pdf` exists."""
        return True

    @abstractmethod
    def cell_masses(self, edges: Sequence[Floats]) -> Floats:
        """The probability of each cell between consecutive `edges`, with one axis per state."""

    @abstractmethod
    def pdf(self, points: Floats) -> Floats:
        """The density at each row of `points`."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` independent draws, one in each row."""

    @abstractmethod
    def extent(self) -> Floats:
        """A finite box, one row (lower, upper) per state, outside which the mass is negligible."""

    def on(self, names: Sequence[str], box: Floats, parameters: dict[str, float]) -> "Marginal":
        """The marginal for a problem with these state names, box and parameter values."""
        return self
