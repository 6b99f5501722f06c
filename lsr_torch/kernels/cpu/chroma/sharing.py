"""Sharing a gradient among more threads than there are images."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lsr_torch.kernels.cpu.threads import for_bands

Pull = Callable[..., tuple[Tensor, ...]]


def in_strips(pull: Pull, reach: int, *tensors: Tensor) -> tuple[Tensor, ...]:
    """Return `pull(*tensors)`, bit for bit, from overlapping strips of (N, C, H, W) tensors of any scales.

    `reach` is that of the forward pass, in rows of the smallest. A gradient depends on rows twice as far away.
    """
    height, overlap = min(tensor.shape[2] for tensor in tensors), 2 * reach
    count = min(torch.get_num_threads() // max(len(tensors[0]), 1), height // overlap)
    if count < 2:
        return pull(*tensors)
    strips: list[list[np.ndarray]] = [[] for _ in range(count)]

    def rows(tensor: Tensor, whole: int, first: int, last: int) -> np.ndarray:
        scale = tensor.shape[2] // whole
        return tensor.detach().numpy()[:, :, first * scale : last * scale]

    def pull_strip(index: int, _: int) -> None:
        top, bottom = height * index // count, height * (index + 1) // count
        first, last = max(top - overlap, 0), min(bottom + overlap, height)
        results = pull(*(torch.from_numpy(rows(tensor, height, first, last)) for tensor in tensors))
        strips[index] = [rows(result, last - first, top - first, bottom - first) for result in results]

    for_bands(pull_strip, count, 1)
    return tuple(torch.from_numpy(np.concatenate(parts, axis=2)) for parts in zip(*strips, strict=True))
