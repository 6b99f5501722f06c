"""Luma as the super-resolution papers take it: BT.601, limited range."""

from torch import Tensor

WHITE = 255.0
LUMA_FLOOR = 16 / WHITE
LUMA_SPAN = 219 / WHITE
LUMA_WEIGHTS = (0.299, 0.587, 0.114)
# What a unit of full-range Cb adds to blue and takes from green, and the same for Cr and red.
CB_TO_BLUE, CR_TO_RED = 2 * (1 - LUMA_WEIGHTS[2]), 2 * (1 - LUMA_WEIGHTS[0])
CB_FROM_GREEN = CB_TO_BLUE * LUMA_WEIGHTS[2] / LUMA_WEIGHTS[1]
CR_FROM_GREEN = CR_TO_RED * LUMA_WEIGHTS[0] / LUMA_WEIGHTS[1]


def to_luma(image: Tensor) -> Tensor:
    """Turn RGB (..., 3, H, W) in [0, 1] into limited-range Y (..., 1, H, W). One channel is luma already."""
    if image.shape[-3] == 1:
        return image
    red, green, blue = image.split(1, dim=-3)
    return (red * LUMA_WEIGHTS[0] + green * LUMA_WEIGHTS[1] + blue * LUMA_WEIGHTS[2]) * LUMA_SPAN + LUMA_FLOOR


def round_to_8_bits(image: Tensor) -> Tensor:
    """Clamp to [0, 1] and round to the levels of an 8-bit file, halves upward as MATLAB does."""
    return (image.clamp(0, 1) * WHITE + 0.5).floor() / WHITE
