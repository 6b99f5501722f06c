"""Histograms of oriented gradients (HOG), at every pixel of an image at once."""

import math

import torch
from torch import Tensor

from lsr_torch.features.windows import box_mean
from lsr_torch.frozen import Frozen

ORIENTATIONS = 8
HOG_SIZE = 4 * ORIENTATIONS
# Added to the squared norm, so that a flat window has a zero descriptor.
NORM_FLOOR = 1e-6
# The middle of each bin, as (cosine, sine). No edge between bins lies on an axis or a diagonal, where ties are common.
DIRECTIONS = tuple(
    (math.cos(math.tau * index / ORIENTATIONS), math.sin(math.tau * index / ORIENTATIONS))
    for index in range(ORIENTATIONS)
)


class HOG(Frozen):
    """A histogram of oriented gradients for the window around every pixel.

    A descriptor has 8 directions for each of 2x2 squares, and is L2-normalised. The four squares share the middle row
    and column, so that the window is centred on a pixel.

    Args:
        cell: The side of a square.

    Shape:
        - Input: float (N, 1, H, W).
        - Output: (N, 32, H - 2 * cell, W - 2 * cell).

    Raises:
        RuntimeError: If the input is RGB, or has fewer than `cell + 2` pixels on a side.

    Examples:
        >>> import torch
        >>> from lsr_torch.features import HOG
        >>> HOG(cell=3)(torch.rand(1, 1, 16, 16)).shape
        torch.Size([1, 32, 10, 10])
    """

    def __init__(self, cell: int = 7) -> None:
        super().__init__()
        self.cell = cell

    def forward(self, image: Tensor) -> Tensor:
        from kornia.filters import spatial_gradient  # Slow to import, and the kernels do not need it.

        across, down = spatial_gradient(image, mode="diff", normalized=False)[..., 1:-1, 1:-1].unbind(2)
        alignment = torch.stack([(across * cosine + down * sine) for cosine, sine in DIRECTIONS], dim=-1)
        nearest = alignment.argmax(-1) == torch.arange(ORIENTATIONS, device=image.device)[:, None, None]
        cells = box_mean(nearest * (across * across + down * down).sqrt(), self.cell)
        shift = self.cell - 1
        height, width = cells.shape[-2] - shift, cells.shape[-1] - shift
        blocks = torch.cat([cells[..., y : y + height, x : x + width] for y in (0, shift) for x in (0, shift)], 1)
        return blocks * (blocks.square().sum(1, keepdim=True) + NORM_FLOOR).rsqrt()
