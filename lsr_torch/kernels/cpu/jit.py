"""How kernels are compiled and cached."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import event

log = logging.getLogger(__name__)

# No fastmath: a pixel's result must not depend on where it falls in a vectorised loop.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@cache
def _sources_digest(home: Path) -> str:
    """Hash the sources that the kernels in `home` depend on: their own, shared helpers, and modules of constants."""
    shared = Path(__file__).parent
    around = (folder for folder in home.parents if folder.is_relative_to(shared))
    folders = {home, shared, *around, *(shared.parents[1] / name for name in ("features", "imaging", "stages"))}
    files = sorted(path for folder in folders for path in folder.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:8]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point. Numba caches it beside the source or, if that is read-only, in the user's cache."""
    # Numba invalidates its cache only when the function's own file changes. The cache is named after the function, so
    # putting the digest in the name covers the other files.
    function.__qualname__ += f"_{_sources_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither place can be written.
        return numba.njit(**_OPTIONS)(function)


def _once_for_all_constants(compiled: Any) -> Any:
    """Stop Numba from recompiling a function for each constant argument.

    LLVM folds constants when it inlines anyway.
    """
    template = compiled.get_call_template
    compiled.get_call_template = lambda given, named: template(tuple(map(types.unliteral, given)), named)
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """Compile a loop that only kernels call. Reference counting is off, so it must not create or return an array."""
    return _once_for_all_constants(numba.njit(**_INNER_OPTIONS)(function))


def specialised(function: Callable[..., Any]) -> Any:
    """Like `inline`, but compiled for each constant argument, for a loop that vectorises only if it knows them."""
    return numba.njit(forceinline=True, **_INNER_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a few instructions that must be inlined."""
    return _once_for_all_constants(specialised(function))


class _CompileNotice(event.Listener):
    """Logs why the first run pauses. Numba raises this event only on a cache miss."""

    said = False

    def on_start(self, started: event.Event) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("lsr_torch"):
            self.said = True
            log.warning("Compiling the CPU kernels. This happens once; later runs load them from a cache.")

    def on_end(self, ended: event.Event) -> None:
        """Do nothing. Numba requires this method."""


event.register("numba:compile", _CompileNotice())
