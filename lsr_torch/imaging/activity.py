"""What the chroma model reads from (N, 3, H, W) YCbCr besides the pixels. Borders repeat their last pixel."""

import torch
from torch import Tensor
from torch.nn import functional

# Three measures of luma, then the same of chroma.
ACTIVITIES = 6
RADIUS = 2
# Sums of 3x3 pixels this far apart, one after another, make a 27x27 window.
POOLING = (1, 3, 9)
ACTIVITY_REACH = RADIUS + sum(POOLING)
BINOMIAL = (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16)


def _along(planes: Tensor, axis: int, radius: int, spacing: int = 1) -> list[Tensor]:
    """The planes moved by each of -radius to radius steps along axis -1 or -2."""
    margin = radius * spacing
    padded = functional.pad(planes, (margin, margin, 0, 0) if axis == -1 else (0, 0, margin, margin), "replicate")
    return [padded.narrow(axis, step * spacing, planes.shape[axis]) for step in range(2 * radius + 1)]


def blurred(planes: Tensor) -> Tensor:
    """About the blur that 4:2:0 leaves in chroma."""
    for axis in (-2, -1):
        a, b, c, d, e = _along(planes, axis, RADIUS)
        planes = (a + e) * BINOMIAL[0] + (b + d) * BINOMIAL[1] + c * BINOMIAL[2]
    return planes


def _measures(planes: Tensor, axis: int) -> Tensor:
    a, b, c, d, e = _along(planes, axis, RADIUS)
    # Decoders upsample chroma with a triangle filter, which makes every second third-order difference zero. Taking the
    # smaller of two neighbouring differences detects that.
    third = torch.minimum((d - a + 3 * (b - c)).abs(), (e - b + 3 * (c - d)).abs())
    return torch.stack([third, (b + d - 2 * c).abs(), (e - a).abs()], dim=1)


def activities(planes: Tensor) -> Tensor:
    """Sum the finest, fine and coarse detail around each pixel, as (N, ACTIVITIES, H, W).

    Their ratios tell how much of its detail the chroma has lost.
    """
    luma, blue, red = (_measures(planes, -1) + _measures(planes, -2)).unbind(2)
    pooled = torch.cat([luma, blue + red], dim=1)
    for spacing in POOLING:
        for axis in (-2, -1):
            before, at, after = _along(pooled, axis, 1, spacing)
            pooled = before + at + after
    return pooled


def ring_differences(planes: Tensor, spacing: int) -> Tensor:
    """Each of a pixel's 8 neighbours, `spacing` away, less the pixel: (8, N, C, H, W)."""
    height, width = planes.shape[-2:]
    padded = functional.pad(planes, (spacing,) * 4, "replicate")
    rows = [padded.narrow(-2, step * spacing, height) for step in range(3)]
    ring = [rows[y].narrow(-1, x * spacing, width) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
    return torch.stack(ring) - planes
