"""Adding up the rows' gradients for each leaf and each threshold.

Atomic additions would round differently from run to run. So the walks, of which there is one per row and tree, are
sorted by the leaf that they reach. Each leaf then adds up its own walks in order.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from lsr_torch.kernels.triton.launch import WIDENING, kernel, over_pixels
from lsr_torch.kernels.triton.stage import CHUNK
from lsr_torch.stages.spec import StageSpec

WALKS_AT_ONCE, LEAVES_AT_ONCE = tl.constexpr(32), tl.constexpr(32)
_LEAVES, _NODES = WIDENING, 16 * WIDENING


class SortedWalks(NamedTuple):
    order: Tensor  # The walks of all the stages, leaf by leaf.
    bounds: Tensor  # The start of each leaf's walks in `order`, followed by the end of the last leaf's.
    first_walk: int  # The number of this stage's first walk.


def sort_walks(reached: Sequence[Tensor], leaves: int) -> list[SortedWalks]:
    """Sort the walks of all the stages by leaf. The argument and the result each have one item per stage."""
    in_order, order = torch.cat([part.flatten() for part in reached]).sort(stable=True)
    bounds = torch.searchsorted(in_order, torch.arange(leaves + 1, dtype=torch.int32, device=order.device))
    return [SortedWalks(order, bounds, first) for first in accumulate(map(torch.numel, reached[:-1]), initial=0)]


@kernel
def sum_by_leaf(
    order: tl.tensor,
    bounds: tl.tensor,
    first_walk: int,
    first_leaf: int,
    coefficients: tl.tensor,
    gradients: tl.tensor,
    slopes: tl.tensor,
    to_leaves: tl.tensor,
    leaf_slopes: tl.tensor,
    COEFFICIENTS: tl.constexpr,
    COMPONENTS: tl.constexpr,
    TREES: tl.constexpr,
    DEPTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    leaf = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None, None]
    exists = leaf < TREES * 2**DEPTH
    begin, end = tl.load(bounds + first_leaf + leaf, exists, 0), tl.load(bounds + first_leaf + leaf + 1, exists, 0)
    coefficient = tl.arange(0, triton.next_power_of_2(COEFFICIENTS))[None, :, None]
    component = tl.arange(0, CHUNK * triton.cdiv(COMPONENTS, CHUNK))[None, None, :]
    level = tl.arange(0, triton.next_power_of_2(DEPTH))[None, None, :]
    total = tl.zeros([BLOCK, coefficient.shape[1], component.shape[2]], tl.float32)
    by_level = tl.zeros([BLOCK, WALKS_AT_ONCE, level.shape[2]], tl.float32)
    for done in range(0, tl.max((end - begin).to(tl.int32)), WALKS_AT_ONCE):
        at = begin + done + tl.arange(0, WALKS_AT_ONCE)[None, :, None]
        walk = tl.load(order + at, at < end, 0) - first_walk
        column = tl.permute(coefficient, (0, 2, 1))
        inputs = tl.load(
            coefficients + walk // TREES * COEFFICIENTS + column, (at < end) & (column < COEFFICIENTS), 0.0
        )
        to_components = tl.load(
            gradients + walk // TREES * COMPONENTS + component, (at < end) & (component < COMPONENTS), 0.0
        )
        total = tl.dot(tl.permute(inputs, (0, 2, 1)), to_components, total, input_precision="ieee")
        if slopes is not None:
            by_level += tl.load(slopes + walk * DEPTH + level, (at < end) & (level < DEPTH), 0.0)
    in_leaf = (coefficient < COEFFICIENTS) & (component < COMPONENTS)
    tl.store(to_leaves + (leaf * COEFFICIENTS + coefficient) * COMPONENTS + component, total, exists & in_leaf)
    tl.store(leaf_slopes + leaf * DEPTH + level, tl.sum(by_level, 1, keep_dims=True), exists & (level < DEPTH))


@kernel
def sum_by_node(
    leaf_slopes: tl.tensor, to_thresholds: tl.tensor, TREES: tl.constexpr, DEPTH: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """Sum each node's slopes over the leaves below it, and negate them: raising a threshold is like lowering codes."""
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None]
    exists, node = at < TREES * (2**DEPTH - 1), at % (2**DEPTH - 1) + 1
    level = tl.zeros(node.shape, tl.int32)
    for power in tl.static_range(1, DEPTH):
        level += (node >= 2**power).to(tl.int32)
    span, first = 2**DEPTH >> level, (at // (2**DEPTH - 1) - 1) * 2**DEPTH + (node << (DEPTH - level))
    total = tl.zeros([BLOCK, LEAVES_AT_ONCE], tl.float32)
    for done in range(0, tl.max(span), LEAVES_AT_ONCE):
        below = done + tl.arange(0, LEAVES_AT_ONCE)[None, :]
        total -= tl.load(leaf_slopes + (first + below) * DEPTH + level, exists & (below < span), 0.0)
    tl.store(to_thresholds + at, tl.sum(total, 1, keep_dims=True), exists)


def tree_gradients(
    walks: SortedWalks,
    first_leaf: int,
    coefficients: Tensor,
    gradients: Tensor,
    slopes: Tensor | None,
    stage: StageSpec,
) -> tuple[Tensor, Tensor]:
    """Return the gradients of the thresholds and of the dequantised leaves, from the components' `gradients`."""
    trees, leaves, sizes = stage.trees, 2**stage.depth, {"TREES": stage.trees, "DEPTH": stage.depth}
    to_leaves = gradients.new_empty(trees, leaves, stage.coefficients, stage.components)
    leaf_slopes, to_thresholds = gradients.new_empty(trees, leaves, stage.depth), gradients.new_empty(trees, leaves - 1)
    sum_by_leaf[over_pixels(trees * leaves, _LEAVES)](
        *(*walks, first_leaf, coefficients, gradients, slopes, to_leaves, leaf_slopes),
        **sizes,
        COEFFICIENTS=stage.coefficients,
        COMPONENTS=stage.components,
        BLOCK=_LEAVES,
    )
    sum_by_node[over_pixels(to_thresholds.numel(), _NODES)](leaf_slopes, to_thresholds, **sizes, BLOCK=_NODES)
    return to_thresholds, to_leaves
