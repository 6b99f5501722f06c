"""A stage's tables as 16-bit integers.

Multiplications take their values in pairs, so every matrix is laid out with two of its rows interleaved. Reading a
pair of pixels leaves no way to pose them, so the basis is posed instead, as the decoder is.
"""

from typing import Any, NamedTuple

import numpy as np

from lsr_torch.features.fixed_point import MOST, PLANE_BITS, VALUE_BITS, WEIGHT_BITS
from lsr_torch.imaging.poses import POSES
from lsr_torch.kernels.cpu.cascade.integer_walk import LANES
from lsr_torch.kernels.cpu.jit import kernel
from lsr_torch.kernels.cpu.simd import get, load, put, shuffler

Array = np.ndarray

# What turns a projection, as a sum of integers, into a coefficient.
PROJECTION_STEP = 2.0 ** -(PLANE_BITS + WEIGHT_BITS)

_interleaved = shuffler(*(lane // 2 + lane % 2 * 8 for lane in range(16)))


class IntegerTables(NamedTuple):
    basis: Array  # int16 (poses, pairs of pixels, coefficients, 2)
    coding: Array  # float32 (3, coefficients): the centres and spreads, and the factor from a projection to its value.
    nodes: Array  # int16 (trees, leaves, 2): a feature's column and a threshold less 128. The root is node 1.
    leaves: Array  # int8 (trees, leaves, coefficients / 2, components, 2)
    decoder: Array  # int16 (poses, runs of 16 values, components / 2, even and odd values, 8, 2)


@kernel
def aligned(size: int) -> Array:
    """Room for `size` bytes that starts a cache line, which the widest vectors fill."""
    raw = np.empty(size + 64, np.int8)
    start = -np.int64(raw.ctypes.data) % 64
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
    paired = aligned(2 * pixel_at.size * size).view(np.int16).reshape(POSES, pixel_at.shape[1], size, 2)
    for pair in range(pixel_at.size // 2):
        first, second = get(pixel_at, 2 * pair), get(pixel_at, 2 * pair + 1)
        first, second = (pixels if first < 0 else first) * size, (pixels if second < 0 else second) * size
        for at in range(0, size, 8):
            put(paired, (pair * size + at) * 2, _interleaved(load(whole, first + at, 8), load(whole, second + at, 8)))
    return paired


@kernel
def _pair_leaves(leaves: Array) -> Array:
    trees, count, size, components = leaves.shape
    paired = aligned(leaves.size).reshape(trees, count, size // 2, components, 2)
    for start in range(0, components, 8):
        for at in range(0, leaves.size, 2 * components):
            both = _interleaved(load(leaves, at + start, 8), load(leaves, at + components + start, 8))
            put(paired, at + 2 * start, both)
    return paired


@kernel
def _pair_decoder(decoder: Array, pixel_at: Array) -> Array:
    (count, pixels), whole = decoder.shape, whole_weights(np.ascontiguousarray(decoder.T))
    paired = aligned(2 * pixel_at.size * count).view(np.int16).reshape(POSES, pixel_at.shape[1], count // 2, 2, 8, 2)
    for run in range(pixel_at.size // 16):
        for value in range(16):
            pixel = get(pixel_at, run * 16 + value)
            at, to = (pixels if pixel < 0 else pixel) * count, run * count * 16 + value % 2 * 16 + value // 2 * 2
            for pair in range(count // 2):
                put(paired, to + pair * 32, load(whole, at + 2 * pair, 2))
    return paired


@kernel
def _nodes(features: Array, thresholds: Array) -> Array:
    trees, count = features.shape
    nodes = np.zeros((trees, count + 1, 2), np.int16)
    for tree in range(trees):
        for node in range(count):
            nodes[tree, node + 1, 0] = features[tree, node] * LANES
            nodes[tree, node + 1, 1] = thresholds[tree, node] - 128
    return nodes


def integer_tables(basis: Array, trees: Any, decoder: Array, read_at: Array, written_at: Array) -> IntegerTables:
    (centre, spread, steps), features, thresholds, leaves = trees
    coding = np.array([centre[: len(steps)], spread[: len(steps)], steps * (PROJECTION_STEP * 2**VALUE_BITS)])
    paired = _pair_basis(basis, read_at), _pair_leaves(leaves), _pair_decoder(decoder, written_at)
    return IntegerTables(paired[0], coding, _nodes(features, thresholds), *paired[1:])
