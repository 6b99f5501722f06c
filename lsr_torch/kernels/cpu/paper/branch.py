"""The steps of a branch in order. Pixels are sorted a tile at a time, and queue by cluster until they fill a block."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsr_torch.features.hog import ORIENTATIONS
from lsr_torch.features.representations import PATCH
from lsr_torch.kernels.cpu.jit import inner, kernel
from lsr_torch.kernels.cpu.paper import hog
from lsr_torch.kernels.cpu.paper.codes import CODED, TAPS, encode
from lsr_torch.kernels.cpu.paper.hog import STRIDE, TILE_COLUMNS, TILE_ROWS
from lsr_torch.kernels.cpu.paper.intrinsics import BYTES, narrowed_places, take_ticket
from lsr_torch.kernels.cpu.paper.masks import BLOCK, FEATURES_AT_ONCE, LADDERS, WORDS, compare_block
from lsr_torch.kernels.cpu.paper.plan import plan_for
from lsr_torch.kernels.cpu.paper.tables import Plan
from lsr_torch.kernels.cpu.paper.trees import TREES_PER_GROUP, sum_deep_trees, sum_trees, total_places
from lsr_torch.kernels.cpu.simd import get, put
from lsr_torch.kernels.cpu.threads import for_bands
from lsr_torch.kernels.tables import BranchTables

Array = np.ndarray
_PLACES = total_places(narrowed_places(np.arange(BLOCK)))


class _Scratch(NamedTuple):
    """What one thread works in."""

    # For a tile.
    tile: Array
    patch_sums: Array
    covered: Array
    cells: Array
    labels: Array
    # For each cluster: where its waiting pixels' patches start, where their results go, and their count.
    queues: Array
    targets: Array
    counts: Array
    # For a block.
    segments: Array
    patches: Array
    codes: Array
    ladders: Array
    masks: Array
    reached: Array
    totals: Array


def _aligned(dtype: type, *shape: int) -> Array:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _scratch(plan: Plan, stride: int) -> _Scratch:
    clusters, features = plan.clusters.size, plan.features
    # Vectors run past the end of a row, so planes get a spare one.
    return _Scratch(
        tile=_aligned(np.float32, TILE_ROWS + PATCH, STRIDE),
        patch_sums=_aligned(np.float32, 2, (TILE_ROWS + 1) * STRIDE),
        covered=_aligned(np.uint8, TILE_ROWS + 1, STRIDE),
        cells=_aligned(np.float32, ORIENTATIONS * (clusters > 1), hog.PLANE),
        labels=_aligned(np.int32, TILE_ROWS, STRIDE),
        queues=_aligned(np.int64, clusters, BLOCK),
        targets=_aligned(np.int64, clusters, BLOCK),
        counts=_aligned(np.int64, clusters),
        segments=features.segments @ np.array([stride, 1]),
        patches=_aligned(np.float32, CODED * TAPS),
        codes=_aligned(np.uint8, BLOCK // BYTES, features.size + FEATURES_AT_ONCE, BYTES),
        ladders=_aligned(np.uint64, FEATURES_AT_ONCE, LADDERS, WORDS),
        masks=_aligned(np.uint64, plan.forest.most_splits, WORDS),
        reached=_aligned(np.uint8, TREES_PER_GROUP, BLOCK),
        totals=_aligned(np.float32, BLOCK),
    )


@inner
def _run_block(ilr: Array, cluster: int | np.int64, plan: Plan, scratch: _Scratch, residual: Array) -> None:
    """Predict the pixels in a cluster's queue. Stale entries pad a short queue, and their results are dropped."""
    queue, count, forest = scratch.queues[cluster], scratch.counts[cluster], plan.forest
    encode(ilr, queue, count, plan.features, scratch.segments, scratch.patches, scratch.codes)
    compare_block(scratch.codes, forest, cluster, scratch.ladders, scratch.masks)
    if len(forest.deep.features):
        sum_deep_trees(scratch.masks, forest, cluster, scratch.codes, scratch.reached, scratch.totals)
    else:
        sum_trees(scratch.masks, forest, cluster, scratch.reached, scratch.totals)
    for pixel in range(count):
        put(residual, get(scratch.targets, cluster * BLOCK + pixel), get(scratch.totals, get(_PLACES, pixel)))
    scratch.counts[cluster] = 0


@kernel
def _predict_tiles(
    ilr: Array, low: float, high: float, cell: int, plan: Plan, scratch: _Scratch, tickets: Array, residual: Array
) -> None:
    """Process tiles until none is left. The queues carry over from tile to tile, so that most blocks are full."""
    (height, width), stride = residual.shape, ilr.shape[1]
    tile, covered, counts = scratch.tile, scratch.covered, scratch.counts
    across, ticket = -(-width // TILE_COLUMNS), take_ticket(tickets)
    while ticket < across * -(-height // TILE_ROWS):
        top, left = ticket // across * TILE_ROWS, ticket % across * TILE_COLUMNS
        rows, columns, corner = min(TILE_ROWS, height - top), min(TILE_COLUMNS, width - left), top * stride + left
        for row in range(rows + PATCH - 1):
            for column in range(columns + PATCH - 1):
                put(tile, row * STRIDE + column, get(ilr, corner + row * stride + column))
        hog.mark_covered(tile, rows, low, high, scratch.patch_sums, covered)
        if plan.clusters.size > 1:
            hog.label_tile(tile, rows, columns, cell, plan.clusters, covered, scratch.cells, scratch.labels)
        for row in range(rows):
            for column in range(columns):
                if get(covered, row * STRIDE + column):
                    cluster = np.int64(get(scratch.labels, row * STRIDE + column))
                    count = get(counts, cluster)
                    put(scratch.queues, cluster * BLOCK + count, corner + row * stride + column)
                    put(scratch.targets, cluster * BLOCK + count, (top + row) * width + left + column)
                    put(counts, cluster, count + 1)
                    if count + 1 == BLOCK:
                        _run_block(ilr, cluster, plan, scratch, residual)
        ticket = take_ticket(tickets)
    for unfinished in range(plan.clusters.size):
        if counts[unfinished]:
            _run_block(ilr, unfinished, plan, scratch, residual)


def predict_branch(ilr: Tensor, tables: BranchTables, low: float, high: float, cell: int) -> Tensor:
    """`Branch.predict` on the CPU."""
    count, _, rows, columns = ilr.shape
    height, width, plan = rows - PATCH + 1, columns - PATCH + 1, plan_for(tables, cell)
    threads = min(torch.get_num_threads(), -(-height // TILE_ROWS) * -(-width // TILE_COLUMNS))

    def work(thread: int, _: int, image: Array, tickets: Array, residual: Array) -> None:
        _predict_tiles(image, low, high, cell, plan, _scratch(plan, columns), tickets, residual)

    residuals = np.zeros((count, 1, height, width), np.float32)
    for image, residual in zip(ilr.contiguous().numpy()[:, 0], residuals[:, 0], strict=True):
        for_bands(work, threads, 1, image, np.zeros(1, np.int64), residual)
    return torch.from_numpy(residuals)
