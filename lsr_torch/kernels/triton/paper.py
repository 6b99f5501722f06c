"""One branch of the paper's model. Pixels are sorted by cluster, so that the threads of a warp walk the same trees."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lsr_torch.kernels.tables import BranchTables
from lsr_torch.kernels.triton import hog
from lsr_torch.kernels.triton.hog import ORIENTATIONS, PATCH
from lsr_torch.kernels.triton.launch import PIXELS, WIDENING, contiguous_copy, kernel, over_pixels, resident_programs
from lsr_torch.kernels.triton.trees import pack_nodes, quantise, walk

# A block is one warp wide. A program's warps then split the features and trees of only a few pixels, whose codes fit in
# the L1 cache.
SORTED_PIXELS = 32 * WIDENING
FEATURES_AT_ONCE = tl.constexpr(16)
TREES_AT_ONCE = tl.constexpr(32)


@kernel
def _predict(
    ilr: tl.tensor,
    labels: tl.tensor,
    pixels: tl.tensor,
    by_length: tl.tensor,
    lengths: tl.tensor,
    offsets: tl.tensor,
    weights: tl.tensor,
    centre: tl.tensor,
    spread: tl.tensor,
    nodes: tl.tensor,
    leaves: tl.tensor,
    codes: tl.tensor,
    residual: tl.tensor,
    count: int,
    stride: int,
    FEATURES: tl.constexpr,
    CLUSTERS: tl.constexpr,
    TREES: tl.constexpr,
    DEPTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Fill `residual` at the `pixels` whose sorted `labels` name a cluster. `codes` is each program's scratch."""
    program, lane = tl.program_id(0), tl.arange(0, BLOCK)
    codes += program * FEATURES * BLOCK
    width = stride - PATCH + 1
    for first in range(program * BLOCK, count, tl.num_programs(0) * BLOCK):
        if tl.load(labels + first) < CLUSTERS:
            label = tl.load(labels + first + lane, first + lane < count, CLUSTERS)
            covered = label < CLUSTERS
            pixel = tl.load(pixels + first + lane, covered, 0).to(tl.int32)
            corners = ilr + (pixel // width * stride + pixel % width)[None, :]

            for features_done in range(0, FEATURES, FEATURES_AT_ONCE):
                rank = features_done + tl.arange(0, FEATURES_AT_ONCE)[:, None]
                feature = tl.load(by_length + rank, rank < FEATURES, 0).to(tl.int32)
                value = tl.zeros([FEATURES_AT_ONCE, BLOCK], tl.float32)
                for tap in range(tl.load(lengths + features_done)):
                    at = feature * PATCH * PATCH + tap
                    value += tl.load(corners + tl.load(offsets + at)) * tl.load(weights + at)
                code = quantise(value, tl.load(centre + feature), tl.load(spread + feature))
                tl.store(codes + feature * BLOCK + lane[None, :], code, rank < FEATURES)
            tl.debug_barrier()

            first_tree = tl.where(covered, label, 0).to(tl.int64)[None, :] * TREES
            sums = tl.zeros([TREES_AT_ONCE, BLOCK], tl.float32)
            for trees_done in range(0, TREES, TREES_AT_ONCE):
                number = trees_done + tl.arange(0, TREES_AT_ONCE)[:, None]
                tree = first_tree + tl.minimum(number, TREES - 1)
                leaf = walk(nodes + tree * (2**DEPTH - 1), codes, DEPTH, BLOCK)
                sums += tl.load(leaves + tree * 2**DEPTH + leaf, number < TREES, 0.0)
            tl.store(residual + pixel, tl.sum(sums, 0), covered)
            tl.debug_barrier()


def _sparse(filters: Tensor, stride: int) -> tuple[Tensor, ...]:
    """Return the filters from longest to shortest, those lengths, and each one's offsets and weights, zeros last.

    Most filters use at most 9 of a patch's 225 taps. The results have fixed shapes, so the host need not wait for the
    GPU.
    """
    dense = filters.flatten(1)
    lengths, by_length = dense.count_nonzero(1).int().sort(descending=True, stable=True)
    taps = (dense == 0).byte().argsort(dim=1, stable=True)
    offsets = taps // PATCH.value * stride + taps % PATCH.value
    return by_length, lengths, offsets.int(), dense.gather(1, taps)


def _labels(ilr: Tensor, count: int, centroids: Tensor, low: float, high: float, cell: int) -> Tensor:
    size, stride, clusters = ilr.numel(), ilr.shape[1], len(centroids)
    moments, votes = ilr.new_empty(2, size), ilr.new_empty(ORIENTATIONS.value, size if clusters > 1 else 1)
    hog.sum_rows[over_pixels(size)](ilr, moments, votes, size, stride, cell, clusters, PIXELS, num_warps=8)
    labels = ilr.new_empty(count, dtype=torch.int16)
    arguments = (moments, votes, centroids, labels, size, stride, low, high, cell, clusters, PIXELS)
    hog.label[over_pixels(count)](*arguments, num_warps=8)
    return labels


def predict_branch(ilr: Tensor, tables: BranchTables, low: float, high: float, cell: int) -> Tensor:
    """`Branch.predict` on a GPU."""
    images, _, rows, stride = ilr.shape
    height, width = rows - PATCH.value + 1, stride - PATCH.value + 1
    count, features = height * width, len(tables.filters)
    clusters, trees, leaves = tables.leaves.shape
    filters, nodes = _sparse(tables.filters, stride), pack_nodes(tables.features, tables.thresholds)
    programs = resident_programs(triton.cdiv(count, SORTED_PIXELS), ilr.device)
    codes = ilr.new_empty(programs, features, SORTED_PIXELS, dtype=torch.uint8)
    residuals = ilr.new_empty(images, 1, height, width)
    with torch.cuda.device_of(ilr):
        for image, result in zip(map(contiguous_copy, ilr[:, 0]), residuals[:, 0], strict=True):
            labels, pixels = _labels(image, count, tables.centroids, low, high, cell).sort(stable=True)
            residual = ilr.new_zeros(height, width)
            _predict[(programs,)](
                image,
                labels,
                pixels,
                *filters,
                tables.centre,
                tables.spread,
                nodes,
                tables.leaves,
                codes,
                residual,
                count,
                stride,
                FEATURES=features,
                CLUSTERS=clusters,
                TREES=trees,
                DEPTH=leaves.bit_length() - 1,
                BLOCK=SORTED_PIXELS,
                num_warps=8,
                num_stages=1,  # Prefetching must not move a load of the scratch across a barrier.
            )
            result.copy_(residual)
    return residuals
