"""Symmetric padding, as MATLAB does it: the edge pixel is repeated, then the image runs backwards."""

import torch
from torch import Tensor


def mirror(index: Tensor, size: int) -> Tensor:
    """Fold any integer positions into [0, size)."""
    # A tensor divisor, because ONNX export has no remainder by a symbolic size.
    period = torch.full((), 2 * size, device=index.device)
    folded = index % period
    return torch.minimum(folded, period - 1 - folded)


def pad_symmetric(image: Tensor, margin: int) -> Tensor:
    """Pad (..., H, W) by `margin` on every side. The margin may exceed the image."""
    for axis in (-1, -2):
        size = image.shape[axis]
        image = image.index_select(axis, mirror(torch.arange(-margin, size + margin, device=image.device), size))
    return image
