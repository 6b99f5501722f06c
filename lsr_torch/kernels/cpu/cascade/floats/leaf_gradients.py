"""The gradients of trees with linear leaves, for their inputs and their leaves."""

import numpy as np

from lsr_torch.kernels.cpu.cascade.floats.grid import BATCH, FIRST_SLOT
from lsr_torch.kernels.cpu.cascade.floats.linear_leaves import LANES, Trees, sum_leaves
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import Vector, convert, fma, get, lane, load, put, shuffler, splat

Array = np.ndarray

# These shuffles stay within each half of a vector, as x86's instructions do.
_evens, _odds = shuffler(0, 2, 8, 10, 4, 6, 12, 14), shuffler(1, 3, 9, 11, 5, 7, 13, 15)
_lows, _highs = shuffler(0, 1, 2, 3, 8, 9, 10, 11), shuffler(4, 5, 6, 7, 12, 13, 14, 15)


@inline
def _pair_sums(a: Vector, b: Vector) -> Vector:
    return _evens(a, b) + _odds(a, b)


@inline
def lane_sum(vector: Vector) -> Vector:
    vector = _lows(vector, vector) + _highs(vector, vector)
    vector = _pair_sums(vector, vector)
    return lane(_pair_sums(vector, vector), 0)


@inline
def _row_products(summed: Array, at: int, gradients: Array, first: int, components: int) -> Vector:
    total = convert(load(summed, at, LANES), np.float32) * load(gradients, first, LANES)
    for start in range(LANES, components, LANES):
        total = fma(convert(load(summed, at + start, LANES), np.float32), load(gradients, first + start, LANES), total)
    return total


@inline
def _four_rows(summed: Array, at: int, gradients: Array, first: int, components: int) -> Vector:
    a = _row_products(summed, at, gradients, first, components)
    b = _row_products(summed, at + components, gradients, first, components)
    c = _row_products(summed, at + 2 * components, gradients, first, components)
    d = _row_products(summed, at + 3 * components, gradients, first, components)
    return _pair_sums(_pair_sums(a, b), _pair_sums(c, d))


@inline
def _backward(
    gradients: Array, rows: int, reached: Array, trees: Trees, summed: Array, size: int, components: int, out: Array
) -> None:
    for row in range(rows):
        sum_leaves(trees.leaves, size * components, reached, row, summed)
        for index in range(0, size, LANES):
            a = _four_rows(summed, index * components, gradients, row * components, components)
            b = _four_rows(summed, (index + 4) * components, gradients, row * components, components)
            put(out, row * size + index, (_lows(a, b) + _highs(a, b)) * load(trees.steps, index, LANES))


@inner
def leaves_backward(gradients: Array, rows: int, reached: Array, trees: Trees, summed: Array, out: Array) -> None:
    """Set `out` to the coefficients' gradients, from the components'. `summed` is scratch."""
    size, components = trees.leaves.shape[-2:]
    if size == 16 and components == 8:  # Passing the usual sizes as constants lets the compiler unroll the loops.
        _backward(gradients, rows, reached, trees, summed, 16, 8, out)
    else:
        _backward(gradients, rows, reached, trees, summed, size, components, out)


@kernel
def sum_leaf_gradients(
    first: int,
    last: int,
    bands: Array,
    band_ends: Array,
    coefficients: Array,
    reached: Array,
    gradients: Array,
    out: Array,
) -> None:
    """Set out[first:last] to the gradients of those trees' dequantised leaves."""
    size, components = out.shape[-2:]
    out[first:last] = 0
    for tree in range(first, last):
        for band in range(len(bands)):
            for batch in range(bands[band, FIRST_SLOT], band_ends[band], BATCH):
                leaves = reached[batch // BATCH, tree]
                for row in range(min(band_ends[band] - batch, BATCH)):
                    slot, leaf = batch + row, get(leaves, row) * size * components
                    for start in range(0, components, LANES):
                        gradient = load(gradients, slot * components + start, LANES)
                        for block in range(0, size, 16):
                            for index in range(16):
                                at = leaf + (block + index) * components + start
                                value = splat(get(coefficients, slot * size + block + index), LANES)
                                put(out, at, fma(value, gradient, load(out, at, LANES)))
