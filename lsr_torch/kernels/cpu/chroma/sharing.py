"""Sharing images among more threads than there are images."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsr_torch.kernels.cpu.chroma.vectors import LANES
from lsr_torch.kernels.cpu.threads import for_bands

Backward = Callable[..., tuple[Tensor, ...]]

# The most LR columns in a region, which bounds the size of its rings. Narrower regions are slower, since memory is read
# fastest in long runs.
WIDEST = 1024
# Converting fewer pixels than this takes less time than waking a thread.
SHORTEST_RUN = 100_000


class Region(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int


def for_runs(work: Callable[..., None], pixels: int, *arguments: object) -> None:
    """Call `work(first, end, *arguments)` on runs that cover `pixels`, for a pass that does little with each."""
    runs = max(pixels // SHORTEST_RUN, 1)
    for_bands(lambda first, end: work(pixels * first // runs, pixels * end // runs, *arguments), runs, runs)


def for_regions(work: Callable[[int, Region], None], count: int, height: int, width: int, scale: int = 1) -> None:
    """Call `work(image, region)` on regions that cover `count` images, once they are enlarged by `scale`.

    A region starts at a whole vector.
    """
    strips, vectors = -(-width // WIDEST), -(-width * scale // LANES)
    edges = sorted({min(vectors * strip // strips * LANES, width * scale) for strip in range(strips + 1)})

    def band(first: int, end: int) -> None:
        for image in range(first // height, (end - 1) // height + 1):
            top, bottom = max(first - image * height, 0), min(end - image * height, height)
            for left, right in pairwise(edges):
                work(image, Region(top * scale, bottom * scale, left, right))

    # Each thread takes only one band, because every band recomputes the early passes for about 30 of its neighbours'
    # rows.
    for_bands(band, count * height, count * height)


def in_strips(backward: Backward, reach: int, *tensors: Tensor) -> tuple[Tensor, ...]:
    """Compute `backward(*tensors)` in parallel on overlapping strips of (N, C, H, W) tensors, with identical results.

    The tensors may have different scales. `reach` is that of the forward pass, in rows of the smallest tensor. A
    gradient depends on rows twice as far away.
    """
    height, overlap = min(tensor.shape[2] for tensor in tensors), 2 * reach
    count = min(torch.get_num_threads() // max(len(tensors[0]), 1), height // overlap)
    if count < 2:
        return backward(*tensors)
    strips: list[list[np.ndarray]] = [[] for _ in range(count)]

    def rows(tensor: Tensor, whole: int, first: int, last: int) -> np.ndarray:
        scale = tensor.shape[2] // whole
        return tensor.detach().numpy()[:, :, first * scale : last * scale]

    def run_strip(index: int, _: int) -> None:
        top, bottom = height * index // count, height * (index + 1) // count
        first, last = max(top - overlap, 0), min(bottom + overlap, height)
        results = backward(*(torch.from_numpy(rows(tensor, height, first, last)) for tensor in tensors))
        strips[index] = [rows(result, last - first, top - first, bottom - first) for result in results]

    for_bands(run_strip, count, 1)
    return tuple(torch.from_numpy(np.concatenate(parts, axis=2)) for parts in zip(*strips, strict=True))
