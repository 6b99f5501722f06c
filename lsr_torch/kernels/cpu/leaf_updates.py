"""The CPU kernel for `learning.descent.step_leaves` and the rounding after it. It finishes one tree at a time."""

import numpy as np
from torch import Tensor

from lsr_torch.kernels.cpu.jit import inner, kernel
from lsr_torch.kernels.cpu.simd import convert, fma, get, load, magnitude, put, splat, where_less
from lsr_torch.kernels.cpu.threads import for_bands
from lsr_torch.learning.descent import NEW_MEAN, NEW_SQUARE, TINY, moving_levels

LANES = 8
Array = np.ndarray


@inner
def _multiply(matrix: Array, values: Array, out: Array) -> None:
    """Set out[i] to `matrix @ values[i]`, for a symmetric matrix and (count, inputs, outputs) `values`."""
    count, size, width = values.shape
    for leaf in range(count):
        for left in range(leaf * size * width, leaf * size * width + width, LANES):
            for top in range(0, size, 8):
                a = b = c = d = e = f = g = h = splat(np.float32(0), LANES)
                for row in range(size):
                    line, at = load(values, left + row * width, LANES), row * size + top
                    a, b = fma(splat(get(matrix, at), LANES), line, a), fma(splat(get(matrix, at + 1), LANES), line, b)
                    c = fma(splat(get(matrix, at + 2), LANES), line, c)
                    d = fma(splat(get(matrix, at + 3), LANES), line, d)
                    e = fma(splat(get(matrix, at + 4), LANES), line, e)
                    f = fma(splat(get(matrix, at + 5), LANES), line, f)
                    g = fma(splat(get(matrix, at + 6), LANES), line, g)
                    h = fma(splat(get(matrix, at + 7), LANES), line, h)
                for index, total in enumerate((a, b, c, d, e, f, g, h)):
                    put(out, left + (top + index) * width, total)


@inner
def _add(source: Array, first: int, target: Array, to: int, count: int) -> None:
    for at in range(0, count, LANES):
        put(target, to + at, load(target, to + at, LANES) + load(source, first + at, LANES))


@inner
def _adam(nodes: Array, means: Array, squares: Array, lanes: Array, rate: float) -> None:
    """Replace each node's gradient by its step."""
    weights = nodes.size // len(nodes)
    for node in range(len(nodes)):
        total = splat(np.float32(0), LANES)
        for at in range(node * weights, (node + 1) * weights, LANES):
            total = fma(load(nodes, at, LANES), load(nodes, at, LANES), total)
        put(lanes, 0, total)
        squares[node] += (lanes.sum() / weights - squares[node]) * NEW_SQUARE
        gain = splat(np.float32(-rate / np.sqrt(squares[node] + TINY)), LANES)
        for at in range(node * weights, (node + 1) * weights, LANES):
            mean = load(means, at, LANES)
            mean = fma(load(nodes, at, LANES) - mean, splat(np.float32(NEW_MEAN), LANES), mean)
            put(means, at, mean)
            put(nodes, at, mean * gain)


@kernel
def _step(
    first: int,
    last: int,
    leaves: Array,
    gradient: Array,
    whitener: Array,
    means: Array,
    squares: Array,
    counts: Array,
    rate: float,
    largest: Array,
) -> None:
    _, count, size, width = leaves.shape
    weights, starts = size * width, np.cumsum(counts) - counts
    nodes, lanes = np.empty(means.shape[1:], np.float32), np.empty(LANES, np.float32)
    for tree in range(first, last):
        nodes[: starts[-1]] = 0
        _multiply(whitener, gradient[tree], nodes[starts[-1] :])
        for level in range(len(counts) - 1, 0, -1):
            for node in range(counts[level]):
                above = starts[level - 1] + node * counts[level - 1] // counts[level]
                _add(nodes, (starts[level] + node) * weights, nodes, above * weights, weights)
        _adam(nodes, means[tree], squares[tree], lanes, rate)
        for level in range(1, len(counts)):
            for node in range(counts[level]):
                above = starts[level - 1] + node * counts[level - 1] // counts[level]
                _add(nodes, above * weights, nodes, (starts[level] + node) * weights, weights)
        _multiply(whitener, nodes[starts[-1] :], gradient[tree])
        for leaf in range(tree * count, (tree + 1) * count):
            for at in range(0, weights, LANES):
                moved = load(leaves, leaf * weights + at, LANES) + load(gradient, leaf * weights + at, LANES)
                put(leaves, leaf * weights + at, moved)
                most = load(largest, tree * weights + at, LANES)
                put(largest, tree * weights + at, where_less(most, magnitude(moved), magnitude(moved), most))


@kernel
def _round(leaves: Array, steps: Array, out: Array) -> None:
    size, width = leaves.shape[-2:]
    # A float of this size has no fraction, so adding it rounds.
    whole = splat(np.float32(1.5 * 2**23), LANES)
    for leaf in range(0, leaves.size, size * width):
        for row in range(size):
            step = splat(get(steps, row), LANES)
            for at in range(leaf + row * width, leaf + (row + 1) * width, LANES):
                put(out, at, convert(load(leaves, at, LANES) / step + whole - whole, np.int8))


def step_leaves(
    leaves: Tensor, gradient: Tensor, whitener: Tensor, means: Tensor, squares: Tensor, rate: float
) -> Array:
    """Update the leaves, and return the largest magnitude for each coefficient. This overwrites `gradient`."""
    tables = tuple(table.numpy() for table in (leaves, gradient, whitener, means, squares))
    counts = 2 ** np.array(moving_levels(leaves.shape[1].bit_length() - 1))
    largest = np.zeros((len(leaves), *leaves.shape[2:]), np.float32)
    for_bands(_step, len(leaves), 1, *tables, counts, rate, largest)
    return largest.max((0, 2))


def round_leaves(leaves: Tensor, steps: Tensor, out: Tensor) -> None:
    _round(leaves.numpy(), steps.numpy(), out.numpy())
