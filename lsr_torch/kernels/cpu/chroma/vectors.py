"""The vectors of pixels that these kernels work on."""

from math import prod
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from torch import Tensor

from lsr_torch.kernels.cpu.jit import inline
from lsr_torch.kernels.cpu.simd import get, intrinsic, lane, load, put, splat, where_less

LANES = 8
# A loop that reads many weights takes two vectors at once, so that it fetches each weight half as often.
DOUBLE = 2 * LANES
Array = np.ndarray
# Float32 lanes. They exist only in compiled code, so Python has no class for them.
Vector: TypeAlias = Any


def as_array(tensor: Tensor) -> Array:
    """Return a contiguous array, since kernels use flat indices."""
    return np.ascontiguousarray(tensor.detach().numpy())


def aligned_empty(*shape: int) -> Array:
    """Float32 that starts on a cache line. A vector that is not aligned takes twice as long to load or store."""
    line = 64
    room = np.empty(4 * prod(shape) + line, np.uint8)
    return np.ndarray(shape, np.float32, room, -room.ctypes.data % line)


@inline
def every(value: float) -> Vector:
    """A float32 in every lane."""
    return splat(np.float32(value), LANES)


@intrinsic
def any_less(typing: Any, a: Any, b: Any) -> Any:
    """Say whether a < b in any lane, or either is NaN."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(a.lanes)
        return builder.icmp_unsigned("!=", builder.bitcast(builder.fcmp_unordered("<", *values), bits), bits(0))

    return types.boolean(a, a), build


@intrinsic
def _with_lane(typing: Any, vector: Any, value: Any, index: Any) -> Any:
    return vector(vector, vector.dtype, types.int32), lambda *call: call[1].insert_element(*call[3])


@inline
def load_up_to(array: Array, at: int, count: int) -> Vector:
    """Load from an array that has no padding. The lanes from `count` on are zero."""
    if count >= LANES:
        return load(array, at, LANES)
    vector = every(0)
    for index in range(count):
        vector = _with_lane(vector, get(array, at + index), index)
    return vector


@inline
def put_up_to(array: Array, at: int, count: int, vector: Vector) -> None:
    """Store no more than `count` lanes."""
    if count >= LANES:
        put(array, at, vector)
    else:
        for index in range(count):
            put(array, at + index, lane(vector, index))


@inline
def least(a: Vector, b: Vector) -> Vector:
    return where_less(a, b, a, b)


@inline
def most(a: Vector, b: Vector) -> Vector:
    return where_less(b, a, a, b)


@inline
def in_unit(value: Vector) -> Vector:
    """Clamp to [0, 1]. NaN becomes 0."""
    return least(most(value, every(0)), every(1))
