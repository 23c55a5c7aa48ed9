"""Numba compilation with a cache on disk."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached beside the source or else in the user's cache folder."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **options}

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither place can be written to
            return numba.njit(**options)(function)

    return compiled


def subroutine(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. With no entry from Python, it compiles sooner."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
