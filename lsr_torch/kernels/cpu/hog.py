"""Sorting pixels: the variance that splits easy from hard, HOG, and the nearest cluster."""

import numpy as np

from lsr_torch.features.hog import DIRECTIONS, NORM_FLOOR, ORIENTATIONS
from lsr_torch.features.representations import PATCH, RADIUS
from lsr_torch.kernels.cpu.jit import inner
from lsr_torch.kernels.cpu.simd import convert, fma, get, load, magnitude, put, root, splat, where_less

LANES = 16
SKIPPED = -1
_DIRECTIONS = np.array(DIRECTIONS, np.float32)
Array = np.ndarray


@inner
def mark_row(ilr: Array, y: int, width: int, low: float, high: float, sums: Array, labels: Array) -> None:
    """Label the row's pixels 0 where the patch variance is in (low, high], and SKIPPED elsewhere."""
    stride = ilr.shape[1]
    zero, middle = splat(np.float32(0), LANES), splat(np.float32(128), LANES)
    for x in range(0, width + PATCH - 1 + LANES, LANES):
        total = squares = zero
        for row in range(y, y + PATCH):
            value = load(ilr, row * stride + x, LANES) - middle
            total, squares = total + value, fma(value, value, squares)
        put(sums, x, total)
        put(sums, stride + x, squares)
    share, skipped = splat(np.float32(1 / PATCH**2), LANES), splat(np.float32(SKIPPED), LANES)
    for x in range(0, width, LANES):
        total = squares = zero
        for column in range(x, x + PATCH):
            total, squares = total + load(sums, column, LANES), squares + load(sums, stride + column, LANES)
        variance = squares * share - (total * share) * (total * share)
        label = where_less(splat(np.float32(low), LANES), variance, zero, skipped)
        put(labels, x, convert(where_less(splat(np.float32(high), LANES), variance, skipped, label), np.int16))


@inner
def cell_histograms(ilr: Array, top: int, width: int, cell: int, votes: Array, cells: Array) -> None:
    """Fill cells[y, bin, x] with the mean votes in the upper left HOG cell of pixel (top + y, x)."""
    stride, corner = ilr.shape[1], RADIUS - cell + 1
    zero = splat(np.float32(0), LANES)
    for y in range(len(votes)):
        for x in range(0, width + 2 * cell - 2, LANES):
            at = (top + y + corner) * stride + x + corner
            across = load(ilr, at + 1, LANES) - load(ilr, at - 1, LANES)
            down = load(ilr, at + stride, LANES) - load(ilr, at - stride, LANES)
            best, nearest = splat(np.float32(-1), LANES), zero
            for index in range(ORIENTATIONS):
                cosine, sine = splat(_DIRECTIONS[index, 0], LANES), splat(_DIRECTIONS[index, 1], LANES)
                alignment = across * cosine + down * sine
                nearest = where_less(best, alignment, splat(np.float32(index), LANES), nearest)
                best = where_less(best, alignment, alignment, best)
            strength = root(across * across + down * down) * splat(np.float32(1 / cell**2), LANES)
            for index in range(ORIENTATIONS):
                distance = magnitude(nearest - splat(np.float32(index), LANES))
                vote = where_less(zero, distance, zero, strength)
                put(votes, (y * ORIENTATIONS + index) * stride + x, vote)
    _box_sums(votes, cells, cell, ORIENTATIONS * stride)
    _box_sums(cells, cells, cell, 1)


@inner
def _box_sums(source: Array, target: Array, count: int, step: int) -> None:
    """Sum `count` elements `step` apart. It only reads ahead, so it can work in place."""
    for at in range(0, source.size - (count - 1) * step - LANES + 1, LANES):
        total = load(source, at, LANES)
        for index in range(1, count):
            total = total + load(source, at + index * step, LANES)
        put(target, at, total)


@inner
def cluster_row(cells: Array, y: int, width: int, cell: int, centroids: Array, hog: Array, labels: Array) -> None:
    """Replace the row's labels that are not SKIPPED with the nearest cluster of the pixel's HOG."""
    stride, zero = cells.shape[2], splat(np.float32(0), LANES)
    size = centroids.shape[1]
    for x in range(0, width, LANES):
        squares = splat(np.float32(NORM_FLOOR), LANES)
        for index in range(size):
            row, column = y + index // (2 * ORIENTATIONS) * (cell - 1), x + index // ORIENTATIONS % 2 * (cell - 1)
            value = load(cells, (row * ORIENTATIONS + index % ORIENTATIONS) * stride + column, LANES)
            put(hog, index * LANES, value)
            squares = fma(value, value, squares)
        half_norm = root(squares) * splat(np.float32(0.5), LANES)
        best, nearest = splat(np.float32(-np.inf), LANES), zero
        for cluster in range(len(centroids)):
            # The reference's score times the norm, which saves dividing the descriptor by it.
            score, length = zero, np.float32(0)
            for index in range(size):
                weight = get(centroids, cluster * size + index)
                score = fma(load(hog, index * LANES, LANES), splat(weight, LANES), score)
                length += weight * weight
            score = score - half_norm * splat(length, LANES)
            nearest = where_less(best, score, splat(np.float32(cluster), LANES), nearest)
            best = where_less(best, score, score, best)
        marks = load(labels, x, LANES)
        put(labels, x, where_less(marks, splat(np.int16(0), LANES), marks, convert(nearest, np.int16)))
