"""A stage's tables as 16-bit integers.

Multiplications take their values in pairs, so every matrix is laid out with two of its rows interleaved. Reading a
pair of pixels leaves no way to pose them, so the basis is posed instead, as the decoder is.
"""

from typing import Any, NamedTuple

import numpy as np

from lsr_torch.features.quantiser import MIDDLE_CODE, NEVER
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.poses import POSES
from lsr_torch.kernels.cpu.jit import kernel
from lsr_torch.kernels.cpu.simd import get, load, put, shuffler

Array = np.ndarray

# Planes count from mid-grey in these steps of white, and so stay within 2. Black-and-white patterns need that room.
STEPS = 64 * WHITE
MOST = 2**15 - 1
# Each filter of the basis gets this length, which leaves an int32 room for a window of length 8.
_FILTER_LENGTH = 16_000
# Coefficients, per unit of their filter's length, are held within this.
_LARGEST_WINDOW = 4
# A code is linear here, in these steps of its spread. Thresholds are mapped to match, so nothing needs a division.
_CODE_STEPS = 2048

_interleaved = shuffler(*(lane // 2 + lane % 2 * 8 for lane in range(16)))


class IntegerTables(NamedTuple):
    basis: Array  # int16 (poses, pairs of pixels, coefficients, 2)
    factors: Array  # float32 (2, coefficients): from a projection to its code and to its value.
    nodes: Array  # uint16 (trees, leaves, 2): a feature and a threshold. The root is node 1.
    leaves: Array  # int8 (trees, leaves, coefficients / 2, components, 2)
    component_factors: Array  # float32 (components,)
    decoder: Array  # int16 (poses, runs of 16 values, components / 2, even and odd values, 8, 2)


@kernel
def _aligned(size: int) -> Array:
    """Room for int16 values that starts a cache line, which the widest vectors fill."""
    raw = np.empty(size + 32, np.int16)
    start = -np.int64(raw.ctypes.data) % 64 // 2
    return raw[start : start + size]


@kernel
def _pair_basis(basis: Array, level_rows: int, centre_row: int, pixel_at: Array) -> tuple[Array, Array]:
    """Return the rounded basis for each pose, and the steps of each filter."""
    pixels, size = basis.shape
    steps, whole = np.empty(size, np.float32), np.zeros((pixels + 1, size), np.int16)
    for column in range(size):
        squares, level = 1e-20, 0
        for row in range(pixels):
            squares += basis[row, column] ** 2
        steps[column] = _FILTER_LENGTH / np.sqrt(squares)
        for row in range(pixels):
            whole[row, column] = np.rint(basis[row, column] * steps[column])
            level += whole[row, column] * (row < level_rows)
        whole[centre_row, column] -= level  # So that a filter still ignores the level exactly.
    paired = _aligned(pixel_at.size * size).reshape(POSES, pixel_at.shape[1], size, 2)
    for pair in range(pixel_at.size // 2):
        first, second = get(pixel_at, 2 * pair), get(pixel_at, 2 * pair + 1)
        first, second = (pixels if first < 0 else first) * size, (pixels if second < 0 else second) * size
        for at in range(0, size, 8):
            put(paired, (pair * size + at) * 2, _interleaved(load(whole, first + at, 8), load(whole, second + at, 8)))
    return paired, steps


@kernel
def _linear_nodes(features: Array, thresholds: Array, centre: Array, spread: Array, size: int) -> Array:
    nodes = np.zeros((len(features), features.shape[1] + 1, 2), np.uint16)
    for tree in range(len(features)):
        for node in range(features.shape[1]):
            feature, threshold = features[tree, node], np.int64(thresholds[tree, node])
            if threshold == NEVER:
                feature = size
            elif feature < size and threshold:
                share = (threshold - MIDDLE_CODE - 0.5) / MIDDLE_CODE
                cut = centre[feature] / spread[feature] + share / (1 - abs(share))
                threshold = np.int64(min(max(np.rint(cut * _CODE_STEPS + 0.5), -MOST), MOST)) + MOST + 1
            nodes[tree, node + 1, 0], nodes[tree, node + 1, 1] = feature, threshold
    return nodes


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
def _pair_decoder(decoder: Array, pixel_at: Array) -> tuple[Array, Array]:
    """Return the rounded decoder for each pose, and each component's largest weight."""
    count, pixels = decoder.shape
    largest, whole = np.full(count, 1e-20, np.float32), np.zeros((pixels + 1, count), np.int16)
    for component in range(count):
        for pixel in range(pixels):
            largest[component] = max(largest[component], abs(decoder[component, pixel]))
        for pixel in range(pixels):
            whole[pixel, component] = np.rint(decoder[component, pixel] / largest[component] * MOST)
    paired = _aligned(pixel_at.size * count).reshape(POSES, pixel_at.shape[1], count // 2, 2, 8, 2)
    for run in range(pixel_at.size // 16):
        for value in range(16):
            pixel = get(pixel_at, run * 16 + value)
            at, to = (pixels if pixel < 0 else pixel) * count, run * count * 16 + value % 2 * 16 + value // 2 * 2
            for pair in range(count // 2):
                put(paired, to + pair * 32, load(whole, at + 2 * pair, 2))
    return paired, largest


def integer_tables(
    basis: Array, level: tuple[int, int], trees: Any, decoder: Array, read_at: Array, written_at: Array
) -> IntegerTables:
    """`level` is how many rows of the basis hold the picture's level, and the row that takes it away."""
    (centre, spread, steps), features, thresholds, leaves = trees
    size = len(steps)
    paired_basis, filter_steps = _pair_basis(basis, *level, read_at)
    paired_decoder, largest = _pair_decoder(decoder, written_at)
    to_coefficient = 1 / (filter_steps * np.float32(STEPS))
    value_step = max(np.abs(steps / filter_steps).max() * (_FILTER_LENGTH * _LARGEST_WINDOW / MOST), 1e-30)
    return IntegerTables(
        paired_basis,
        np.array([to_coefficient * _CODE_STEPS / spread[:size], to_coefficient * steps / value_step], np.float32),
        _linear_nodes(features, thresholds, centre, spread, size),
        _pair_leaves(leaves),
        (largest * (value_step * STEPS * 2**16 / MOST)).astype(np.float32),
        paired_decoder,
    )
