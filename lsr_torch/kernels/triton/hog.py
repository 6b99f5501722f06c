"""Classifying pixels: the variance that separates easy from hard, HOG, and the nearest cluster.

Both are box sums, so one kernel sums along rows and the next down columns. Planes are laid out as the padded ILR
image is, and a pixel's place in them is its patch's corner.
"""

import triton
import triton.language as tl

from lsr_torch.features import hog, representations
from lsr_torch.kernels.triton.launch import kernel

PATCH = tl.constexpr(representations.PATCH)
ORIENTATIONS = tl.constexpr(hog.ORIENTATIONS)
HOG_SIZE = tl.constexpr(hog.HOG_SIZE)
NORM_FLOOR = tl.constexpr(hog.NORM_FLOOR)
COSINES = tl.constexpr(tuple(cosine for cosine, _ in hog.DIRECTIONS))
SINES = tl.constexpr(tuple(sine for _, sine in hog.DIRECTIONS))
CLUSTERS_AT_ONCE = tl.constexpr(16)


@kernel
def sum_rows(
    ilr: tl.tensor,
    moments: tl.tensor,
    votes: tl.tensor,
    size: int,
    stride: int,
    CELL: tl.constexpr,
    CLUSTERS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Sum the values and squares of each patch's first row, and the votes of its first HOG cell's first row."""
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    total, squares = tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.float32)
    for column in tl.static_range(PATCH):
        value = tl.load(ilr + at + column, at + column < size, 0.0) - 128
        total, squares = total + value, squares + value * value
    tl.store(moments + at, total, at < size)
    tl.store(moments + size + at, squares, at < size)

    if CLUSTERS > 1:
        bins = tl.arange(0, ORIENTATIONS)[:, None]
        histogram = tl.zeros([ORIENTATIONS, BLOCK], tl.float32)
        for column in range(CELL):
            pixel = at + (stride + 1) * (PATCH // 2 - CELL + 1) + column
            inside = pixel + stride < size
            across = tl.load(ilr + pixel + 1, inside, 0.0) - tl.load(ilr + pixel - 1, inside, 0.0)
            down = tl.load(ilr + pixel + stride, inside, 0.0) - tl.load(ilr + pixel - stride, inside, 0.0)
            best, nearest = tl.full([BLOCK], -1.0, tl.float32), tl.zeros([BLOCK], tl.int32)
            for index in tl.static_range(ORIENTATIONS):
                alignment = across * COSINES[index] + down * SINES[index]
                best, nearest = tl.maximum(best, alignment), tl.where(alignment > best, index, nearest)
            strength = tl.sqrt_rn(across * across + down * down)
            histogram += tl.where(nearest[None, :] == bins, strength[None, :], 0.0)
        tl.store(votes + bins.to(tl.int64) * size + at[None, :], histogram, at[None, :] < size)


@triton.jit
def _nearest_cluster(descriptors: tl.tensor, centroids: tl.tensor, CLUSTERS: tl.constexpr) -> tl.tensor:
    """`KMeans.forward` for (HOG_SIZE, pixels)."""
    best = tl.full([descriptors.shape[1]], -float("inf"), tl.float32)
    nearest = tl.zeros(best.shape, tl.int32)
    for first in range(0, CLUSTERS, CLUSTERS_AT_ONCE):
        cluster = first + tl.arange(0, CLUSTERS_AT_ONCE)[:, None]
        means = tl.load(centroids + cluster * HOG_SIZE + tl.arange(0, HOG_SIZE)[None, :], cluster < CLUSTERS, 0.0)
        scores = tl.dot(means, descriptors, input_precision="ieee") - 0.5 * tl.sum(means * means, 1)[:, None]
        score, index = tl.max(tl.where(cluster < CLUSTERS, scores, -float("inf")), 0, return_indices=True)
        best, nearest = tl.maximum(best, score), tl.where(score > best, first + index, nearest)
    return nearest


@kernel
def label(
    moments: tl.tensor,
    votes: tl.tensor,
    centroids: tl.tensor,
    labels: tl.tensor,
    size: int,
    stride: int,
    low: float,
    high: float,
    CELL: tl.constexpr,
    CLUSTERS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Label each pixel with its cluster, or with CLUSTERS if its patch variance is outside (low, high]."""
    width = stride - PATCH + 1
    pixel = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    exists = pixel < (size // stride - PATCH + 1) * width
    at = tl.where(exists, pixel // width * stride + pixel % width, 0)
    total, squares = tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.float32)
    for row in tl.static_range(PATCH):
        total += tl.load(moments + at + row * stride)
        squares += tl.load(moments + size + at + row * stride)
    mean = total / (PATCH * PATCH)
    variance = squares / (PATCH * PATCH) - mean * mean
    covered = (variance > low) & (variance <= high)

    cluster = tl.zeros([BLOCK], tl.int32)
    if CLUSTERS > 1:
        entry = tl.arange(0, HOG_SIZE)[:, None]
        shift = (entry // (2 * ORIENTATIONS) * stride + entry // ORIENTATIONS % 2) * (CELL - 1)
        corners = votes + (entry % ORIENTATIONS).to(tl.int64) * size + shift + at[None, :]
        blocks = tl.zeros([HOG_SIZE, BLOCK], tl.float32)
        for row in range(CELL):
            blocks += tl.load(corners + row * stride, covered[None, :], 0.0)
        blocks *= 1 / (CELL * CELL)
        descriptors = blocks / tl.sqrt_rn(tl.sum(blocks * blocks, 0) + NORM_FLOOR)[None, :]
        cluster = _nearest_cluster(descriptors, centroids, CLUSTERS)
    tl.store(labels + pixel, tl.where(covered, cluster, CLUSTERS).to(tl.int16), exists)
