"""Calls with a misspelt or a missing argument, answered with what was probably meant."""

import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import wraps
from typing import Any, TypeVar, cast

from ddot_model.errors import UnknownArgument, unknown

F = TypeVar("F", bound=Callable[..., Any])


def suggesting(function: F) -> F:
    """The function or class, raising `UnknownArgument` where Python raises a bare TypeError."""
    if isinstance(function, type):
        function.__init__ = suggesting(function.__init__)  # type: ignore[misc]
        return function

    @wraps(function)
    def call(*positional: Any, **named: Any) -> Any:
        try:
            return function(*positional, **named)
        except UnknownArgument as error:
            # A function that takes settings has passed on what may be one of its own arguments.
            name, own = error.argument, _arguments(function)
            if name and name in named and get_close_matches(name, own, n=1, cutoff=0.7):
                raise UnknownArgument(unknown("argument", name, own)) from None
            raise
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # it arose within the function
                raise
            raise UnknownArgument(_fault(function, named, error)) from None

    return cast(F, call)


def _arguments(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [
        each.name for each in parameters if each.name != "self" and each.kind < each.VAR_KEYWORD
    ]


def _fault(function: Callable[..., Any], named: Mapping[str, Any], error: TypeError) -> str:
    known, takes_any = _arguments(function), inspect.getfullargspec(function).varkw
    if not takes_any and (strangers := [name for name in named if name not in known]):
        caller = function.__qualname__.removesuffix(".__init__")
        return f"{caller}: {unknown('argument', strangers[0], known)}"
    return str(error).replace(".__init__", "")
