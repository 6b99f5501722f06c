"""Many shallow trees on a block of pixels.

Walking a tree is a chain of dependent loads. To avoid it, the masks of all 63 nodes, which have one bit per pixel, are
combined into the six bits of each pixel's leaf index. The leaves are 16-bit integers, which are looked up by byte
shuffles.
"""

from collections.abc import Callable

import numpy as np

from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.paper.intrinsics import BYTES, TABLE, look_up, reinterpret
from lsr_torch.kernels.cpu.paper.masks import BLOCK, WORDS, all_pixels, no_pixels, transpose_bits
from lsr_torch.kernels.cpu.paper.tables import PackedForest
from lsr_torch.kernels.cpu.simd import Vector, convert, get, load, put, splat

LEVELS = 6
NODES = TABLE - 1
TREES_PER_GROUP = 32  # This many trees share a quantisation step. The 16-bit sums of their bytes would allow up to 257.
MIDDLE_LEAF = 2**15
HALF = TABLE // 2  # The number of 16-bit sums for one look-up of TABLE bytes.
Array = np.ndarray


def _descent(levels: int) -> Callable[..., tuple[Vector, ...]]:
    """Build the unrolled code for `levels` of a tree.

    The code takes the mask `here` of the pixels at `node`, and adds those that go right at each level to that level's
    mask in `rights`.
    """
    if levels == 0:
        return inline(lambda masks, nodes, root, node, here, rights: rights)
    below = _descent(levels - 1)

    @inline
    def descend(
        masks: Array, nodes: Array, root: int, node: int, here: Vector, rights: tuple[Vector, ...]
    ) -> tuple[Vector, ...]:
        right = here & load(masks, get(nodes, root + node), WORDS)
        this = rights[-1] | right
        lower = below(masks, nodes, root, 2 * node + 1, here ^ right, rights[:-1])
        return below(masks, nodes, root, 2 * node + 2, right, lower) + (this,)  # noqa: RUF005 (for Numba)

    return descend


_descend = _descent(LEVELS)


@inline
def _find_leaves(masks: Array, nodes: Array, tree: int, reached: Array, at: int) -> None:
    """Set BLOCK bytes of `reached` to where each pixel is after the tree's first LEVELS levels."""
    none = no_pixels()
    bits = _descend(masks, nodes, tree * NODES, 0, all_pixels(), (none, none, none, none, none, none))
    vectors = transpose_bits(bits + (none, none))  # noqa: RUF005 (for Numba)
    for index in range(BLOCK // BYTES):
        put(reached, at + index * BYTES, reinterpret(vectors[index], np.uint8))


@inline
def _add_bytes(values: Vector, sums: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
    """Accumulate byte pairs as uint16, and their high bytes alone.

    `_first_bytes` recovers the sums of the low bytes.
    """
    pairs = reinterpret(values, np.uint16)
    return sums[0] + pairs, sums[1] + (pairs >> splat(np.uint16(8), HALF))


@inline
def _first_bytes(sums: tuple[Vector, Vector]) -> Vector:
    return sums[0] - (sums[1] << splat(np.uint16(8), HALF))


@inline
def _add_scaled(low: Vector, high: Vector, trees: int, step: float, totals: Array, at: int) -> None:
    whole = convert(low, np.int32) + (convert(high, np.int32) << splat(np.int32(8), HALF))
    centred = whole - splat(np.int32(trees * MIDDLE_LEAF), HALF)
    put(totals, at, load(totals, at, HALF) + convert(centred, np.float32) * splat(step, HALF))


@inline
def _add_leaves(leaves: Array, first: int, count: int, step: float, reached: Array, totals: Array) -> None:
    """Add the leaves of `count` trees. Of each TABLE lanes, the even ones' totals come first."""
    for lane in range(0, BLOCK, TABLE):
        low = high = (splat(np.uint16(0), HALF), splat(np.uint16(0), HALF))
        for tree in range(count):
            indices, at = load(reached, tree * BLOCK + lane, TABLE), (first + tree) * 2 * TABLE
            low = _add_bytes(look_up(leaves, at, indices), low)
            high = _add_bytes(look_up(leaves, at + TABLE, indices), high)
        _add_scaled(_first_bytes(low), _first_bytes(high), count, step, totals, lane)
        _add_scaled(low[1], high[1], count, step, totals, lane + HALF)


def total_places(lanes: Array) -> Array:
    """Where the totals of these lanes of a block are."""
    return lanes // TABLE * TABLE + lanes % 2 * HALF + lanes % TABLE // 2


_PLACES = total_places(np.arange(BLOCK))


@inner
def sum_trees(masks: Array, forest: PackedForest, cluster: int, reached: Array, totals: Array) -> None:
    """Set `totals` to the sum of a cluster's leaves. `reached` is (TREES_PER_GROUP, BLOCK) scratch."""
    trees, steps = forest.nodes.shape[1], forest.steps.shape[1]
    for lane in range(BLOCK):
        put(totals, lane, get(forest.biases, cluster))
    for index in range(steps):
        first, count = cluster * trees + index * TREES_PER_GROUP, min(TREES_PER_GROUP, trees - index * TREES_PER_GROUP)
        for tree in range(count):
            _find_leaves(masks, forest.nodes, first + tree, reached, tree * BLOCK)
        _add_leaves(forest.leaves, first, count, get(forest.steps, cluster * steps + index), reached, totals)


@inner
def sum_deep_trees(
    masks: Array, forest: PackedForest, cluster: int, codes: Array, reached: Array, totals: Array
) -> None:
    """Like `sum_trees`, for trees of more than LEVELS levels. The deeper levels are walked pixel by pixel."""
    features, thresholds, leaves = forest.deep
    _, trees, splits = features.shape
    for lane in range(BLOCK):
        put(totals, lane, 0)
    for tree in range(cluster * trees, (cluster + 1) * trees):
        _find_leaves(masks, forest.nodes, tree, reached, 0)
        for lane in range(BLOCK):
            node, place = NODES + np.int64(get(reached, lane)), get(_PLACES, lane)
            pixel = lane // BYTES * codes.shape[1] * BYTES + lane % BYTES
            while node < splits:
                at = tree * splits + node
                node = 2 * node + 1 + (get(codes, get(features, at) * BYTES + pixel) >= get(thresholds, at))
            put(totals, place, get(totals, place) + get(leaves, tree * (splits + 1) + node - splits))
