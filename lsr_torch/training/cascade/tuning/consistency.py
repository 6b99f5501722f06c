"""Pulling together the outputs for a crop and for a copy of it that is moved by one cell.

Sparse stages treat neighbouring cells differently, so the two outputs differ, which shows as flicker in a pan. Their
difference is all error, and it has none of the noise that the difference from the original has.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

# In each run of this many crops, the second is the first moved right, and the fourth is the third moved down.
GROUP = 16
_MARGIN = 4  # Cells nearer than this to a crop's edge are not compared, because each copy is mirrored elsewhere.


def _pairs(crops: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield views of the originals and of their copies, turned so that a copy is moved along the last axis."""
    for first, turned in ((0, crops), (2, crops.mT)):
        copies = turned[first + 1 :: GROUP]
        yield turned[first::GROUP][: len(copies)], copies


def insert_moved_copies(crops: Tensor, cell: int) -> None:
    """Overwrite some of the (N, 1, H, W) crops with the copies. `cell` is a cell's side in their pixels."""
    for originals, copies in _pairs(crops):
        copies.copy_(torch.cat([originals[..., :cell].flip(-1), originals[..., :-cell]], dim=-1))


def add_consistency_gradient(gradient: Tensor, scale: int, weight: float) -> None:
    """Add to the gradient of the weighted squared error that of the difference within each pair.

    A pair shares its target and has nearly the same weights, so its gradients differ as its weighted outputs do.
    """
    margin = _MARGIN * scale
    for originals, copies in _pairs(gradient) if weight else ():
        original = originals[..., margin:-margin, margin:-margin]
        copy = copies[..., margin:-margin, margin + scale : scale - margin]
        difference = original - copy
        original.add_(difference, alpha=weight)
        copy.sub_(difference, alpha=weight)
