"""Many shallow trees on a block of rows.

Walking a tree is a chain of dependent loads. Comparing every node for 128 rows at once, and blending the outcomes,
does ten times the comparisons in a fraction of the time. Codes are stored feature by feature, as int8 (less 128),
since processors compare signed bytes in one instruction. A node's feature is given as its offset in the block.
"""

from typing import Any

import numpy as np

from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import get, load, put, splat, where_less

BLOCK = 128
LANES = 128
TREES_AT_ONCE = 4
Array = np.ndarray


def _blend(levels: int) -> Any:
    """Build the unrolled code that gives the node that each of LANES rows reaches `levels` below `node`."""
    if levels == 0:

        @inline
        def reached(codes: Array, row: int, features: Array, thresholds: Array, tree: int, node: int) -> Any:
            return splat(np.int8(node), LANES)

        return reached
    below = _blend(levels - 1)

    @inline
    def blended(codes: Array, row: int, features: Array, thresholds: Array, tree: int, node: int) -> Any:
        left = below(codes, row, features, thresholds, tree, 2 * node + 1)
        right = below(codes, row, features, thresholds, tree, 2 * node + 2)
        values = load(codes, get(features, tree + node) + row, LANES)
        return where_less(values, splat(get(thresholds, tree + node), LANES), left, right)

    return blended


_six_levels, _three_levels = _blend(6), _blend(3)


@inner
def _reach(codes: Array, rows: int, features: Array, thresholds: Array, tree: int, levels: int, nodes: Array) -> None:
    for row in range(0, rows, LANES):
        if levels == 6:
            put(nodes, row, _six_levels(codes, row, features, thresholds, tree, 0))
        elif levels == 3:
            put(nodes, row, _three_levels(codes, row, features, thresholds, tree, 0))
        else:
            put(nodes, row, splat(np.int8(0), LANES))


@inner
def sum_trees(
    codes: Array, rows: int, features: Array, thresholds: Array, leaves: Array, nodes: Array, totals: Array
) -> None:
    """Set totals[:rows] to the sum of the trees' leaves. `nodes` is (TREES_AT_ONCE, BLOCK) int8 scratch."""
    trees, splits = features.shape
    levels = 6 if splits >= 63 else 3 if splits >= 7 else 0
    for row in range(rows):
        put(totals, row, 0)
    # Where blending reaches the leaves, several trees share each pass over the totals.
    grouped = trees - trees % TREES_AT_ONCE if splits == 2**levels - 1 else 0
    for first in range(0, grouped, TREES_AT_ONCE):
        for offset in range(TREES_AT_ONCE):
            _reach(codes, rows, features, thresholds, (first + offset) * splits, levels, nodes[offset])
        base = first * (splits + 1) - splits
        for row in range(rows):
            total = get(totals, row)
            for offset in range(TREES_AT_ONCE):
                total += get(leaves, base + offset * (splits + 1) + get(nodes, offset * BLOCK + row))
            put(totals, row, total)
    for tree in range(grouped, trees):
        _reach(codes, rows, features, thresholds, tree * splits, levels, nodes[0])
        for row in range(rows):
            node = np.int64(get(nodes, row))
            while node < splits:
                at = tree * splits + node
                node = 2 * node + 1 + (get(codes, get(features, at) + row) >= get(thresholds, at))
            put(totals, row, get(totals, row) + get(leaves, tree * (splits + 1) + node - splits))
