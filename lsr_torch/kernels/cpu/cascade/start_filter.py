"""The first estimate, as one LR-sized plane for each pixel of a cell. Such a plane is called a phase."""

import numpy as np
from torch import Tensor

from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import fma, get, load, put, splat
from lsr_torch.stages.layout import Plane, round_up
from lsr_torch.stages.spec import PADDING

Array = np.ndarray

LANES = 16
PHASES_AT_ONCE = 4


def phase_count(scale: int) -> int:
    return round_up(scale**2, PHASES_AT_ONCE)


def phase_plane(scale: int, stride: int) -> Plane:
    """The layout of the estimate in (rows, phases, stride)."""
    return Plane(scale, 1, stride * phase_count(scale), spacing=stride)


def row_stride(width: int) -> int:
    """The places in a row of any plane: the image, its margins, and room for vectors that run past the end."""
    return round_up(width + 2 * PADDING + LANES, 8)


def start_taps(start: Tensor) -> Array:
    """Turn (pixels of a cell, 1, side, side) filters into (side, side, phases)."""
    taps = np.zeros((*start.shape[2:], round_up(len(start), PHASES_AT_ONCE)), np.float32)
    taps[..., : len(start)] = start.numpy()[:, 0].transpose(1, 2, 0)
    return taps


@inline
def _filter(lr: Array, y: int, width: int, taps: Array, side: int, phases: Array, to: int) -> None:
    stride, count = lr.shape[1], taps.shape[2]
    for x in range(PADDING, PADDING + width, LANES):
        for phase in range(0, count, PHASES_AT_ONCE):
            a = b = c = d = splat(np.float32(0), LANES)
            for row in range(taps.shape[0]):
                at = (y + row - side // 2) * stride + x - side // 2
                for column in range(side):
                    pixels, tap = load(lr, at + column, LANES), (row * side + column) * count + phase
                    a = fma(pixels, splat(get(taps, tap), LANES), a)
                    b = fma(pixels, splat(get(taps, tap + 1), LANES), b)
                    c = fma(pixels, splat(get(taps, tap + 2), LANES), c)
                    d = fma(pixels, splat(get(taps, tap + 3), LANES), d)
            at = (to * count + phase) * stride + x
            put(phases, at, a)
            put(phases, at + stride, b)
            put(phases, at + 2 * stride, c)
            put(phases, at + 3 * stride, d)


@inner
def filter_row(lr: Array, y: int, width: int, taps: Array, phases: Array, to: int) -> None:
    """Fill row `to` of (rows, phases, stride) from the rows around `y` of the padded (rows, stride) `lr`."""
    if len(taps) == 7:  # Passing the side as a constant lets the compiler unroll a row of the filter.
        _filter(lr, y, width, taps, 7, phases, to)
    elif len(taps) == 5:
        _filter(lr, y, width, taps, 5, phases, to)
    else:
        _filter(lr, y, width, taps, 3, phases, to)
