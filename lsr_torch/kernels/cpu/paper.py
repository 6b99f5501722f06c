"""One branch of the paper's model: features, clusters and trees, a row at a time."""

import numpy as np
import torch
from torch import Tensor

from lsr_torch.features.hog import HOG_SIZE, ORIENTATIONS
from lsr_torch.features.quantiser import MIDDLE_CODE
from lsr_torch.features.representations import PATCH
from lsr_torch.kernels.cpu import hog
from lsr_torch.kernels.cpu.block_trees import BLOCK, TREES_AT_ONCE, sum_trees
from lsr_torch.kernels.cpu.jit import inner, kernel
from lsr_torch.kernels.cpu.simd import TILE, convert, fma, get, load, magnitude, put, splat, transpose_tile
from lsr_torch.kernels.cpu.threads import for_bands
from lsr_torch.kernels.tables import BranchTables

RUN = 32  # Neighbouring pixels whose features are computed together.
BAND = 64
Array = np.ndarray


@inner
def _encode_run(ilr: Array, at: int, filters: tuple[Array, ...], codes: Array) -> None:
    """Fill codes[feature, :RUN] for the patches whose corners start at `at`."""
    starts, offsets, weights, centre, spread = filters
    for feature in range(len(centre)):
        value = splat(-get(centre, feature), RUN)
        for tap in range(get(starts, feature), get(starts, feature + 1)):
            value = fma(load(ilr, at + get(offsets, tap), RUN), splat(get(weights, tap), RUN), value)
        squashed = value / (magnitude(value) + splat(get(spread, feature), RUN))
        code = fma(squashed, splat(np.float32(MIDDLE_CODE), RUN), splat(np.float32(MIDDLE_CODE + 0.5), RUN))
        put(codes, feature * RUN, convert(code, np.int8) - splat(np.int8(-128), RUN))


@inner
def _transpose(source: Array, rows: int, target: Array) -> None:
    """Transpose the first `rows` rows of `source`, rounded up to whole tiles."""
    columns, step = source.shape[1], target.shape[1]
    for row in range(0, rows, TILE):
        for column in range(0, columns, TILE):
            transpose_tile(source, row * columns + column, columns, target, column * step + row, step)


@inner
def _flush(cluster: int, queues: tuple[Array, ...], forest: tuple[Array, ...], residual: Array) -> None:
    """Run a cluster's trees on the pixels that wait for them."""
    waiting, pixels, counts, block, nodes, totals = queues
    features, thresholds, leaves = forest
    _transpose(waiting[cluster], counts[cluster], block)
    sum_trees(block, counts[cluster], features[cluster], thresholds[cluster], leaves[cluster], nodes, totals)
    for row in range(counts[cluster]):
        put(residual, pixels[cluster, row], totals[row])
    counts[cluster] = 0


@kernel
def _predict_band(
    top: int,
    bottom: int,
    ilr: Array,
    low: float,
    high: float,
    cell: int,
    centroids: Array,
    filters: tuple[Array, ...],
    forest: tuple[Array, ...],
    residual: Array,
) -> None:
    width, stride = residual.shape[1], ilr.shape[1]
    clusters, features = len(centroids), -(-len(filters[3]) // TILE) * TILE
    sums, labels = np.zeros((2, stride), np.float32), np.zeros(stride, np.int16)
    votes = np.zeros((bottom - top + 2 * cell - 2 if clusters > 1 else 0, ORIENTATIONS, stride), np.float32)
    cells, descriptor = np.zeros(votes.shape, np.float32), np.zeros((HOG_SIZE, hog.LANES), np.float32)
    # Codes are made and used feature by feature, but are sorted into clusters pixel by pixel.
    codes, by_pixel = np.zeros((features, RUN), np.int8), np.zeros((RUN, features), np.int8)
    waiting, pixels = np.zeros((clusters, BLOCK, features), np.int8), np.zeros((clusters, BLOCK), np.int64)
    counts, block = np.zeros(clusters, np.int64), np.zeros((features, BLOCK), np.int8)
    queues = (waiting, pixels, counts, block, np.zeros((TREES_AT_ONCE, BLOCK), np.int8), np.zeros(BLOCK, np.float32))
    if clusters > 1:
        hog.cell_histograms(ilr, top, width, cell, votes, cells)
    for y in range(top, bottom):
        hog.mark_row(ilr, y, width, low, high, sums, labels)
        if clusters > 1:
            hog.cluster_row(cells, y - top, width, cell, centroids, descriptor, labels)
        run = -RUN
        for x in range(width):
            cluster = np.int64(labels[x])
            if cluster == hog.SKIPPED:
                continue
            if x >= run + RUN:
                run = x
                _encode_run(ilr, y * stride + run, filters, codes)
                _transpose(codes, features, by_pixel)
            slot = (cluster * BLOCK + counts[cluster]) * features
            for feature in range(0, features, TILE):
                put(waiting, slot + feature, load(by_pixel, (x - run) * features + feature, TILE))
            pixels[cluster, counts[cluster]] = y * width + x
            counts[cluster] += 1
            if counts[cluster] == BLOCK:
                _flush(cluster, queues, forest, residual)
    for unfilled in range(clusters):
        _flush(unfilled, queues, forest, residual)


def predict_branch(ilr: Tensor, tables: BranchTables, low: float, high: float, cell: int) -> Tensor:
    """`Branch.predict` on the CPU."""
    count, _, rows, columns = ilr.shape
    # Vectors run past the end of a row, so rows get slack.
    padded = np.zeros((rows + 1, -(-columns // RUN) * RUN + 2 * RUN), np.float32)
    # Filters are small inside the patch: keep only the taps that are not zero.
    dense = tables.filters.numpy().reshape(-1, PATCH * PATCH)
    feature, tap = dense.nonzero()
    filters = (
        np.searchsorted(feature, np.arange(len(dense) + 1)),
        tap // PATCH * padded.shape[1] + tap % PATCH,
        dense[feature, tap],
        tables.centre.numpy(),
        tables.spread.numpy(),
    )
    forest = (tables.features.numpy() * BLOCK, (tables.thresholds.numpy() ^ 128).view(np.int8), tables.leaves.numpy())
    residuals = np.zeros((count, 1, rows - PATCH + 1, columns - PATCH + 1), np.float32)
    for image, residual in zip(ilr.numpy()[:, 0], residuals[:, 0], strict=True):
        padded[:rows, :columns] = image
        arguments = (padded, low, high, cell, tables.centroids.numpy(), filters, forest, residual)
        for_bands(_predict_band, len(residual), BAND, *arguments)
    return torch.from_numpy(residuals)
