"""The gradient that `training.cascade.tuning.soft_splits` defines, for a batch of cells.

Moving a cell to another leaf changes the loss by the dot product of the two leaves' difference with one matrix, which
is the outer product of the cell's values and its gradients. A cell lies near several splits, so that matrix is computed
once and rounded to 16 bits.
"""

from typing import NamedTuple

import numpy as np

from lsr_torch.features.quantiser import MIDDLE_CODE, NEVER
from lsr_torch.kernels.cpu.cascade.floats.grid import BATCH
from lsr_torch.kernels.cpu.cascade.floats.leaf_gradients import lane_sum
from lsr_torch.kernels.cpu.cascade.floats.linear_leaves import CODE_STRIDE, LANES, Trees, child
from lsr_torch.kernels.cpu.cascade.integer_simd import dot_pairs, to_shorts
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import convert, fma, get, join, load, prefetch, put, splat
from lsr_torch.stages.fixed_point import INT16_MAX

Array = np.ndarray

_TINY = 1e-30


class CodedBatch(NamedTuple):
    """What the backward pass through the trees needs for a batch of cells."""

    rows: int
    codes: Array
    coefficients: Array
    values: Array  # The coefficients in the leaves' units.
    gains: Array
    reached: Array
    gradients: Array  # Those of the components.


class _Scratch(NamedTuple):
    products: Array  # int16 (BATCH, leaf size): each cell's outer product.
    units: Array  # The value of one unit in each cell's `products`.
    # For each split that a cell lies near: its row, the node, how far it is, and the leaf on the other side.
    rows: Array
    nodes: Array
    margins: Array
    others: Array


@inline
def _depth(leaf_count: int) -> int:
    return int(np.log2(leaf_count))


@kernel
def split_scratch(leaves: Array) -> _Scratch:
    near = np.zeros((4, (_depth(leaves.shape[1]) + 1) * BATCH), np.int32)
    products, units = np.zeros((BATCH, leaves[0, 0].size), np.int16), np.zeros(BATCH, np.float32)
    return _Scratch(products, units, near[0], near[1], near[2], near[3])


@inline
def _squared_length(values: Array, first: int, size: int) -> np.float32:
    total = splat(np.float32(0), LANES)
    for at in range(first, first + size, LANES):
        total = fma(load(values, at, LANES), load(values, at, LANES), total)
    return lane_sum(total)


@inline
def _outer_products(values: Array, gradients: Array, rows: int, size: int, components: int, out: _Scratch) -> None:
    products, units = out.products, out.units
    for row in range(rows):
        squares = _squared_length(values, row * size, size) * _squared_length(gradients, row * components, components)
        put(units, row, np.sqrt(squares + np.float32(_TINY)) * np.float32(1 / INT16_MAX))
    for row in range(rows):
        gain = splat(np.float32(1) / get(units, row), LANES)
        for at in range(0, size * components, 2 * LANES):
            first, second = divmod(at, components), divmod(at + LANES, components)
            a = load(gradients, row * components + first[1], LANES) * gain
            b = load(gradients, row * components + second[1], LANES) * gain
            a = a * splat(get(values, row * size + first[0]), LANES)
            b = b * splat(get(values, row * size + second[0]), LANES)
            put(products, row * size * components + at, to_shorts(join(a, b)))


@inline
def _near_splits(
    codes: Array, rows: int, features: Array, thresholds: Array, reached: Array, softness: int, near: _Scratch
) -> int:
    """List the splits on each row's path that its code is within `softness` of, each with the leaf on its other side.

    The outer loop is over levels, so that no loop's length depends on the cell.
    """
    near_rows, near_nodes, margins, others = near.rows, near.nodes, near.margins, near.others
    nodes, found = len(features), 0
    for above_leaves in range(_depth(nodes + 1), 0, -1):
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
def _jump(products: Array, at: int, leaves: Array, own: int, other: int, weights: int) -> np.float32:
    total = splat(np.int32(0), LANES)
    for start in range(0, weights, 16):
        change = convert(load(leaves, other + start, 16), np.int16) - convert(load(leaves, own + start, 16), np.int16)
        total = total + dot_pairs(change, load(products, at + start, 16))
    return lane_sum(convert(total, np.float32))


@inline
def _backward(
    batch: CodedBatch,
    trees: Trees,
    size: int,
    components: int,
    softness: int,
    scratch: _Scratch,
    to_thresholds: Array,
    out: Array,
) -> None:
    leaves, nodes, weights, others = trees.leaves, trees.features.shape[1], size * components, scratch.others
    _outer_products(batch.values, batch.gradients, batch.rows, size, components, scratch)
    for tree in range(len(leaves)):
        own, first, features = batch.reached[tree], (tree - 1) * (nodes + 1), trees.features[tree]
        for index in range(
            _near_splits(batch.codes, batch.rows, features, trees.thresholds[tree], own, softness, scratch)
        ):
            row, node = get(scratch.rows, index), get(scratch.nodes, index)
            margin = np.float32(get(scratch.margins, index) + 0.5)
            prefetch(leaves, (first + get(others, index + 4)) * weights)
            prefetch(leaves, (first + get(others, index + 4)) * weights + 64)
            other = (first + get(others, index)) * weights
            jump = _jump(scratch.products, row * weights, leaves, get(own, row) * weights, other, weights)
            jump *= get(scratch.units, row)
            slope = jump * (margin - np.copysign(np.float32(softness), margin)) * np.float32(1 / softness**2)
            put(to_thresholds, tree * nodes + node - 1, get(to_thresholds, tree * nodes + node - 1) - slope)
            # A split on a structure term adds nothing. Multiplying by zero avoids a branch that would often be
            # mispredicted.
            feature = get(features, node - 1)
            slope, feature = slope * np.float32(feature < size), min(feature, size - 1)
            at, gain, deviation = row * size + feature, get(batch.gains, row), get(trees.spreads, feature)
            width = abs(get(batch.coefficients, at) * gain - get(trees.centres, feature)) + deviation
            put(out, at, get(out, at) + slope * gain * np.float32(MIDDLE_CODE) * deviation / (width * width))


@inner
def splits_backward(
    batch: CodedBatch, trees: Trees, softness: int, scratch: _Scratch, to_thresholds: Array, out: Array
) -> None:
    """Add the soft splits' contribution to the gradients of the thresholds and the coefficients."""
    size, components = trees.leaves.shape[-2:]
    if size == 16 and components == 8:  # Passing the usual sizes as constants lets the compiler unroll the loops.
        _backward(batch, trees, 16, 8, softness, scratch, to_thresholds, out)
    elif size == 16 and components == 16:
        _backward(batch, trees, 16, 16, softness, scratch, to_thresholds, out)
    else:
        _backward(batch, trees, size, components, softness, scratch, to_thresholds, out)
