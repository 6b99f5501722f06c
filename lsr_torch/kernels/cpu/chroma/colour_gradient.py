"""The gradients of `colour`, for RGB."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsr_torch.imaging.chroma import PIXEL_BOUND, TINY
from lsr_torch.imaging.colour import (
    CB_FROM_GREEN,
    CB_TO_BLUE,
    CR_FROM_GREEN,
    CR_TO_RED,
    LUMA_FLOOR,
    LUMA_SPAN,
    LUMA_WEIGHTS,
)
from lsr_torch.kernels.cpu.chroma.colour import tint_of
from lsr_torch.kernels.cpu.chroma.enlarging import (
    LINE,
    TAPS,
    bicubic_taps,
    chroma_at,
    empty_ring,
    enlarged_down,
    hold_lines,
    ring_taps,
)
from lsr_torch.kernels.cpu.chroma.sharing import in_strips
from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array, every, in_unit, least, most
from lsr_torch.kernels.cpu.jit import inline, kernel
from lsr_torch.kernels.cpu.simd import fma, get, load, put, splat, where_less
from lsr_torch.kernels.cpu.threads import for_bands


def _linear_part(follows: bool) -> Array:
    """What red, green and blue add to each plane of `split_planes`, or to the rest that `split` gives."""
    grey, (red, _, blue) = np.array(LUMA_WEIGHTS), np.eye(3)
    rows = [grey, (blue - grey) / CB_TO_BLUE, (red - grey) / CR_TO_RED] if follows else np.eye(3) - grey
    return np.array(rows, np.float32)


@kernel
def _pull_split(
    given: tuple[Array, ...], image: Array, pixel_range: float, matrix: Array, clamped: bool, out: Array
) -> None:
    (luma, planes), size, zero = given, image.size // 3, np.float32(0)
    for channel in range(3):
        a, b, c = matrix[0, channel], matrix[1, channel], matrix[2, channel]
        weight = np.float32(LUMA_WEIGHTS[channel] * LUMA_SPAN)
        for at in range(size):
            value = get(image, channel * size + at) / pixel_range
            mixed = a * get(planes, at) + b * get(planes, at + size) + c * get(planes, at + 2 * size)
            total = weight * get(luma, at) + (zero if clamped & ((value < 0) | (value > 1)) else mixed)
            put(out, channel * size + at, total / pixel_range if abs(value) <= PIXEL_BOUND else zero)


def pull_split(gradients: tuple[Tensor, ...], image: Tensor, pixel_range: float, follows: bool) -> tuple[Tensor]:
    """Return the gradient of `image`, given those of what `split_planes` made of it if `follows`, or else `split`."""
    images, luma, planes = (tensor.detach().contiguous().numpy() for tensor in (image, *gradients))
    results, matrix = np.empty_like(images), _linear_part(follows)
    for index, result in enumerate(results):
        _pull_split((luma[index], planes[index]), images[index], np.float32(pixel_range), matrix, follows, result)
    return (torch.from_numpy(results),)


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


def _pull_merge(gradient: Tensor, luma: Tensor, colour: Tensor, scale: int, pixel_range: float) -> tuple[Tensor, ...]:
    count, planes, height, width = colour.shape
    lines = np.zeros((count, height, width, LINE), np.float32)
    lines[..., :planes] = colour.detach().movedim(1, -1).numpy()
    inputs = (np.ascontiguousarray(gradient.detach().numpy()), np.ascontiguousarray(luma.detach().numpy()), lines)
    taps = (*bicubic_taps(height, scale), *bicubic_taps(width, scale))
    results = np.empty_like(inputs[1]), np.zeros_like(lines)
    for_bands(_pull_images, count, 1, inputs, taps, np.float32(pixel_range), planes == LINE, results)
    return torch.from_numpy(results[0]), torch.from_numpy(results[1][..., :planes]).movedim(-1, 1)


def pull_merge(gradient: Tensor, luma: Tensor, colour: Tensor, scale: int, pixel_range: float) -> tuple[Tensor, ...]:
    """Return the gradients of `luma` and `colour`, which is the 3 planes of `split` or the LINE planes of lines."""
    return in_strips(partial(_pull_merge, scale=scale, pixel_range=pixel_range), TAPS // 2, gradient, luma, colour)
