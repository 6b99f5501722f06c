"""The arrays of a pass."""

import math
from collections.abc import Hashable

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE = 64


class Memory:
    """Hands out aligned arrays by name, which hold whatever was left in them.

    A caller that makes many passes keeps one, because fresh pages cost as much as a stage does.
    """

    def __init__(self) -> None:
        self._arrays: dict[Hashable, np.ndarray] = {}

    def array(self, name: Hashable, *shape: int, dtype: DTypeLike = np.float32) -> np.ndarray:
        held = self._arrays.get(name)
        if held is None or held.shape != shape:
            size = math.prod(shape) * np.dtype(dtype).itemsize
            raw = np.empty(size + _CACHE_LINE, np.uint8)
            start = -raw.ctypes.data % _CACHE_LINE
            held = self._arrays[name] = raw[start : start + size].view(dtype).reshape(shape)
        return held
