"""Deep trees with linear leaves, on rows that each hold their codes side by side."""

from typing import Any

import numpy as np

from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import convert, fma, get, load, prefetch, put, splat

CODE_STRIDE = 64  # The bytes that a row's codes take up, however many it has.
WALKERS = 8  # Rows that walk together, to hide the wait for each other's loads.
LANES = 8
_WEIGHTS_AT_ONCE = 128
_CACHE_LINE = 64
_ROWS_AHEAD = 2
Array = np.ndarray


@inline
def _step(codes: Array, row: int, features: Array, thresholds: Array, node: int) -> int:
    # Nodes count from 1 here, which makes the children 2n and 2n + 1.
    return 2 * node + (get(codes, row * CODE_STRIDE + get(features, node - 1)) >= get(thresholds, node - 1))


@inner
def walk(codes: Array, rows: int, features: Array, thresholds: Array, first_leaf: int, reached: Array) -> None:
    """Set reached[:rows] to `first_leaf` plus each row's leaf. Arrays must hold a whole number of WALKERS rows."""
    nodes = len(features)
    for row in range(0, rows, WALKERS):
        a = b = c = d = e = f = g = h = level = 1
        while level <= nodes:
            a, b = _step(codes, row, features, thresholds, a), _step(codes, row + 1, features, thresholds, b)
            c, d = _step(codes, row + 2, features, thresholds, c), _step(codes, row + 3, features, thresholds, d)
            e, f = _step(codes, row + 4, features, thresholds, e), _step(codes, row + 5, features, thresholds, f)
            g, h = _step(codes, row + 6, features, thresholds, g), _step(codes, row + 7, features, thresholds, h)
            level *= 2
        for offset, node in enumerate((a, b, c, d, e, f, g, h)):
            put(reached, row + offset, first_leaf + node - level)


@inline
def _weighted(summed: Array, at: int, value: float, total: Any) -> Any:
    return fma(convert(load(summed, at, LANES), np.float32), splat(value, LANES), total)


@inner
def apply_leaves(
    inputs: Array, rows: int, reached: Array, leaves: Array, summed: Array, outputs: Array, places: Array
) -> None:
    """Set outputs[places[row]] to inputs[row] times the sum of the int8 matrices at reached[:, row].

    Every tree multiplies the same inputs, so the weights are summed first, as integers, and used once.
    """
    size, components = leaves.shape[-2:]
    trees, stride = reached.shape
    weights = size * components
    for row in range(rows):
        for start in range(0, weights, _WEIGHTS_AT_ONCE):
            total = splat(np.int16(0), _WEIGHTS_AT_ONCE)
            for tree in range(trees):
                ahead = get(reached, tree * stride + row + _ROWS_AHEAD) * weights + start
                prefetch(leaves, ahead)
                prefetch(leaves, ahead + _CACHE_LINE)
                leaf = load(leaves, get(reached, tree * stride + row) * weights + start, _WEIGHTS_AT_ONCE)
                total = total + convert(leaf, np.int16)
            put(summed, start, total)
        for start in range(0, components, LANES):
            a = b = c = d = splat(np.float32(0), LANES)
            for index in range(0, size, 4):
                at, value = index * components + start, row * size + index
                a = _weighted(summed, at, get(inputs, value), a)
                b = _weighted(summed, at + components, get(inputs, value + 1), b)
                c = _weighted(summed, at + 2 * components, get(inputs, value + 2), c)
                d = _weighted(summed, at + 3 * components, get(inputs, value + 3), d)
            put(outputs, get(places, row) * components + start, (a + b) + (c + d))
