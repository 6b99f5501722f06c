"""Work on whole planes: mirroring their margins, moving them between layouts, and the start filter."""

import numpy as np

from lsr_torch.kernels.cpu.cascade.floats.grid import (
    CELLS_FROM,
    CELLS_TO,
    PIXELS_FROM,
    PIXELS_TO,
    PLACES_FROM,
    PLACES_TO,
    Pixels,
)
from lsr_torch.kernels.cpu.cascade.start_filter import LANES, PHASES_AT_ONCE, filter_row
from lsr_torch.kernels.cpu.jit import kernel
from lsr_torch.kernels.cpu.simd import fma, get, load, put, splat
from lsr_torch.stages.spec import PADDING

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
def copy_estimate(
    first: int, last: int, bands: Array, width: int, source: Array, at: Pixels, target: Array, to: Pixels
) -> None:
    scale = len(at.columns)
    for y in range(bands[first, PIXELS_FROM] * scale, bands[last - 1, PIXELS_TO] * scale):
        for phase in range(scale):
            read, written = at.rows[y] + at.columns[phase], to.rows[y] + to.columns[phase]
            for x in range(width):
                put(target, written + x * to.step, get(source, read + x * at.step))


@kernel
def clear(first: int, last: int, bands: Array, array: Array) -> None:
    line = array.size // len(array)
    for at in range(bands[first, PLACES_FROM] * line, bands[last - 1, PLACES_TO] * line):
        put(array, at, 0)


@kernel
def filter_bands(first: int, last: int, bands: Array, lr: Array, width: int, taps: Array, phases: Array) -> None:
    for band in range(first, last):
        # Skip the rows of the ring around the image, which are filled by mirroring.
        top = bands[band, CELLS_FROM] + (bands[band, PLACES_FROM] < bands[band, CELLS_FROM])
        for y in range(top, bands[band, CELLS_TO] - (bands[band, PLACES_TO] > bands[band, CELLS_TO])):
            filter_row(lr, y, width, taps, phases, y)


@kernel
def start_filter_backward(first: int, last: int, bands: Array, phases: Array, filters: Array, lr: Array) -> None:
    """Add the transpose of `filter_bands` to `lr`. Outside the images, `phases` must be zero."""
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
