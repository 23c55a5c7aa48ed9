"""Numba compilation, with a cache on disk and off the clock."""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numba
from numba.core import event

from formulations.runtime import clock
from formulations.runtime.threads import SharedSetting

_kernels: set[Callable[..., Any]] = set()


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached beside the source or else in the user's cache folder.

    Each NumPy function in a kernel is compiled too, once for each type of its arguments, which
    takes as long as a short kernel does. So what NumPy can do as well belongs in the caller.
    """
    options = {"nogil": True, "no_cfunc_wrapper": True, **options}

    def compiled(function: Callable[..., Any]) -> Any:
        _kernels.add(function)
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither place can be written to
            return numba.njit(**options)(function)

    return compiled


def subroutine(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. With no entry from Python, it compiles sooner."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


@contextmanager
def _without_collections() -> Iterator[None]:
    """The compiler makes millions of objects, which the collector would visit again and again."""
    with ExitStack() as undo:
        if gc.isenabled():
            undo.callback(gc.enable)
            gc.disable()
        yield


class _Compilations(event.Listener):
    """Numba reports these under its lock, one within another, and not for a load from the cache."""

    def __init__(self) -> None:
        self._open: list[ExitStack] = []
        self._quick = SharedSetting(_without_collections)

    def on_start(self, report: event.Event) -> None:
        self._open.append(settings := ExitStack())
        if report.data["dispatcher"].py_func in _kernels:
            settings.enter_context(clock.paused())
            settings.enter_context(self._quick.applied())

    def on_end(self, report: event.Event) -> None:
        if self._open:  # the program around ddot may have been compiling as this was imported
            self._open.pop().close()


event.register("numba:compile", _Compilations())
