"""Classifying a tile's pixels: the variance that separates easy from hard, HOG, and the nearest cluster."""

import numpy as np

from lsr_torch.features.hog import DIRECTIONS, HOG_SIZE, NORM_FLOOR, ORIENTATIONS
from lsr_torch.features.representations import PATCH, RADIUS
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.paper.tables import Clusters
from lsr_torch.kernels.cpu.simd import Vector, convert, fma, get, load, magnitude, put, root, splat, where_less

TILE_ROWS, TILE_COLUMNS = 32, 128
STRIDE = TILE_COLUMNS + 16  # The length of a row of a tile, with room for the patches of its last column.
LANES = 16
BATCH = 32
CLUSTERS_AT_ONCE = 4
# The stride between the directions' histograms. The spare row stops them from conflicting in the cache.
PLANE = (TILE_ROWS + 2 * RADIUS - 1) * STRIDE
_DIRECTIONS = np.array(DIRECTIONS, np.float32)
Array = np.ndarray


@inner
def mark_covered(tile: Array, rows: int, low: float, high: float, sums: Array, covered: Array) -> None:
    """Set `covered`, which is laid out as the tile, to whether each patch's variance is in (low, high]."""
    zero, middle, share = splat(np.float32(0), BATCH), splat(np.float32(128), BATCH), np.float32(1 / PATCH**2)
    squared = sums.shape[1]
    for at in range(0, rows * STRIDE, BATCH):
        total = squares = zero
        for row in range(PATCH):
            value = load(tile, at + row * STRIDE, BATCH) - middle
            total, squares = total + value, fma(value, value, squares)
        put(sums, at, total)
        put(sums, squared + at, squares)
    for at in range(0, rows * STRIDE, BATCH):
        total = squares = zero
        for column in range(PATCH):
            total, squares = total + load(sums, at + column, BATCH), squares + load(sums, squared + at + column, BATCH)
        mean = total * splat(share, BATCH)
        variance = squares * splat(share, BATCH) - mean * mean
        above = where_less(splat(np.float32(low), BATCH), variance, splat(np.float32(1), BATCH), zero)
        put(covered, at, convert(where_less(splat(np.float32(high), BATCH), variance, zero, above), np.uint8))


@inner
def cell_histograms(tile: Array, rows: int, cell: int, cells: Array) -> None:
    """Fill cells[direction], which is laid out as the tile, with the mean votes in each pixel's upper left cell."""
    corner, zero = (RADIUS - cell + 1) * (STRIDE + 1), splat(np.float32(0), LANES)
    for at in range(0, (rows + 2 * cell - 2) * STRIDE, LANES):
        across = load(tile, corner + at + 1, LANES) - load(tile, corner + at - 1, LANES)
        down = load(tile, corner + at + STRIDE, LANES) - load(tile, corner + at - STRIDE, LANES)
        best, nearest = splat(np.float32(-1), LANES), zero
        for index in range(ORIENTATIONS):
            cosine, sine = splat(_DIRECTIONS[index, 0], LANES), splat(_DIRECTIONS[index, 1], LANES)
            alignment = across * cosine + down * sine
            nearest = where_less(best, alignment, splat(np.float32(index), LANES), nearest)
            best = where_less(best, alignment, alignment, best)
        strength = root(across * across + down * down) * splat(np.float32(1 / cell**2), LANES)
        for index in range(ORIENTATIONS):
            distance = magnitude(nearest - splat(np.float32(index), LANES))
            put(cells, index * PLANE + at, where_less(zero, distance, zero, strength))
    for start in range(0, ORIENTATIONS * PLANE, PLANE):
        _box_sums(cells, start, start + (rows + cell - 1) * STRIDE, cell, STRIDE)
        _box_sums(cells, start, start + (rows + cell - 1) * STRIDE, cell, 1)


@inline
def _box_sums(values: Array, start: int, stop: int, count: int, step: int) -> None:
    """Sum `count` elements `step` apart. It only reads ahead, so it can work in place."""
    for at in range(start, stop, BATCH):
        total = load(values, at, BATCH)
        for index in range(1, count):
            total = total + load(values, at + index * step, BATCH)
        put(values, at, total)


def descriptor_offsets(cell: int) -> Array:
    """Where each term of a pixel's HOG lies in `cells`, from the pixel's own place."""
    row, column, direction = np.unravel_index(np.arange(HOG_SIZE), (2, 2, ORIENTATIONS))
    return direction * PLANE + (row * STRIDE + column) * (cell - 1)


@inline
def _keep_nearer(
    product: Vector, half_norm: Vector, clusters: Clusters, cluster: int, best: Vector, nearest: Vector
) -> tuple[Vector, Vector]:
    # The reference's score times the norm, which saves dividing the descriptor by it.
    score = product - half_norm * splat(get(clusters.squared_lengths, cluster), LANES)
    return where_less(best, score, score, best), where_less(best, score, splat(np.int32(cluster), LANES), nearest)


@inline
def nearest_clusters(cells: Array, at: int, clusters: Clusters) -> Vector:
    """Return the nearest of the clusters to the HOG of LANES pixels."""
    squares = splat(np.float32(NORM_FLOOR), LANES)
    for term in range(HOG_SIZE):
        value = load(cells, at + get(clusters.offsets, term), LANES)
        squares = fma(value, value, squares)
    half_norm = root(squares) * splat(np.float32(0.5), LANES)
    best, nearest = splat(np.float32(-np.inf), LANES), splat(np.int32(0), LANES)
    for first in range(0, clusters.size, CLUSTERS_AT_ONCE):
        a = b = c = d = splat(np.float32(0), LANES)
        for term in range(HOG_SIZE):
            value, weight = load(cells, at + get(clusters.offsets, term), LANES), first * HOG_SIZE + term
            a = fma(value, splat(get(clusters.centroids, weight), LANES), a)
            b = fma(value, splat(get(clusters.centroids, weight + HOG_SIZE), LANES), b)
            c = fma(value, splat(get(clusters.centroids, weight + 2 * HOG_SIZE), LANES), c)
            d = fma(value, splat(get(clusters.centroids, weight + 3 * HOG_SIZE), LANES), d)
        best, nearest = _keep_nearer(a, half_norm, clusters, first, best, nearest)
        best, nearest = _keep_nearer(b, half_norm, clusters, first + 1, best, nearest)
        best, nearest = _keep_nearer(c, half_norm, clusters, first + 2, best, nearest)
        best, nearest = _keep_nearer(d, half_norm, clusters, first + 3, best, nearest)
    return nearest


@inner
def label_tile(
    tile: Array, rows: int, columns: int, cell: int, clusters: Clusters, covered: Array, cells: Array, labels: Array
) -> None:
    """Set `labels`, which is laid out as the tile, to the cluster of each covered pixel."""
    words, described = covered.view(np.uint64), False
    for row in range(rows):
        for at in range(row * STRIDE, row * STRIDE + columns, LANES):
            if get(words, at // 8) | get(words, at // 8 + 1):
                if not described:
                    cell_histograms(tile, rows, cell, cells)
                    described = True
                put(labels, at, nearest_clusters(cells, at, clusters))
