"""Deep trees with linear leaves, on rows that each hold their codes side by side."""

from typing import NamedTuple

import numpy as np

from lsr_torch.kernels.cpu.cascade.codes import quantise
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import Vector, convert, fma, get, load, prefetch, put, splat
from lsr_torch.stages.structure import TERMS

CODE_STRIDE = 64  # The stride of a row of codes, in bytes. It is the same for any number of features.
WALKERS = 8  # This many rows walk a tree together, so that their loads overlap.
LANES = 8
CODE_LANES = 16
_WEIGHTS_AT_ONCE = 128
_CACHE_LINE = 64
_ROWS_AHEAD = 2
Array = np.ndarray


class Trees(NamedTuple):
    """A stage's quantiser and forest, as `StageTables` has them."""

    centres: Array
    spreads: Array
    steps: Array
    features: Array  # int32 (trees, nodes)
    thresholds: Array  # uint8 (trees, nodes)
    leaves: Array  # int8 (trees, nodes + 1, coefficients, components)


@inner
def encode(values: Array, rows: int, gains: Array, terms: Array, trees: Trees, codes: Array) -> None:
    """Fill `codes`, then multiply `values` by the leaves' `steps`. Leaves are linear, so only codes need the sign."""
    size = values.shape[1]
    for at in range(0, size, CODE_LANES):
        mean, deviation = load(trees.centres, at, CODE_LANES), load(trees.spreads, at, CODE_LANES)
        step = load(trees.steps, at, CODE_LANES)
        for row in range(rows):
            value = load(values, row * size + at, CODE_LANES)
            code = quantise(value * splat(get(gains, row), CODE_LANES), mean, deviation)
            put(codes, row * CODE_STRIDE + at, convert(code, np.uint8))
            put(values, row * size + at, value * step)
    for row in range(rows):
        put(codes, row * CODE_STRIDE + size, load(terms, row * TERMS, TERMS))


@inline
def child(codes: Array, row: int, features: Array, thresholds: Array, node: int) -> int:
    # Nodes count from 1 here, which makes the children 2n and 2n + 1.
    return 2 * node + (get(codes, row * CODE_STRIDE + get(features, node - 1)) >= get(thresholds, node - 1))


@inner
def walk(codes: Array, rows: int, features: Array, thresholds: Array, first_leaf: int, reached: Array) -> None:
    """Set reached[:rows] to `first_leaf` plus each row's leaf. Arrays must hold a whole number of WALKERS rows."""
    nodes = len(features)
    for row in range(0, rows, WALKERS):
        a = b = c = d = e = f = g = h = level = 1
        while level <= nodes:
            a, b = child(codes, row, features, thresholds, a), child(codes, row + 1, features, thresholds, b)
            c, d = (
                child(codes, row + 2, features, thresholds, c),
                child(codes, row + 3, features, thresholds, d),
            )
            e, f = (
                child(codes, row + 4, features, thresholds, e),
                child(codes, row + 5, features, thresholds, f),
            )
            g, h = (
                child(codes, row + 6, features, thresholds, g),
                child(codes, row + 7, features, thresholds, h),
            )
            level *= 2
        for offset, node in enumerate((a, b, c, d, e, f, g, h)):
            put(reached, row + offset, first_leaf + node - level)


@inline
def sum_leaves(leaves: Array, weights: int, reached: Array, row: int, summed: Array) -> None:
    """Add up the int8 matrices at reached[:, row]. Every tree multiplies the same inputs, so one product serves all."""
    trees, stride = reached.shape
    for start in range(0, weights, _WEIGHTS_AT_ONCE):
        total = splat(np.int16(0), _WEIGHTS_AT_ONCE)
        for tree in range(trees):
            ahead = get(reached, tree * stride + row + _ROWS_AHEAD) * weights + start
            prefetch(leaves, ahead)
            prefetch(leaves, ahead + _CACHE_LINE)
            leaf = load(leaves, get(reached, tree * stride + row) * weights + start, _WEIGHTS_AT_ONCE)
            total = total + convert(leaf, np.int16)
        put(summed, start, total)


@inline
def _weighted(matrix: Array, at: int, value: float, total: Vector) -> Vector:
    return fma(convert(load(matrix, at, LANES), np.float32), splat(value, LANES), total)


@inline
def _times_matrix(inputs: Array, first: int, size: int, matrix: Array, at: int, components: int) -> Vector:
    """Multiply `size` inputs from `first` by LANES columns of an integer matrix, starting at its flat index `at`."""
    a = b = c = d = splat(np.float32(0), LANES)
    for index in range(0, size, 4):
        row, value = at + index * components, first + index
        a = _weighted(matrix, row, get(inputs, value), a)
        b = _weighted(matrix, row + components, get(inputs, value + 1), b)
        c = _weighted(matrix, row + 2 * components, get(inputs, value + 2), c)
        d = _weighted(matrix, row + 3 * components, get(inputs, value + 3), d)
    return (a + b) + (c + d)


@inline
def _apply(
    inputs: Array, rows: int, reached: Array, leaves: Array, size: int, components: int, summed: Array, outputs: Array
) -> None:
    for row in range(rows):
        sum_leaves(leaves, size * components, reached, row, summed)
        for start in range(0, components, LANES):
            put(outputs, row * components + start, _times_matrix(inputs, row * size, size, summed, start, components))


@inner
def apply_leaves(inputs: Array, rows: int, reached: Array, leaves: Array, summed: Array, outputs: Array) -> None:
    """Set outputs[row] to inputs[row] times the sum of the int8 matrices at reached[:, row]."""
    size, components = leaves.shape[-2:]
    if size == 16 and components == 8:  # Passing the usual sizes as constants lets the compiler unroll the loops.
        _apply(inputs, rows, reached, leaves, 16, 8, summed, outputs)
    else:
        _apply(inputs, rows, reached, leaves, size, components, summed, outputs)
