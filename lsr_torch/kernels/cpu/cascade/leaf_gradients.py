"""The gradients of trees with linear leaves: for their inputs, their leaves and their splits."""

from typing import Any

import numpy as np

from lsr_torch.features.quantiser import MIDDLE_CODE, NEVER
from lsr_torch.kernels.cpu.cascade.grid import BATCH, FIRST_SLOT
from lsr_torch.kernels.cpu.cascade.linear_leaves import CODE_STRIDE, LANES, child, sum_leaves, times_matrix
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import convert, fma, get, lane, load, prefetch, put, shuffler, splat

Array = np.ndarray

# Within each half of a vector, as x86's shuffles go.
_evens, _odds = shuffler(0, 2, 8, 10, 4, 6, 12, 14), shuffler(1, 3, 9, 11, 5, 7, 13, 15)
_lows, _highs = shuffler(0, 1, 2, 3, 8, 9, 10, 11), shuffler(4, 5, 6, 7, 12, 13, 14, 15)


@inline
def _pair_sums(a: Any, b: Any) -> Any:
    return _evens(a, b) + _odds(a, b)


@inline
def _total(vector: Any) -> Any:
    vector = _lows(vector, vector) + _highs(vector, vector)
    vector = _pair_sums(vector, vector)
    return lane(_pair_sums(vector, vector), 0)


@inline
def _row_products(summed: Array, at: int, gradients: Array, first: int, components: int) -> Any:
    total = convert(load(summed, at, LANES), np.float32) * load(gradients, first, LANES)
    for start in range(LANES, components, LANES):
        total = fma(convert(load(summed, at + start, LANES), np.float32), load(gradients, first + start, LANES), total)
    return total


@inline
def _four_rows(summed: Array, at: int, gradients: Array, first: int, components: int) -> Any:
    a = _row_products(summed, at, gradients, first, components)
    b = _row_products(summed, at + components, gradients, first, components)
    c = _row_products(summed, at + 2 * components, gradients, first, components)
    d = _row_products(summed, at + 3 * components, gradients, first, components)
    return _pair_sums(_pair_sums(a, b), _pair_sums(c, d))


@inline
def _pull(gradients: Array, rows: int, reached: Array, tables: Any, size: int, components: int, out: Array) -> None:
    leaves, steps, summed = tables
    for row in range(rows):
        sum_leaves(leaves, size * components, reached, row, summed)
        for index in range(0, size, LANES):
            a = _four_rows(summed, index * components, gradients, row * components, components)
            b = _four_rows(summed, (index + 4) * components, gradients, row * components, components)
            put(out, row * size + index, (_lows(a, b) + _highs(a, b)) * load(steps, index, LANES))


@inner
def pull_leaves(gradients: Array, rows: int, reached: Array, tables: Any, out: Array) -> None:
    """Set `out` to the coefficients' gradients, from the components'. `tables` is the leaves, steps and scratch."""
    size, components = tables[0].shape[-2:]
    if size == 16 and components == 8:  # As constants, the usual sizes unroll.
        _pull(gradients, rows, reached, tables, 16, 8, out)
    else:
        _pull(gradients, rows, reached, tables, size, components, out)


@inline
def _near_splits(codes: Array, rows: int, splits: Any, reached: Array, softness: int, near: Array) -> int:
    """List as (row, node, margin) the splits on each row's path that its code is within `softness` of."""
    features, thresholds = splits
    nodes, found = len(features), 0
    for row in range(rows):
        node = (get(reached, row) & nodes) + nodes + 1
        while node > 1:
            node >>= 1
            threshold = get(thresholds, node - 1)
            margin = np.int64(get(codes, row * CODE_STRIDE + get(features, node - 1))) - threshold
            put(near, 3 * found, row)
            put(near, 3 * found + 1, node)
            put(near, 3 * found + 2, margin)
            found += (margin >= -softness) & (margin < softness) & (threshold != NEVER)
    return found


@inner
def pull_splits(batch: Any, tables: Any, softness: int, scratch: Any, to_thresholds: Array, out: Array) -> None:
    """Add what `training.cascade.tuning.soft_splits` adds to the gradients of the thresholds and the coefficients."""
    rows, codes, coefficients, values, gains, reached, gradients = batch
    ((centre, spread, _), features, thresholds, leaves), (near, others) = tables, scratch
    (trees, nodes), (size, components) = features.shape, leaves.shape[-2:]
    for tree in range(trees):
        splits = features[tree], thresholds[tree]
        found = _near_splits(codes, rows, splits, reached[tree], softness, near)
        for index in range(found):
            row, node, margin = get(near, 3 * index), get(near, 3 * index + 1), get(near, 3 * index + 2)
            node = 2 * node + (margin < 0)
            while node <= nodes:
                node = child(codes, row, splits[0], splits[1], node)
            other = tree * (nodes + 1) + node - nodes - 1
            put(others, index, other)
            prefetch(leaves, other * size * components)
            prefetch(leaves, other * size * components + 64)
        for index in range(found):
            row, node, margin = get(near, 3 * index), get(near, 3 * index + 1), get(near, 3 * index + 2)
            own, other = reached[tree, row] * size * components, get(others, index) * size * components
            change = splat(np.float32(0), LANES)
            for start in range(0, components, LANES):
                jump = times_matrix(values, row * size, size, leaves, other + start, components)
                jump = jump - times_matrix(values, row * size, size, leaves, own + start, components)
                change = fma(jump, load(gradients, row * components + start, LANES), change)
            density = np.float32(softness - abs(margin + 0.5)) / np.float32(softness * softness)
            slope = _total(change) * (density if margin < 0 else -density)
            to_thresholds[tree, node - 1] -= slope
            feature = get(splits[0], node - 1)
            if feature < size:
                at, gain, deviation = row * size + feature, get(gains, row), get(spread, feature)
                width = abs(get(coefficients, at) * gain - get(centre, feature)) + deviation
                put(out, at, get(out, at) + slope * gain * np.float32(MIDDLE_CODE) * deviation / (width * width))


@kernel
def sum_leaf_gradients(first: int, last: int, bands: Array, band_ends: Array, kept: Any, out: Array) -> None:
    """Fill these trees of `out` with the gradient of their leaves times the steps."""
    coefficients, reached, gradients = kept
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
