"""Plain measures of the detail in (N, SIDE, SIDE) patches of luma, which need no fitted weights."""

from math import comb
from typing import NamedTuple

import numpy as np

# In 8-bit levels. Smaller steps repeat by chance.
_STRONG_JUMP = 4
_EXACT_SHARE = 0.4
_EXACT_PATCHES = 8
_ROUNDING = 1e-3


class Detail(NamedTuple):
    contrast: float  # The root mean square of the fine detail, in 8-bit levels.
    sharpness: float  # The power of the finest detail over that of the fine. Noise gives 1, and a hard edge 0.8.


def measure_detail(patches: np.ndarray) -> Detail:
    """Measure detail by finite differences. A higher order passes a narrower band below the highest frequency."""
    differences, powers = np.concatenate([patches.transpose(1, 2, 0), patches.transpose(2, 1, 0)], 2), {}
    for order in range(1, 9):
        differences = differences[1:] - differences[:-1]
        if order in (2, 4, 8):  # The divisor gives white noise the same power at every order.
            powers[order] = (
                float(np.einsum("ijk,ijk", differences, differences)) / differences.size / comb(2 * order, order)
            )
    return Detail(powers[4] ** 0.5, powers[8] / (powers[2] + _ROUNDING))


def is_pattern(patches: np.ndarray) -> bool:
    """Whether the pixels were set one by one, as in pixel art, dither and codes.

    In such pictures, each side of a jump between pixels is either flat or a jump that exactly undoes it. A lens would
    spread the jump over its neighbours, and a lossy codec would leave ripples beside it. Jumps are weighted by their
    square, so a smooth gradient adds little.
    """
    some = patches[:_EXACT_PATCHES]
    differences = np.diff(np.concatenate([some, some.swapaxes(1, 2)]))
    jump = differences[..., 1:-1]
    before, after = (
        np.minimum(np.abs(side), np.abs(side + jump)) < _ROUNDING
        for side in (differences[..., :-2], differences[..., 2:])
    )
    power = np.square(jump)
    return bool(power[before & after & (power >= _STRONG_JUMP**2)].sum() > _EXACT_SHARE * power.sum())
