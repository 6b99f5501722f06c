"""The gradients of `colour`, for RGB."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from lsr_torch.imaging.chroma import PIXEL_BOUND, TINY
from lsr_torch.imaging.colour import (
    CB_FROM_GREEN,
    CB_TO_BLUE,
    CR_FROM_GREEN,
    CR_TO_RED,
    LUMA_SPAN,
    LUMA_WEIGHTS,
)
from lsr_torch.kernels.cpu.chroma.enlarging import (
    LINE,
    TAPS,
    Down,
    Resampling,
    Taps,
    bicubic,
    bicubic_taps,
    chroma_at,
    enlarged,
    hold_lines,
    ring_shape,
    taps_down,
)
from lsr_torch.kernels.cpu.chroma.pixels import Colour, load_three, stretched, tint_of
from lsr_torch.kernels.cpu.chroma.sharing import in_strips
from lsr_torch.kernels.cpu.chroma.vectors import (
    LANES,
    Array,
    Vector,
    as_array,
    every,
    in_unit,
    least,
    load_up_to,
    most,
    put_up_to,
)
from lsr_torch.kernels.cpu.jit import inline, kernel
from lsr_torch.kernels.cpu.simd import fma, get, load, put, splat, where_less
from lsr_torch.kernels.cpu.threads import for_bands


def _linear_part(follows: bool) -> Array:
    """Return the matrix from RGB to the planes of `split_planes` if `follows`, or else to the remainder of `split`."""
    grey, (red, _, blue) = np.array(LUMA_WEIGHTS), np.eye(3)
    rows = [grey, (blue - grey) / CB_TO_BLUE, (red - grey) / CR_TO_RED] if follows else np.eye(3) - grey
    return np.array(rows, np.float32)


@kernel
def _split_backward(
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


def split_backward(gradients: tuple[Tensor, ...], image: Tensor, pixel_range: float, follows: bool) -> tuple[Tensor]:
    """Return the gradient of `image`, from those of the outputs of `split_planes` if `follows`, or else of `split`."""
    images, luma, planes = (as_array(tensor) for tensor in (image, *gradients))
    results, matrix = np.empty_like(images), _linear_part(follows)
    for index, result in enumerate(results):
        _split_backward((luma[index], planes[index]), images[index], np.float32(pixel_range), matrix, follows, result)
    return (torch.from_numpy(results),)


@inline
def _if_in_unit(value: Vector, gradient: Vector) -> Vector:
    return where_less(value, every(0), every(0), where_less(every(1), value, every(0), gradient))


@inline
def _interpolated_backward(
    ring: Array, down: Down, x: int, luma: Vector, given: Colour
) -> tuple[Vector, tuple[Vector, ...]]:
    """Return the gradient of the luma, and of the enlarged planes, given that of RGB."""
    level = luma / every(LUMA_SPAN)
    red = _if_in_unit(enlarged(ring, down, 0, x) + level, given.red)
    green = _if_in_unit(enlarged(ring, down, 1, x) + level, given.green)
    blue = _if_in_unit(enlarged(ring, down, 2, x) + level, given.blue)
    return (red + green + blue) * every(1 / LUMA_SPAN), (red, green, blue, every(0))


@inline
def _clipped_backward(
    ring: Array, down: Down, x: int, luma: Vector, given: Colour
) -> tuple[Vector, tuple[Vector, ...]]:
    level = in_unit(stretched(luma))
    cb, cr = chroma_at(ring, down, x, level)
    tint = tint_of(cb, cr)
    red, green = _if_in_unit(level + tint.red, given.red), _if_in_unit(level + tint.green, given.green)
    blue = _if_in_unit(level + tint.blue, given.blue)
    return _line_backward(ring, down, x, luma, Colour(red, green, blue), red + green + blue)


@inline
def _faded_backward(ring: Array, down: Down, x: int, luma: Vector, given: Colour) -> tuple[Vector, tuple[Vector, ...]]:
    zero, one, level = every(0), every(1), in_unit(stretched(luma))
    cb, cr = chroma_at(ring, down, x, level)
    red, green, blue = tint_of(cb, cr)
    highest, lowest = (
        most(most(red, green), most(blue, every(TINY))),
        least(least(red, green), least(blue, every(-TINY))),
    )
    room_above, room_below = (one - level) / highest, (zero - level) / lowest
    share = least(least(room_above, room_below), one)
    # A faded colour's tint is scaled by (bound - level) / tint, taken for the channel that reaches its bound.
    pinned = where_less(room_above, room_below, highest, lowest)
    through_share = where_less(share, one, (given.red * red + given.green * green + given.blue * blue) / pinned, zero)
    to_red = share * (given.red - _if_equal(red, pinned, through_share))
    to_green = share * (given.green - _if_equal(green, pinned, through_share))
    to_blue = share * (given.blue - _if_equal(blue, pinned, through_share))
    to_level = given.red + given.green + given.blue - through_share
    return _line_backward(ring, down, x, luma, Colour(to_red, to_green, to_blue), to_level)


@inline
def _line_backward(
    ring: Array, down: Down, x: int, luma: Vector, to_tint: Colour, to_level: Vector
) -> tuple[Vector, tuple[Vector, ...]]:
    """Return the gradient of the luma, and of the enlarged lines, given those of the tint and the level under it."""
    level = in_unit(stretched(luma))
    to_cb = to_tint.blue * every(CB_TO_BLUE) - to_tint.green * every(CB_FROM_GREEN)
    to_cr = to_tint.red * every(CR_TO_RED) - to_tint.green * every(CR_FROM_GREEN)
    to_level = to_level + to_cb * enlarged(ring, down, 2, x) + to_cr * enlarged(ring, down, 3, x)
    return _if_in_unit(stretched(luma), to_level * every(1 / LUMA_SPAN)), (to_cb, to_cr, to_cb * level, to_cr * level)


@inline
def _if_equal(a: Vector, b: Vector, value: Vector) -> Vector:
    return where_less(a, b, every(0), where_less(b, a, every(0), value))


@kernel
def _image_backward(
    gradient: Array,
    luma: Array,
    colour: Array,
    resampling: Resampling,
    columns: Taps,
    pixel_range: np.float32,
    clips: bool,
    to_luma: Array,
    to_colour: Array,
) -> None:
    """Fill `to_luma`, which is shaped like `luma`, and add to `to_colour`, which is (H, W, LINE) and starts at zero."""
    (height, width), (_, old_height, old_width), white = luma.shape, colour.shape, every(pixel_range)
    ring, held = np.zeros(ring_shape(width), np.float32), np.full(TAPS, -1)
    # `wide` is the gradient of each input row after its horizontal enlargement, laid out as in the ring.
    wide, row = np.zeros((old_height, ring.shape[1]), np.float32), np.zeros(ring.shape[1], np.float32)
    for y in range(height):
        hold_lines(colour, resampling, y, ring, held)
        down = taps_down(ring, resampling.down, y)
        for x in range(0, width, LANES):
            red, green, blue = load_three(gradient, y * width + x, width - x)
            given, value = Colour(red * white, green * white, blue * white), load_up_to(luma, y * width + x, width - x)
            if len(colour) != LINE:
                to_value, parts = _interpolated_backward(ring, down, x, value, given)
            elif clips:
                to_value, parts = _clipped_backward(ring, down, x, value, given)
            else:
                to_value, parts = _faded_backward(ring, down, x, value, given)
            put_up_to(to_luma, y * width + x, width - x, to_value)
            for tap in range(TAPS):
                for part in range(LINE):
                    at = get(resampling.down.indices, y * TAPS + tap) * wide.shape[1] + x * LINE + part * LANES
                    put(wide, at, fma(parts[part], down.weights[tap], load(wide, at, LANES)))
    for y in range(old_height):
        for x in range(0, width, LANES):
            for lane in range(LANES):
                for part in range(LINE):
                    put(row, (x + lane) * LINE + part, get(wide, y * wide.shape[1] + x * LINE + part * LANES + lane))
        for tap in range(TAPS):
            for x in range(width):
                at = (y * old_width + get(columns.indices, x * TAPS + tap)) * LINE
                weight = splat(get(columns.weights, x * TAPS + tap), LINE)
                put(to_colour, at, fma(load(row, x * LINE, LINE), weight, load(to_colour, at, LINE)))


def _merge_backward(
    gradient: Tensor, luma: Tensor, colour: Tensor, scale: int, pixel_range: float, clips: bool
) -> tuple[Tensor, ...]:
    count, planes, height, width = colour.shape
    gradients, lumas, colours = as_array(gradient), as_array(luma), as_array(colour)
    shared = bicubic(height, width, scale), bicubic_taps(width, scale), np.float32(pixel_range), clips
    to_luma, to_colour = np.empty_like(lumas), np.zeros((count, height, width, LINE), np.float32)

    def backward(at: int, _: int) -> None:
        _image_backward(gradients[at], lumas[at, 0], colours[at], *shared, to_luma[at, 0], to_colour[at])

    for_bands(backward, count, 1)
    return torch.from_numpy(to_luma), torch.from_numpy(to_colour[..., :planes]).movedim(-1, 1)


def merge_backward(
    gradient: Tensor, luma: Tensor, colour: Tensor, scale: int, pixel_range: float, clips: bool = False
) -> tuple[Tensor, ...]:
    """Return the gradients of `luma` and `colour`, which is the 3 planes of `split` or the LINE planes of lines."""
    backward = partial(_merge_backward, scale=scale, pixel_range=pixel_range, clips=clips)
    return in_strips(backward, TAPS // 2, gradient, luma, colour)
