"""Reusable scratch memory for the arrays of a pass."""

import math
import os
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from lsr_torch.kernels.cpu.threads import FRAMES_AT_ONCE

Arrays = TypeVar("Arrays")

_CACHE_LINE = 64


class Memory:
    """An arena that hands out aligned, uninitialised arrays by name.

    A caller that makes many passes should reuse one, because faulting in fresh pages takes as long as a stage.
    """

    def __init__(self) -> None:
        self._arrays: dict[Hashable, np.ndarray] = {}
        self._last: tuple[Hashable, Any] | None = None

    def array(self, name: Hashable, *shape: int, dtype: DTypeLike = np.float32) -> np.ndarray:
        size, held = math.prod(shape) * np.dtype(dtype).itemsize, self._arrays.get(name)
        if held is None or len(held) < size:
            raw = np.empty(size + _CACHE_LINE, np.uint8)
            held = self._arrays[name] = raw[-raw.ctypes.data % _CACHE_LINE :][:size]
        return held[:size].view(dtype).reshape(shape)

    def reuse(self, key: Hashable, arrange: Callable[[], Arrays]) -> Arrays:
        """Return `arrange()`, which takes arrays from this memory.

        The result is reused while the key stays the same.
        """
        if self._last is None or self._last[0] != key:
            self._last = key, arrange()
        return self._last[1]


def aligned_copy(array: np.ndarray) -> np.ndarray:
    copy = Memory().array("copy", *array.shape, dtype=array.dtype)
    copy[:] = array
    return copy


# A pool of arenas for later tiles and frames to reuse. It grows to the number that threads have used at once.
arena_pool: deque[Memory] = deque(maxlen=max(os.cpu_count() or 1, FRAMES_AT_ONCE))


@contextmanager
def pooled_memory() -> Iterator[Memory]:
    try:
        memory = arena_pool.pop()
    except IndexError:  # The pool is empty, or other threads are using all of it.
        memory = Memory()
    yield memory
    arena_pool.append(memory)
