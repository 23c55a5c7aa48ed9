"""Calls with a misspelt or a missing argument, answered with what was probably meant."""

import inspect
from collections.abc import Callable, Mapping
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
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # it arose within the function
                raise
            raise UnknownArgument(_fault(function, named, error)) from None

    return cast(F, call)


def _fault(function: Callable[..., Any], named: Mapping[str, Any], error: TypeError) -> str:
    parameters = inspect.signature(function).parameters.values()
    known = [each.name for each in parameters if each.name != "self"]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    if not takes_any and (strangers := [name for name in named if name not in known]):
        caller = function.__qualname__.removesuffix(".__init__")
        return f"{caller}: {unknown('argument', strangers[0], known)}"
    return str(error).replace(".__init__", "")
