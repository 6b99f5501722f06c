"""A stage's tables as 16-bit integers.

Multiplications take their values in pairs, so every matrix is laid out with two of its rows interleaved. Reading a
pair of pixels leaves no way to pose them, so the basis is posed instead, as the decoder is.
"""

from typing import Any, NamedTuple

import numpy as np

from lsr_torch.features.fixed_point import MOST, PLANE_BITS, VALUE_BITS, WEIGHT_BITS
from lsr_torch.imaging.poses import POSES
from lsr_torch.kernels.cpu.jit import kernel
from lsr_torch.kernels.cpu.simd import get, load, put, shuffler

Array = np.ndarray

# What turns a projection, as a sum of integers, into a coefficient.
PROJECTION_STEP = 2.0 ** -(PLANE_BITS + WEIGHT_BITS)

_interleaved = shuffler(*(lane // 2 + lane % 2 * 8 for lane in range(16)))


class IntegerTables(NamedTuple):
    basis: Array  # int16 (poses, pairs of pixels, coefficients, 2)
    coding: Array  # float32 (3, coefficients): the centres and spreads, and the factor from a projection to its value.
    nodes: Array  # uint8 (trees, leaves, 2): a feature and a threshold. The root is node 1.
    leaves: Array  # int8 (trees, leaves, coefficients / 2, components, 2)
    decoder: Array  # int16 (poses, runs of 16 values, components / 2, even and odd values, 8, 2)


@kernel
def _aligned(size: int) -> Array:
    """Room for int16 values that starts a cache line, which the widest vectors fill."""
    raw = np.empty(size + 32, np.int16)
    start = -np.int64(raw.ctypes.data) % 64 // 2
    return raw[start : start + size]


@kernel
def whole_weights(weights: Array) -> Array:
    """The rows as int16, then a row of zeros."""
    whole = np.zeros((len(weights) + 1, weights.shape[1]), np.int16)
    for at in range(weights.size):
        put(whole, at, np.int16(min(max(np.rint(get(weights, at) * 2**WEIGHT_BITS), -MOST), MOST)))
    return whole


@kernel
def _pair_basis(basis: Array, pixel_at: Array) -> Array:
    (pixels, size), whole = basis.shape, whole_weights(basis)
    paired = _aligned(pixel_at.size * size).reshape(POSES, pixel_at.shape[1], size, 2)
    for pair in range(pixel_at.size // 2):
        first, second = get(pixel_at, 2 * pair), get(pixel_at, 2 * pair + 1)
        first, second = (pixels if first < 0 else first) * size, (pixels if second < 0 else second) * size
        for at in range(0, size, 8):
            put(paired, (pair * size + at) * 2, _interleaved(load(whole, first + at, 8), load(whole, second + at, 8)))
    return paired


@kernel
def _pair_leaves(leaves: Array) -> Array:
    trees, count, size, components = leaves.shape
    paired = _aligned(leaves.size // 2).view(np.int8).reshape(trees, count, size // 2, components, 2)
    for start in range(0, components, 8):
        for at in range(0, leaves.size, 2 * components):
            both = _interleaved(load(leaves, at + start, 8), load(leaves, at + components + start, 8))
            put(paired, at + 2 * start, both)
    return paired


@kernel
def _pair_decoder(decoder: Array, pixel_at: Array) -> Array:
    (count, pixels), whole = decoder.shape, whole_weights(np.ascontiguousarray(decoder.T))
    paired = _aligned(pixel_at.size * count).reshape(POSES, pixel_at.shape[1], count // 2, 2, 8, 2)
    for run in range(pixel_at.size // 16):
        for value in range(16):
            pixel = get(pixel_at, run * 16 + value)
            at, to = (pixels if pixel < 0 else pixel) * count, run * count * 16 + value % 2 * 16 + value // 2 * 2
            for pair in range(count // 2):
                put(paired, to + pair * 32, load(whole, at + 2 * pair, 2))
    return paired


def integer_tables(basis: Array, trees: Any, decoder: Array, read_at: Array, written_at: Array) -> IntegerTables:
    (centre, spread, steps), features, thresholds, leaves = trees
    nodes = np.zeros((len(features), features.shape[1] + 1, 2), np.uint8)
    nodes[:, 1:, 0], nodes[:, 1:, 1] = features, thresholds
    coding = np.array([centre[: len(steps)], spread[: len(steps)], steps * (PROJECTION_STEP * 2**VALUE_BITS)])
    paired = _pair_basis(basis, read_at), _pair_leaves(leaves), _pair_decoder(decoder, written_at)
    return IntegerTables(paired[0], coding, nodes, *paired[1:])
