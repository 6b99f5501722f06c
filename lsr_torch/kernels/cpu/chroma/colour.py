"""`imaging.chroma`, each way in one pass.

Besides saving passes, this keeps PyTorch's threads asleep: once woken they spin for milliseconds, on the cores that
the kernels need.
"""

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
from lsr_torch.kernels.cpu.chroma.enlarging import TAPS, bicubic_taps, chroma_at, empty_ring, hold_lines, ring_taps
from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array, every, in_unit, least, most
from lsr_torch.kernels.cpu.jit import inline, kernel
from lsr_torch.kernels.cpu.simd import fma, get, load, put
from lsr_torch.kernels.cpu.threads import for_bands

BAND = 128


@inline
def _finite(value: np.float32) -> np.float32:
    bounded = min(max(value, np.float32(-PIXEL_BOUND)), np.float32(PIXEL_BOUND))
    return bounded if abs(value) < np.float32(np.inf) else np.float32(value > 0)


@inline
def _luma(red: np.float32, green: np.float32, blue: np.float32) -> np.float32:
    grey = red * np.float32(LUMA_WEIGHTS[0]) + green * np.float32(LUMA_WEIGHTS[1])
    return (grey + blue * np.float32(LUMA_WEIGHTS[2])) * np.float32(LUMA_SPAN) + np.float32(LUMA_FLOOR)


@kernel
def _split(images: Array, pixel_range: float, luma: Array, chroma: Array) -> None:
    count, channels, height, width = images.shape
    plane = height * width
    if channels == 1:
        for at in range(count * plane):
            put(luma, at, _finite(get(images, at) / pixel_range))
        return
    for image in range(count):
        for pixel in range(plane):
            at = 3 * image * plane + pixel
            red, green = _finite(get(images, at) / pixel_range), _finite(get(images, at + plane) / pixel_range)
            blue = _finite(get(images, at + 2 * plane) / pixel_range)
            value = _luma(red, green, blue)
            put(luma, image * plane + pixel, value)
            put(chroma, at, red - value / np.float32(LUMA_SPAN))
            put(chroma, at + plane, green - value / np.float32(LUMA_SPAN))
            put(chroma, at + 2 * plane, blue - value / np.float32(LUMA_SPAN))


def split(image: Tensor, pixel_range: float) -> tuple[Tensor, Tensor | None]:
    images = np.ascontiguousarray(image.detach().numpy())
    count, channels, height, width = images.shape
    luma = np.empty((count, 1, height, width), np.float32)
    chroma = np.empty((count, 3 * (channels == 3), height, width), np.float32)
    _split(images, np.float32(pixel_range), luma, chroma)
    return torch.from_numpy(luma), torch.from_numpy(chroma) if channels == 3 else None


@inline
def _limited(value: np.float32, pixel_range: np.float32) -> np.float32:
    return min(max(value, np.float32(0)), np.float32(1)) * pixel_range


@kernel
def _limit_band(top: int, bottom: int, luma: Array, pixel_range: float) -> None:
    for at in range(top * luma.shape[1], bottom * luma.shape[1]):
        put(luma, at, _limited(get(luma, at), pixel_range))


@kernel
def _merge_band(
    top: int, bottom: int, luma: Array, chroma: Array, taps: tuple[Array, ...], pixel_range: float, out: Array
) -> None:
    rows, row_weights, columns, column_weights = taps
    height, width = luma.shape
    # A ring of chroma rows, already enlarged across. An output row's taps are neighbours, so they never collide.
    ring, held = np.empty((TAPS, width), np.float32), np.empty(TAPS, np.int64)
    for channel in range(3):
        held[:] = -1
        for y in range(top, bottom):
            for row in rows[y]:
                if held[row % TAPS] != row:
                    held[row % TAPS] = row
                    start, to = (channel * chroma.shape[1] + row) * chroma.shape[2], row % TAPS * width
                    for x in range(width):
                        total = np.float32(0)
                        for tap in range(x * TAPS, (x + 1) * TAPS):
                            total += get(chroma, start + get(columns, tap)) * get(column_weights, tap)
                        put(ring, to + x, total)
            a, b, c, d = (
                ring[rows[y, 0] % TAPS],
                ring[rows[y, 1] % TAPS],
                ring[rows[y, 2] % TAPS],
                ring[rows[y, 3] % TAPS],
            )
            wa, wb, wc, wd = row_weights[y, 0], row_weights[y, 1], row_weights[y, 2], row_weights[y, 3]
            for x in range(width):
                value = get(a, x) * wa + get(b, x) * wb + get(c, x) * wc + get(d, x) * wd
                value += get(luma, y * width + x) / np.float32(LUMA_SPAN)
                put(out, (channel * height + y) * width + x, _limited(value, pixel_range))


def merge(luma: Tensor, chroma: Tensor | None, scale: int, pixel_range: float) -> Tensor:
    """This may write over `luma`."""
    planes, (count, _, height, width) = luma.detach().contiguous().numpy(), luma.shape
    if chroma is None:
        for_bands(_limit_band, count * height, 4 * BAND, planes.reshape(-1, width), np.float32(pixel_range))
        return torch.from_numpy(planes)
    taps = (*bicubic_taps(height // scale, scale), *bicubic_taps(width // scale, scale))
    results = np.empty((count, 3, height, width), np.float32)
    for plane, colours, result in zip(planes[:, 0], chroma.detach().contiguous().numpy(), results, strict=True):
        for_bands(_merge_band, height, BAND, plane, colours, taps, np.float32(pixel_range), result)
    return torch.from_numpy(results)


@kernel
def _split_planes(image: Array, pixel_range: float, luma: Array, planes: Array) -> None:
    size, one = luma.size, np.float32(1)
    for at in range(size):
        red, green = _finite(get(image, at) / pixel_range), _finite(get(image, at + size) / pixel_range)
        blue = _finite(get(image, at + 2 * size) / pixel_range)
        put(luma, at, _luma(red, green, blue))
        green = _limited(green, one)
        red, blue = _limited(red, one) - green, _limited(blue, one) - green
        above_green = red * np.float32(LUMA_WEIGHTS[0]) + blue * np.float32(LUMA_WEIGHTS[2])
        put(planes, at, green + above_green)
        put(planes, at + size, (blue - above_green) * np.float32(1 / CB_TO_BLUE))
        put(planes, at + 2 * size, (red - above_green) * np.float32(1 / CR_TO_RED))


def split_planes(image: Tensor, pixel_range: float) -> tuple[Tensor, Tensor]:
    images = np.ascontiguousarray(image.detach().numpy())
    luma, planes = np.empty_like(images[:, :1], order="C"), np.empty_like(images)
    for index in range(len(images)):
        _split_planes(images[index], np.float32(pixel_range), luma[index], planes[index])
    return torch.from_numpy(luma), torch.from_numpy(planes)


@inline
def tint_of(cb: Any, cr: Any) -> Any:
    """What chroma adds to red, green and blue."""
    return cr * every(CR_TO_RED), cb * every(-CB_FROM_GREEN) - cr * every(CR_FROM_GREEN), cb * every(CB_TO_BLUE)


@kernel
def _merge_lines_band(
    top: int, bottom: int, luma: Array, lines: Array, taps: tuple[Array, ...], pixel_range: float, out: Array
) -> None:
    rows, row_weights, columns, column_weights = taps
    height, width = luma.shape
    ring, held = empty_ring(width)
    stride = ring.shape[2]
    row = np.zeros(3 * stride, np.float32)  # Padded, so that the last pixels are computed as the others are.
    zero, one, tiny, white = every(0), every(1), every(TINY), every(pixel_range)
    for y in range(top, bottom):
        hold_lines(lines, rows[y], columns, column_weights, ring, held)
        down = ring_taps(ring, rows[y], row_weights[y])
        for x in range(width):
            put(row, x, get(luma, y * width + x))
        for x in range(0, width, LANES):
            level = in_unit((load(row, x, LANES) - every(LUMA_FLOOR)) * every(1 / LUMA_SPAN))
            cb, cr = chroma_at(ring, down, x, level)
            red, green, blue = tint_of(cb, cr)
            room_above = (one - level) / most(most(red, green), most(blue, tiny))
            room_below = level / most(zero - least(least(red, green), blue), tiny)
            share = least(least(room_above, room_below), one)
            put(row, x, in_unit(fma(red, share, level)) * white)
            put(row, x + stride, in_unit(fma(green, share, level)) * white)
            put(row, x + 2 * stride, in_unit(fma(blue, share, level)) * white)
        for channel in range(3):
            for x in range(width):
                put(out, (channel * height + y) * width + x, get(row, channel * stride + x))


def merge_lines(luma: Tensor, lines: Tensor, scale: int, pixel_range: float) -> Tensor:
    planes, (count, _, height, width) = luma.detach().contiguous().numpy(), luma.shape
    taps = (*bicubic_taps(height // scale, scale), *bicubic_taps(width // scale, scale))
    results = np.empty((count, 3, height, width), np.float32)
    for plane, line, result in zip(
        planes[:, 0], lines.detach().movedim(1, -1).contiguous().numpy(), results, strict=True
    ):
        for_bands(_merge_lines_band, height, BAND, plane, line, taps, np.float32(pixel_range), result)
    return torch.from_numpy(results)
