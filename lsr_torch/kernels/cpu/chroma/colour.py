"""The CPU kernels for `imaging.chroma`, which split or merge an image in one pass.

Besides saving passes, this keeps PyTorch's threads asleep: once woken they spin for milliseconds, on the cores that
the kernels need.
"""

import numpy as np
import torch
from torch import Tensor

from lsr_torch.imaging.colour import LUMA_SPAN
from lsr_torch.kernels.cpu.chroma.enlarging import LINE, TAPS, Resampling, bicubic, hold_lines, ring_shape, taps_down
from lsr_torch.kernels.cpu.chroma.pixels import (
    RgbOutput,
    add_row,
    finite,
    follow_row,
    load_three,
    luma_of,
    planes_of,
    put_three,
)
from lsr_torch.kernels.cpu.chroma.sharing import for_runs
from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array, aligned_empty, as_array, every, load_up_to, put_up_to
from lsr_torch.kernels.cpu.jit import kernel
from lsr_torch.kernels.cpu.simd import get, put
from lsr_torch.kernels.cpu.threads import for_bands

BAND = 128
# Which planes a split returns besides luma.
_NOTHING, _REST, _PLANES = range(3)


@kernel
def _split_run(
    first: int, end: int, image: Array, pixel_range: np.float32, wanted: int, luma: Array, out: Array
) -> None:
    white = every(pixel_range)
    for at in range(first, end, LANES):
        if len(image) == 1:
            put_up_to(luma, at, end - at, finite(load_up_to(image, at, end - at), white))
            continue
        colour = load_three(image, at, end - at)
        red, green, blue = finite(colour.red, white), finite(colour.green, white), finite(colour.blue, white)
        value = luma_of(red, green, blue)
        put_up_to(luma, at, end - at, value)
        if wanted == _REST:
            level = value / every(LUMA_SPAN)
            put_three(out, at, end - at, red - level, green - level, blue - level)
        elif wanted == _PLANES:
            level, cb, cr = planes_of(colour, white)
            put_three(out, at, end - at, level, cb, cr)


def _split(image: Tensor, pixel_range: float, wanted: int) -> tuple[Tensor, Tensor]:
    images, (count, _, height, width) = as_array(image), image.shape
    luma = np.empty((count, 1, height, width), np.float32)
    others = np.empty((count, 0 if wanted == _NOTHING else 3, height, width), np.float32)
    for one, its_luma, other in zip(images, luma, others, strict=True):
        for_runs(_split_run, height * width, one, np.float32(pixel_range), wanted, its_luma, other)
    return torch.from_numpy(luma), torch.from_numpy(others)


def split_luma(image: Tensor, pixel_range: float) -> Tensor:
    """The luma that `split` gives."""
    return _split(image, pixel_range, _NOTHING)[0]


def split(image: Tensor, pixel_range: float) -> tuple[Tensor, Tensor | None]:
    return (split_luma(image, pixel_range), None) if image.shape[1] == 1 else _split(image, pixel_range, _REST)


def split_planes(image: Tensor, pixel_range: float) -> tuple[Tensor, Tensor]:
    return _split(image, pixel_range, _PLANES)


@kernel
def _limit_run(first: int, end: int, luma: Array, pixel_range: np.float32) -> None:
    for at in range(first, end):
        put(luma, at, min(max(get(luma, at), np.float32(0)), np.float32(1)) * pixel_range)


@kernel
def _merge_band(top: int, bottom: int, colour: Array, resampling: Resampling, output: RgbOutput) -> None:
    width = output.luma.shape[1]
    ring, held = np.zeros(ring_shape(width), np.float32), np.full(TAPS, -1)
    for y in range(top, bottom):
        hold_lines(colour, resampling, y, ring, held)
        if len(colour) == LINE:
            follow_row(ring, taps_down(ring, resampling.down, y), output, y * width, width)
        else:
            add_row(ring, taps_down(ring, resampling.down, y), output, y * width, width)


def _merge(luma: Tensor, colour: Tensor, scale: int, pixel_range: float, clips: bool) -> Tensor:
    """Merge luma with `colour`, which is either the 3 planes of `split` or the LINE planes of the chroma model."""
    count, _, height, width = luma.shape
    results, resampling = aligned_empty(count, 3, height, width), bicubic(*colour.shape[2:], scale)
    for plane, planes, result in zip(as_array(luma)[:, 0], as_array(colour), results, strict=True):
        for_bands(
            _merge_band, height, BAND, planes, resampling, RgbOutput(plane, result, np.float32(pixel_range), clips)
        )
    return torch.from_numpy(results)


def merge(luma: Tensor, chroma: Tensor | None, scale: int, pixel_range: float) -> Tensor:
    """Compute `imaging.chroma.merge`. This may overwrite `luma`."""
    if chroma is not None:
        return _merge(luma, chroma, scale, pixel_range, clips=True)
    planes = as_array(luma)
    for_runs(_limit_run, planes.size, planes, np.float32(pixel_range))
    return torch.from_numpy(planes)


def merge_lines(luma: Tensor, lines: Tensor, scale: int, pixel_range: float, clips: bool = False) -> Tensor:
    return _merge(luma, lines, scale, pixel_range, clips)
