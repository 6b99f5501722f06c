"""Taking an image apart into the luma that a model enlarges and its chroma, and back."""

import torch
from torch import Tensor

from lsr_torch.imaging.colour import (
    CB_FROM_GREEN,
    CB_TO_BLUE,
    CR_FROM_GREEN,
    CR_TO_RED,
    LUMA_FLOOR,
    LUMA_SPAN,
    LUMA_WEIGHTS,
    to_luma,
)
from lsr_torch.imaging.resize import enlarge

# Pixels are clamped to this many times the range, so that no square overflows.
PIXEL_BOUND = 1000.0
# The chroma model's gates, and the terms of each of its steps.
GATES, TERMS = 3, 9
# How far beyond black and white a shaded surface is taken to lose its colour.
SHADE_MARGIN = 0.1
# This prevents division by zero.
TINY = 1e-9


def _finite(image: Tensor, pixel_range: float) -> Tensor:
    return (image / pixel_range).nan_to_num(0.0, 1.0, 0.0).clamp(-PIXEL_BOUND, PIXEL_BOUND)


def split(image: Tensor, pixel_range: float) -> tuple[Tensor, Tensor | None]:
    """Return finite luma in [0, 1] and, for RGB, each channel's remainder after luma is subtracted.

    That remainder is a linear combination of Cb and Cr, so `merge` gives the same result as converting through YCbCr.
    """
    image = _finite(image, pixel_range)
    luma = to_luma(image)
    return luma, image - luma / LUMA_SPAN if image.shape[1] == 3 else None


def merge(luma: Tensor, chroma: Tensor | None, scale: int, pixel_range: float) -> Tensor:
    """Join enlarged luma with the chroma's bicubic enlargement, within [0, pixel_range]."""
    image = luma if chroma is None else enlarge(chroma, scale) + luma / LUMA_SPAN
    return image.clamp(0, 1) * pixel_range


def split_planes(image: Tensor, pixel_range: float) -> tuple[Tensor, Tensor]:
    """Return the luma that `split` gives, and RGB within its range as full-range YCbCr. Grey has exactly no chroma."""
    image = _finite(image, pixel_range)
    red, green, blue = image.clamp(0, 1).split(1, dim=1)
    red, blue = red - green, blue - green
    above_green = red * LUMA_WEIGHTS[0] + blue * LUMA_WEIGHTS[2]
    planes = [green + above_green, (blue - above_green) * (1 / CB_TO_BLUE), (red - above_green) * (1 / CR_TO_RED)]
    return to_luma(image), torch.cat(planes, dim=1)


def full_range(luma: Tensor) -> Tensor:
    """Stretch limited-range luma to [0, 1]."""
    return ((luma - LUMA_FLOOR) * (1 / LUMA_SPAN)).clamp(0, 1)


def tint_of(chroma: Tensor) -> Tensor:
    """What (N, 2, H, W) Cb and Cr add to the grey level in each of R, G and B."""
    cb, cr = chroma.split(1, dim=1)
    return torch.cat([cr * CR_TO_RED, cb * -CB_FROM_GREEN - cr * CR_FROM_GREEN, cb * CB_TO_BLUE], dim=1)


def merge_lines(luma: Tensor, lines: Tensor, scale: int, pixel_range: float, clips: bool = False) -> Tensor:
    """Join enlarged luma with the chroma that the bicubic enlargement of `lines` gives for it, within [0, pixel_range].

    A colour that RGB cannot hold has its channels clamped if `clips`. Otherwise it fades toward grey until it fits.
    That keeps its luma, but in pure blue it makes an error of luma nine times as large.
    """
    level = full_range(luma)
    offsets, slopes = enlarge(lines, scale).split(2, dim=1)
    tint = tint_of(offsets + slopes * level)
    if clips:
        return (level + tint).clamp(0, 1) * pixel_range
    room_above = (1 - level) / tint.amax(1, keepdim=True).clamp(min=TINY)
    room_below = level / (-tint.amin(1, keepdim=True)).clamp(min=TINY)
    return (level + tint * torch.minimum(room_above, room_below).clamp(max=1)).clamp(0, 1) * pixel_range
