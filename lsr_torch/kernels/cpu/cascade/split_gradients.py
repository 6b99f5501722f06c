"""`training.cascade.tuning.soft_splits`, for a batch of cells.

The jump in error between two leaves is the difference of their products with one matrix: the cell's values times its
gradients. That matrix is rounded to 16 bits, since a cell lies near several splits.
"""

from typing import Any

import numpy as np

from lsr_torch.features.fixed_point import MOST
from lsr_torch.features.quantiser import MIDDLE_CODE, NEVER
from lsr_torch.kernels.cpu.cascade.grid import BATCH
from lsr_torch.kernels.cpu.cascade.integer_simd import dot_pairs, to_shorts
from lsr_torch.kernels.cpu.cascade.leaf_gradients import lane_sum
from lsr_torch.kernels.cpu.cascade.linear_leaves import CODE_STRIDE, LANES, child
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import convert, fma, get, join, load, prefetch, put, splat

Array = np.ndarray

_TINY = 1e-30


@kernel
def split_scratch(leaves: Array) -> tuple[Array, Array, Array]:
    """Room for each cell's matrix and its step, and for the row, node, margin and other leaf of every split met."""
    on_paths = (int(np.log2(leaves.shape[1])) + 1) * BATCH
    return (
        np.zeros((BATCH, leaves[0, 0].size), np.int16),
        np.zeros(BATCH, np.float32),
        np.zeros((4, on_paths), np.int32),
    )


@inline
def _squared_length(values: Array, first: int, size: int) -> Any:
    total = splat(np.float32(0), LANES)
    for at in range(first, first + size, LANES):
        total = fma(load(values, at, LANES), load(values, at, LANES), total)
    return lane_sum(total)


@inline
def _outer_products(values: Array, gradients: Array, rows: int, size: int, components: int, out: Any) -> None:
    products, steps = out
    for row in range(rows):
        squares = _squared_length(values, row * size, size) * _squared_length(gradients, row * components, components)
        put(steps, row, np.sqrt(squares + np.float32(_TINY)) * np.float32(1 / MOST))
    for row in range(rows):
        gain = splat(np.float32(1) / get(steps, row), LANES)
        for at in range(0, size * components, 2 * LANES):
            first, second = divmod(at, components), divmod(at + LANES, components)
            a = load(gradients, row * components + first[1], LANES) * gain
            b = load(gradients, row * components + second[1], LANES) * gain
            a = a * splat(get(values, row * size + first[0]), LANES)
            b = b * splat(get(values, row * size + second[0]), LANES)
            put(products, row * size * components + at, to_shorts(join(a, b)))


@inline
def _near_splits(codes: Array, rows: int, splits: Any, reached: Array, softness: int, near: Any) -> int:
    """List the splits on each row's path that its code is within `softness` of, each with the leaf on its other side.

    Going level by level, no loop's length depends on a cell.
    """
    (features, thresholds), (near_rows, near_nodes, margins, others) = splits, near
    nodes, found = len(features), 0
    for above_leaves in range(int(np.log2(nodes + 1)), 0, -1):
        for index in range(found):
            put(others, index, child(codes, get(near_rows, index), features, thresholds, get(others, index)))
        known = found
        for row in range(rows):
            node = ((get(reached, row) & nodes) + nodes + 1) >> (above_leaves & 63)
            threshold = get(thresholds, node - 1)
            margin = np.int64(get(codes, row * CODE_STRIDE + get(features, node - 1))) - threshold
            put(near_rows, found, row)
            put(margins, found, margin)
            found += (np.uint64(margin + softness) < np.uint64(2 * softness)) & (threshold != NEVER)
        for index in range(known, found):
            node = ((get(reached, get(near_rows, index)) & nodes) + nodes + 1) >> (above_leaves & 63)
            put(near_nodes, index, node)
            put(others, index, 2 * node + (get(margins, index) < 0))
    return found


@inline
def _jump(products: Array, at: int, leaves: Array, own: int, other: int, weights: int) -> Any:
    total = splat(np.int32(0), LANES)
    for start in range(0, weights, 16):
        change = convert(load(leaves, other + start, 16), np.int16) - convert(load(leaves, own + start, 16), np.int16)
        total = total + dot_pairs(change, load(products, at + start, 16))
    return lane_sum(convert(total, np.float32))


@inline
def _pull(batch: Any, tables: Any, sizes: Any, softness: int, scratch: Any, to_thresholds: Array, out: Array) -> None:
    rows, codes, coefficients, values, gains, reached, gradients = batch
    ((centre, spread, _), features, thresholds, leaves), (products, steps, near) = tables, scratch
    (trees, nodes), (size, components) = features.shape, sizes
    near_rows, near_nodes, margins, others, weights = near[0], near[1], near[2], near[3], size * components
    _outer_products(values, gradients, rows, size, components, (products, steps))
    for tree in range(trees):
        own, first = reached[tree], (tree - 1) * (nodes + 1)
        splits = features[tree], thresholds[tree]
        for index in range(_near_splits(codes, rows, splits, own, softness, (near_rows, near_nodes, margins, others))):
            row, node, margin = get(near_rows, index), get(near_nodes, index), np.float32(get(margins, index) + 0.5)
            prefetch(leaves, (first + get(others, index + 4)) * weights)
            prefetch(leaves, (first + get(others, index + 4)) * weights + 64)
            other = (first + get(others, index)) * weights
            jump = _jump(products, row * weights, leaves, get(own, row) * weights, other, weights) * get(steps, row)
            slope = jump * (margin - np.copysign(np.float32(softness), margin)) * np.float32(1 / softness**2)
            put(to_thresholds, tree * nodes + node - 1, get(to_thresholds, tree * nodes + node - 1) - slope)
            # A split on a structure term adds nothing, without a branch that would often be mispredicted.
            feature = get(splits[0], node - 1)
            slope, feature = slope * np.float32(feature < size), min(feature, size - 1)
            at, gain, deviation = row * size + feature, get(gains, row), get(spread, feature)
            width = abs(get(coefficients, at) * gain - get(centre, feature)) + deviation
            put(out, at, get(out, at) + slope * gain * np.float32(MIDDLE_CODE) * deviation / (width * width))


@inner
def pull_splits(batch: Any, tables: Any, softness: int, scratch: Any, to_thresholds: Array, out: Array) -> None:
    """Add the splits' part to the gradients of the thresholds and the coefficients."""
    size, components = tables[3].shape[-2:]
    if size == 16 and components == 8:  # As constants, the usual sizes unroll.
        _pull(batch, tables, (16, 8), softness, scratch, to_thresholds, out)
    elif size == 16 and components == 16:
        _pull(batch, tables, (16, 16), softness, scratch, to_thresholds, out)
    else:
        _pull(batch, tables, (size, components), softness, scratch, to_thresholds, out)
