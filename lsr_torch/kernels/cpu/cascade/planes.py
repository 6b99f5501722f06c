"""Whole planes: mirroring their margins, moving them between layouts, and the start filter."""

from typing import Any

import numpy as np

from lsr_torch.features.cells import PADDING
from lsr_torch.kernels.cpu.cascade.grid import (
    CELLS_FROM,
    CELLS_TO,
    PHASES_AT_ONCE,
    PIXELS_FROM,
    PIXELS_TO,
    PLACES_FROM,
    PLACES_TO,
)
from lsr_torch.kernels.cpu.jit import kernel
from lsr_torch.kernels.cpu.simd import fma, get, load, put, splat

LANES = 16
Array = np.ndarray


@kernel
def mirror_margin(array: Array, images: int, margin: Array) -> None:
    for origin in range(0, array.size, array.size // images):
        for at in range(0, margin.size, 2):
            put(array, origin + get(margin, at), get(array, origin + get(margin, at + 1)))


@kernel
def fold_margin(gradient: Array, images: int, margin: Array) -> None:
    """The transpose of `mirror_margin`."""
    for origin in range(0, gradient.size, gradient.size // images):
        for at in range(0, margin.size, 2):
            outer, inner = origin + get(margin, at), origin + get(margin, at + 1)
            put(gradient, inner, get(gradient, inner) + get(gradient, outer))
            put(gradient, outer, 0)


@kernel
def copy_estimate(first: int, last: int, bands: Array, width: int, source: Any, target: Any) -> None:
    """Copy these bands' pixels. Either end is a flat array, followed by one of the grid's `in_` tables."""
    source_array, source_rows, source_columns, source_step = source
    target_array, target_rows, target_columns, target_step = target
    scale = len(source_columns)
    for y in range(bands[first, PIXELS_FROM] * scale, bands[last - 1, PIXELS_TO] * scale):
        for phase in range(scale):
            at, to = source_rows[y] + source_columns[phase], target_rows[y] + target_columns[phase]
            for x in range(width):
                put(target_array, to + x * target_step, get(source_array, at + x * source_step))


@kernel
def clear(first: int, last: int, bands: Array, array: Array) -> None:
    line = array.size // len(array)
    for at in range(bands[first, PLACES_FROM] * line, bands[last - 1, PLACES_TO] * line):
        put(array, at, 0)


@kernel
def start_filter(first: int, last: int, bands: Array, lr: Array, width: int, filters: Array, phases: Array) -> None:
    """Fill (rows, phases, stride) from (side, side, phases) filters."""
    side, _, count = filters.shape
    stride = lr.shape[1]
    for band in range(first, last):
        # The ring's rows are left to the margin.
        top = bands[band, CELLS_FROM] + (bands[band, PLACES_FROM] < bands[band, CELLS_FROM])
        for y in range(top, bands[band, CELLS_TO] - (bands[band, PLACES_TO] > bands[band, CELLS_TO])):
            for x in range(PADDING, PADDING + width, LANES):
                for phase in range(0, count, PHASES_AT_ONCE):
                    a = b = c = d = splat(np.float32(0), LANES)
                    for row in range(side):
                        at = (y + row - side // 2) * stride + x - side // 2
                        for column in range(side):
                            pixels, tap = load(lr, at + column, LANES), (row * side + column) * count + phase
                            a = fma(pixels, splat(get(filters, tap), LANES), a)
                            b = fma(pixels, splat(get(filters, tap + 1), LANES), b)
                            c = fma(pixels, splat(get(filters, tap + 2), LANES), c)
                            d = fma(pixels, splat(get(filters, tap + 3), LANES), d)
                    for index, total in enumerate((a, b, c, d)):
                        put(phases, (y * count + phase + index) * stride + x, total)


@kernel
def pull_start_filter(first: int, last: int, bands: Array, phases: Array, filters: Array, lr: Array) -> None:
    """Add the transpose of `start_filter` to `lr`. Outside the images, `phases` must be zero."""
    side, _, count = filters.shape
    stride, reach = lr.shape[1], side // 2
    for y in range(bands[first, PLACES_FROM], bands[last - 1, PLACES_TO]):
        for x in range(0, stride - LANES + 1, LANES):
            a, b = load(lr, y * stride + x, LANES), splat(np.float32(0), LANES)
            c = d = b
            for source in range(max(y - reach, PADDING), min(y + reach + 1, len(lr) - PADDING)):
                for column in range(side):
                    for phase in range(0, count, PHASES_AT_ONCE):
                        at = (source * count + phase) * stride + x + reach - column
                        tap = ((y - source + reach) * side + column) * count + phase
                        a = fma(load(phases, at, LANES), splat(get(filters, tap), LANES), a)
                        b = fma(load(phases, at + stride, LANES), splat(get(filters, tap + 1), LANES), b)
                        c = fma(load(phases, at + 2 * stride, LANES), splat(get(filters, tap + 2), LANES), c)
                        d = fma(load(phases, at + 3 * stride, LANES), splat(get(filters, tap + 3), LANES), d)
            put(lr, y * stride + x, (a + b) + (c + d))
