"""How kernels are compiled and cached."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

log = logging.getLogger(__name__)

# No fastmath: a pixel's result must not depend on where it falls in a vectorised loop.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point. Numba caches it beside the source or, if that is read-only, in the user's cache."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither place can be written.
        return numba.njit(**_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a loop that only kernels call. It allocates nothing, and so need not count references."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a few instructions that must be inlined."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(**options, **_OPTIONS)(function)


class _CompileNotice(event.Listener):
    """Explains the first run's pause. Numba raises the event only when its cache has missed."""

    said = False

    def on_start(self, started: event.Event) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("lsr_torch"):
            self.said = True
            log.warning("Compiling the CPU kernels. This happens once; later runs load them from a cache.")

    def on_end(self, ended: event.Event) -> None:
        """The end needs no notice."""


event.register("numba:compile", _CompileNotice())
