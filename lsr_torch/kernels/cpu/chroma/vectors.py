"""The vectors of pixels that these kernels work on."""

from typing import Any

import numpy as np

from lsr_torch.kernels.cpu.jit import inline
from lsr_torch.kernels.cpu.simd import splat, where_less

LANES = 8
Array = np.ndarray


@inline
def every(value: float) -> Any:
    """A float32 in every lane."""
    return splat(np.float32(value), LANES)


@inline
def least(a: Any, b: Any) -> Any:
    return where_less(a, b, a, b)


@inline
def most(a: Any, b: Any) -> Any:
    return where_less(b, a, a, b)


@inline
def in_unit(value: Any) -> Any:
    return least(most(value, every(0)), every(1))


@inline
def padded(width: int) -> int:
    """Round up to an odd number of cache lines, so that rows spread over the cache's sets."""
    return (width + 15) // 32 * 32 + 16
