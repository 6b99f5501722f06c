"""The fixed-point numbers of a cascade with `int16`.

In a deep cascade, any difference in rounding changes the trees' decisions, so the rounding is part of the model's
definition. Every unit is a power of two, and sums of products stay within 24 bits. A float32 then holds them exactly,
in any order of addition, and gives the same result as a kernel's integers.
"""

import torch
from torch import Tensor

# The number of fractional bits. With 12, an int16 spans -8 to 8, which the planes and components of a deep cascade need
# on black-and-white text.
PLANE_BITS = 12
WEIGHT_BITS = 10  # For the start filter, the bases and the decoders.
VALUE_BITS = 17  # For the coefficients, after they are multiplied by the leaves' `steps`.
INT16_MAX = 2**15 - 1
# Input pixels are clamped to this range before the stages see them.
DARKEST, LIGHTEST = -0.25, 1.25


def _with_gradient(rounded: Tensor, exact: Tensor) -> Tensor:
    return rounded.detach() + (exact - exact.detach())


def fixed(values: Tensor, bits: int) -> Tensor:
    """Round to an int16 with `bits` fractional bits. The gradient passes straight through."""
    return _with_gradient((values * 2**bits).round().clamp(-INT16_MAX - 1, INT16_MAX) / 2**bits, values)


def fixed_half_up(values: Tensor) -> Tensor:
    """Round to PLANE_BITS fractional bits with ties going up, as adding a half and shifting does."""
    return _with_gradient(torch.floor(values * 2**PLANE_BITS + 0.5) / 2**PLANE_BITS, values)


def fixed_pixels(lr: Tensor) -> Tensor:
    return _with_gradient(fixed(lr.clamp(DARKEST, LIGHTEST), PLANE_BITS), lr)
