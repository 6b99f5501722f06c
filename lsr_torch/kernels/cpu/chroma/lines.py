"""The CPU kernel for `models.chroma`, a row at a time.

Each pass writes to a ring buffer, so the data stays in the cache. A region is computed together with the columns around
it that it depends on, so the result has the same bits however the image is cut up.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsr_torch.imaging.activity import ACTIVITIES, ACTIVITY_REACH, RADIUS
from lsr_torch.imaging.chroma import GATES
from lsr_torch.kernels.cpu.chroma.enlarging import LINE, Resampling, bicubic, ring_shape, taps_down, widen
from lsr_torch.kernels.cpu.chroma.gates import HISTORY, POOLING_DELAY, blur, gate, measure_and_pool_down, pool_across
from lsr_torch.kernels.cpu.chroma.pixels import RgbOutput, follow_row, load_three, planes_of
from lsr_torch.kernels.cpu.chroma.repair import Step, lines_row, repair_row
from lsr_torch.kernels.cpu.chroma.rings import CB, MARGIN, SOURCE_PLANES, Size, fill_margins, row_start, stride_for
from lsr_torch.kernels.cpu.chroma.sharing import Region, for_regions
from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array, aligned_empty, as_array, every
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import get, put
from lsr_torch.kernels.tables import ChromaTables


class Model(NamedTuple):
    """`ChromaTables` as arrays, with the spacing of every step."""

    spacings: Array
    numerators: Array
    denominators: Array
    squares: Array
    weights: Array  # Each is repeated in LANES lanes, so that the instruction that multiplies by it also loads it.


class Input(NamedTuple):
    planes: Array  # (3, H, W)
    is_rgb: bool = False  # If false, the planes are YCbCr.
    pixel_range: np.float32 = np.float32(1)  # The value of white, if the planes are RGB.


class Rings(NamedTuple):
    """The ring buffers of all the passes."""

    source: Array
    history: Array  # The earlier rows that vertical pooling needs.
    sums: Array  # One row of vertical sums.
    activities: Array  # One row.
    gates: Array
    # A ring for each step but the last. A step uses only as many rows of its ring as the next step reads.
    repaired: Array
    lines: Array  # One row.


class Stream(NamedTuple):
    """The state of computing a region's lines from the top down."""

    rings: Rings
    size: Size  # The width is that of the columns that are read.
    left: int  # The first column that is read.
    top: int
    lead: int  # How many rows the source runs ahead of the lines.


def model_of(spacings: Sequence[int], tables: ChromaTables) -> Model:
    """`spacings` includes the last step's."""
    numerators, denominators, squares, weights = (np.array(table.numpy(force=True), order="C") for table in tables)
    repeated = aligned_empty(*weights.shape, LANES)
    repeated[:] = weights[..., None]
    return Model(np.array(spacings, np.int64), numerators, denominators, squares, repeated)


@inline
def step_of(model: Model, index: int, source: Array, gates: Array, before: Array) -> Step:
    """`before` is the ring that the step before wrote, which the first step ignores.

    Only inner functions may call this. It takes no references to the arrays in its result, so a kernel would release
    them once too often.
    """
    spacing, is_last = get(model.spacings, index), index == len(model.spacings) - 1
    chroma, cb_plane = before if index else source, 0 if index else CB
    return Step(spacing, is_last, model.squares[index], model.weights[index], source, gates, chroma, cb_plane)


@inner
def read_row(given: Input, y: int, left: int, size: Size, source: Array) -> None:
    start, to, stride = y * given.planes.shape[2] + left, row_start(source, y, size.height), source.shape[2]
    for x in range(0, size.width, LANES):
        colour = load_three(given.planes, start + x, size.width - x)
        planes = planes_of(colour, every(given.pixel_range)) if given.is_rgb else (colour[0], colour[1], colour[2])
        for plane in range(3):
            put(source, to + plane * stride + x, planes[plane])
    fill_margins(source, to, 3, size.width)


@kernel
def _start(region: Region, given: Input, model: Model) -> Stream:
    """Allocate a region's rings. This is a kernel because an inner function cannot allocate."""
    delay = widest = 0  # The delay is how many rows the lines lie behind the gates.
    for index in range(1, len(model.spacings)):
        delay, widest = delay + get(model.spacings, index), max(widest, get(model.spacings, index))
    lead, (_, height, width) = ACTIVITY_REACH + delay, given.planes.shape
    left, right = max(region.left - lead, 0), min(region.right + lead, width)
    stride = stride_for(right - left)
    rings = Rings(
        np.zeros((lead + max(widest, get(model.spacings, 0)) + 1, SOURCE_PLANES, stride), np.float32),
        np.zeros((HISTORY, ACTIVITIES * stride), np.float32),
        np.zeros((1, ACTIVITIES, stride), np.float32),
        np.zeros((1, ACTIVITIES, stride), np.float32),
        np.zeros((delay + 1, GATES, stride), np.float32),
        np.zeros((len(model.spacings), 2 * widest + 1, 2, stride), np.float32),
        np.zeros((1, LINE, stride), np.float32),
    )
    return Stream(rings, Size(height, right - left), left, region.top, lead)


@inline
def _is_needed(stream: Stream, y: int, ahead: int) -> bool:
    """Say whether a pass that runs `ahead` rows before the lines has work. It starts that far above the region."""
    return max(stream.top - ahead, 0) <= y + ahead < stream.size.height


@inner
def _advance(stream: Stream, y: int, given: Input, model: Model) -> None:
    """Advance every pass by one row. Start 2 * `lead` rows above the region. Within it, this gives row `y` of lines."""
    rings, size, ahead, steps = stream.rings, stream.size, stream.lead, len(model.spacings)
    if _is_needed(stream, y, ahead):
        read_row(given, y + ahead, stream.left, size, rings.source)
    ahead -= RADIUS
    if steps > 1 and _is_needed(stream, y, ahead):
        blur(rings.source, y + ahead, size, rings.sums)
    if max(stream.top - ahead, 0) <= y + ahead < size.height + POOLING_DELAY:
        measure_and_pool_down(rings.source, y + ahead, size, rings.history, rings.sums)
    ahead -= POOLING_DELAY
    if _is_needed(stream, y, ahead):
        pool_across(rings.sums, y + ahead, size, rings.activities, rings.activities)
        gate(rings.activities, y + ahead, size, model.numerators, model.denominators, rings.gates)
    before = rings.source
    for index in range(steps - 1):
        spacing = get(model.spacings, index + 1)
        repaired = rings.repaired[index][: 2 * spacing + 1]
        if _is_needed(stream, y, ahead):
            repair_row(step_of(model, index, rings.source, rings.gates, before), y + ahead, size, repaired)
        ahead, before = ahead - spacing, repaired
    if y >= stream.top:
        lines_row(step_of(model, steps - 1, rings.source, rings.gates, before), y, size, rings.lines)


@kernel
def _fit_region(region: Region, given: Input, model: Model, lines: Array) -> None:
    stream, (_, height, width) = _start(region, given, model), lines.shape
    for y in range(region.top - 2 * stream.lead, region.bottom):
        _advance(stream, y, given, model)
        for plane in range(LINE if y >= region.top else 0):
            start, to = plane * stream.rings.lines.shape[2] + MARGIN - stream.left, (plane * height + y) * width
            for x in range(region.left, region.right):
                put(lines, to + x, get(stream.rings.lines, start + x))


def fit_lines(planes: Tensor, model: Model) -> Tensor:
    """Turn (N, 3, H, W) YCbCr into (N, LINE, H, W) lines."""
    images, (count, _, height, width) = as_array(planes), planes.shape
    lines = np.empty((count, LINE, height, width), np.float32)

    def fit(index: int, region: Region) -> None:
        _fit_region(region, Input(images[index]), model, lines[index])

    for_regions(fit, count, height, width)
    return torch.from_numpy(lines)


@inline
def _rows_read(resampling: Resampling, y: int) -> tuple[int, int]:
    """The first and the last old row of a new row's taps, which are mirrored at the edges."""
    rows = resampling.down.indices[y]
    return min(rows[0], rows[1], rows[2], rows[3]), max(rows[0], rows[1], rows[2], rows[3])


@kernel
def _colour_region(region: Region, given: Input, model: Model, resampling: Resampling, output: RgbOutput) -> None:
    """Write the RGB pixels of `region`, which is given in output pixels."""
    across, width, row = resampling.across, region.right - region.left, region.top
    top, bottom = _rows_read(resampling, region.top)[0], _rows_read(resampling, region.bottom - 1)[1] + 1
    left = get(across.firsts, region.left // LANES)
    right = get(across.firsts, (region.right - 1) // LANES) + across.weights.shape[1]
    read = Region(np.intp(top), np.intp(bottom), np.intp(left), np.intp(right))  # type: ignore[arg-type]
    stream = _start(read, given, model)
    ring, lines = np.zeros(ring_shape(width), np.float32), stream.rings.lines
    at, stride = MARGIN - stream.left, lines.shape[2]
    for y in range(top - 2 * stream.lead, bottom):
        _advance(stream, y, given, model)
        if y >= top:
            widen(lines, (at, at + stride, at + 2 * stride, at + 3 * stride), across, region.left, ring, y)
        while row < region.bottom and _rows_read(resampling, row)[1] <= y:
            start = row * output.luma.shape[1] + region.left
            follow_row(ring, taps_down(ring, resampling.down, row), output, start, width)
            row += 1


def add_colour(luma: Tensor, image: Tensor, model: Model, scale: int, pixel_range: float, clips: bool) -> Tensor:
    """Give enlarged luma the colour of the RGB `image`.

    The result has the same bits as `split_planes`, `fit_lines` and `merge_lines` in turn, but no planes or lines are
    stored.
    """
    images, lumas = as_array(image), as_array(luma)
    (count, _, height, width), white = images.shape, np.float32(pixel_range)
    results, resampling = aligned_empty(count, 3, height * scale, width * scale), bicubic(height, width, scale)

    def colour(index: int, region: Region) -> None:
        output = RgbOutput(lumas[index, 0], results[index], white, clips)
        _colour_region(region, Input(images[index], True, white), model, resampling, output)

    for_regions(colour, count, height, width, scale)
    return torch.from_numpy(results)
