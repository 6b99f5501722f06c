"""The gradients of `chroma.merge` and `chroma.merge_lines`, for RGB. Each image is on one thread."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsr_torch.imaging.chroma import TINY
from lsr_torch.imaging.colour import CB_FROM_GREEN, CB_TO_BLUE, CR_FROM_GREEN, CR_TO_RED, LUMA_FLOOR, LUMA_SPAN
from lsr_torch.kernels.cpu.chroma import (
    LANES,
    LINE,
    TAPS,
    Array,
    bicubic_taps,
    chroma_at,
    empty_ring,
    enlarged_down,
    every,
    hold_lines,
    in_unit,
    least,
    most,
    ring_taps,
    tint_of,
)
from lsr_torch.kernels.cpu.jit import inline, kernel
from lsr_torch.kernels.cpu.simd import fma, get, load, put, splat, where_less
from lsr_torch.kernels.cpu.threads import for_bands


@inline
def _if_in_unit(value: Any, gradient: Any) -> Any:
    return where_less(value, every(0), every(0), where_less(every(1), value, every(0), gradient))


@inline
def _pull_interpolated(ring: Array, down: Any, x: int, luma: Any, given: Any) -> Any:
    """Return the gradient of the luma, and of the enlarged planes, given that of RGB."""
    level, stride = luma / every(LUMA_SPAN), ring.shape[2]
    red = _if_in_unit(enlarged_down(ring, down, x) + level, given[0])
    green = _if_in_unit(enlarged_down(ring, down, x + stride) + level, given[1])
    blue = _if_in_unit(enlarged_down(ring, down, x + 2 * stride) + level, given[2])
    return (red + green + blue) * every(1 / LUMA_SPAN), (red, green, blue, every(0))


@inline
def _pull_followed(ring: Array, down: Any, x: int, luma: Any, given: Any) -> Any:
    zero, one, stride = every(0), every(1), ring.shape[2]
    stretched = (luma - every(LUMA_FLOOR)) * every(1 / LUMA_SPAN)
    level = in_unit(stretched)
    cb, cr = chroma_at(ring, down, x, level)
    red, green, blue = tint_of(cb, cr)
    highest, lowest = (
        most(most(red, green), most(blue, every(TINY))),
        least(least(red, green), least(blue, every(-TINY))),
    )
    room_above, room_below = (one - level) / highest, (zero - level) / lowest
    share = least(least(room_above, room_below), one)
    # A faded colour's share is (bound - level) / tint, for the channel that meets its bound.
    pinned = where_less(room_above, room_below, highest, lowest)
    through_share = where_less(share, one, (given[0] * red + given[1] * green + given[2] * blue) / pinned, zero)
    to_red = share * (given[0] - _if_equal(red, pinned, through_share))
    to_green = share * (given[1] - _if_equal(green, pinned, through_share))
    to_blue = share * (given[2] - _if_equal(blue, pinned, through_share))
    to_cb = to_blue * every(CB_TO_BLUE) - to_green * every(CB_FROM_GREEN)
    to_cr = to_red * every(CR_TO_RED) - to_green * every(CR_FROM_GREEN)
    to_level = given[0] + given[1] + given[2] - through_share
    to_level = (
        to_level + to_cb * enlarged_down(ring, down, x + 2 * stride) + to_cr * enlarged_down(ring, down, x + 3 * stride)
    )
    return _if_in_unit(stretched, to_level * every(1 / LUMA_SPAN)), (to_cb, to_cr, to_cb * level, to_cr * level)


@inline
def _if_equal(a: Any, b: Any, value: Any) -> Any:
    return where_less(a, b, every(0), where_less(b, a, every(0), value))


@kernel
def _pull_images(
    first: int, last: int, inputs: tuple[Array, ...], taps: Any, pixel_range: float, follows: bool, results: Any
) -> None:
    rows, row_weights, columns, column_weights = taps
    height, width = len(rows), len(columns)
    for image in range(first, last):
        gradient, luma, lines = inputs[0][image], inputs[1][image], inputs[2][image]
        to_luma, to_lines = results[0][image], results[1][image]
        ring, held = empty_ring(width)
        stride, white = ring.shape[2], every(pixel_range)
        row, wide = np.zeros(4 * stride, np.float32), np.zeros((len(lines), LINE, stride), np.float32)
        for y in range(height):
            hold_lines(lines, rows[y], columns, column_weights, ring, held)
            down = ring_taps(ring, rows[y], row_weights[y])
            for x in range(width):
                put(row, 3 * stride + x, get(luma, y * width + x))
            for channel in range(3):
                for x in range(width):
                    put(row, channel * stride + x, get(gradient, (channel * height + y) * width + x))
            for x in range(0, width, LANES):
                red, green, blue = load(row, x, LANES), load(row, x + stride, LANES), load(row, x + 2 * stride, LANES)
                given, value = (red * white, green * white, blue * white), load(row, 3 * stride + x, LANES)
                if follows:
                    to_value, parts = _pull_followed(ring, down, x, value, given)
                else:
                    to_value, parts = _pull_interpolated(ring, down, x, value, given)
                put(row, 3 * stride + x, to_value)
                for tap in range(TAPS):
                    for part in range(LINE):
                        at = (get(rows, y * TAPS + tap) * LINE + part) * stride + x
                        put(wide, at, fma(parts[part], down[1][tap], load(wide, at, LANES)))
            for x in range(width):
                put(to_luma, y * width + x, get(row, 3 * stride + x))
        for y in range(len(lines)):
            for x in range(width):
                for part in range(LINE):
                    put(row, x * LINE + part, get(wide, (y * LINE + part) * stride + x))
            for tap in range(TAPS):
                for x in range(width):
                    at = (y * lines.shape[1] + get(columns, x * TAPS + tap)) * LINE
                    weight = splat(get(column_weights, x * TAPS + tap), LINE)
                    put(to_lines, at, fma(load(row, x * LINE, LINE), weight, load(to_lines, at, LINE)))


def pull_merge(gradient: Tensor, luma: Tensor, colour: Tensor, scale: int, pixel_range: float) -> tuple[Tensor, Tensor]:
    """Return the gradients of `luma` and `colour`, which is the 3 planes of `split` or the LINE planes of lines."""
    count, planes, height, width = colour.shape
    lines = np.zeros((count, height, width, LINE), np.float32)
    lines[..., :planes] = colour.detach().movedim(1, -1).numpy()
    inputs = (gradient.contiguous().numpy(), luma.detach().contiguous().numpy(), lines)
    taps = (*bicubic_taps(height, scale), *bicubic_taps(width, scale))
    results = np.empty_like(inputs[1]), np.zeros_like(lines)
    for_bands(_pull_images, count, 1, inputs, taps, np.float32(pixel_range), planes == LINE, results)
    return torch.from_numpy(results[0]), torch.from_numpy(results[1][..., :planes]).movedim(-1, 1)
