"""The eight flips and turns of a square, called poses.

A pose is three bits, applied in this order: 1 flips left to right, 2 flips top to bottom, 4 transposes.
"""

import torch
from torch import Tensor

POSES = 8
FLIP_COLUMNS, FLIP_ROWS, TRANSPOSE = 1, 2, 4


def _flip(image: Tensor, pose: int) -> Tensor:
    axes = [axis for bit, axis in ((FLIP_COLUMNS, -1), (FLIP_ROWS, -2)) if pose & bit]
    return image.flip(axes) if axes else image


def apply_pose(image: Tensor, pose: int) -> Tensor:
    """Flip and turn (..., H, W)."""
    flipped = _flip(image, pose)
    return flipped.mT if pose & TRANSPOSE else flipped


def undo_pose(image: Tensor, pose: int) -> Tensor:
    """The inverse of `apply_pose`."""
    return _flip(image.mT if pose & TRANSPOSE else image, pose)


def pose_orders(size: int, device: torch.device | None = None) -> Tensor:
    """Return (8, size * size): for each pose, where each pixel of a posed, flattened window comes from."""
    window = torch.arange(size * size, device=device).view(size, size)
    return torch.stack([apply_pose(window, pose).flatten() for pose in range(POSES)])
