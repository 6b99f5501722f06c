"""The three products of cells' posed windows with a matrix, computed in place without gathering the windows.

`project` reads windows through a matrix, `add` is its transpose, and `correlate` gives the matrix's gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsr_torch.imaging.poses import POSES
from lsr_torch.kernels.cpu.cascade.floats.cell_list import CellList
from lsr_torch.kernels.cpu.cascade.floats.grid import BATCH, GROUP, PLACES_FROM, PLACES_TO
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import Vector, fma, get, get_beyond, load, put, splat
from lsr_torch.stages.layout import BlockWindows

Array = np.ndarray
# One value for each cell or pixel of a GROUP, held in registers.
Offsets = tuple[int, ...]
Sums = tuple[Vector, ...]


class Source(NamedTuple):
    """A plane with its windows, of which the first `pixels` are read."""

    image: Array
    offsets: Array
    pitch: int
    pixels: int


class _OffsetRun(NamedTuple):
    """The offsets `table[first : first + length] * pitch`."""

    table: Array
    first: int
    length: int
    pitch: int


@inline
def _group(table: Array, at: int, pitch: int) -> Offsets:
    a, b, c = get(table, at) * pitch, get(table, at + 1) * pitch, get(table, at + 2) * pitch
    return a, b, c, get(table, at + 3) * pitch, get(table, at + 4) * pitch, get(table, at + 5) * pitch


def _products(lanes: int) -> tuple[Callable[..., None], Callable[..., None]]:
    """Build `project` and `correlate` for matrices whose rows are whole vectors of `lanes` values."""

    @inline
    def accumulate(image: Array, bases: Offsets, run: _OffsetRun, matrix: Array, at: int, sums: Sums) -> Sums:
        """Add to each sum the pixels at its base plus each step, times successive rows of the matrix from `at`."""
        (table, first, count, pitch), (a, b, c, d, e, f) = run, sums
        for index in range(count):
            weights, step = load(matrix, at + index * matrix.shape[1], lanes), get(table, first + index) * pitch
            a = fma(splat(get_beyond(image, bases[0], step), lanes), weights, a)
            b = fma(splat(get_beyond(image, bases[1], step), lanes), weights, b)
            c = fma(splat(get_beyond(image, bases[2], step), lanes), weights, c)
            d = fma(splat(get_beyond(image, bases[3], step), lanes), weights, d)
            e = fma(splat(get_beyond(image, bases[4], step), lanes), weights, e)
            f = fma(splat(get_beyond(image, bases[5], step), lanes), weights, f)
        return a, b, c, d, e, f

    @inline
    def store(out: Array, at: int, size: int, sums: Sums) -> None:
        put(out, at, sums[0])
        put(out, at + size, sums[1])
        put(out, at + 2 * size, sums[2])
        put(out, at + 3 * size, sums[3])
        put(out, at + 4 * size, sums[4])
        put(out, at + 5 * size, sums[5])

    @inner
    def project(sources: tuple[Source, ...], cells: CellList, batch: int, matrix: Array, out: Array) -> None:
        """Fill `out` with a batch's windows times the matrix, before the cells' signs."""
        size, zero, starts = matrix.shape[1], splat(np.float32(0), lanes), cells.pose_starts[batch // BATCH]
        for pose in range(POSES):
            # A short group runs into the next pose's cells, which are then done again.
            for cell in range(starts[pose], starts[pose + 1], GROUP):
                for start in range(0, size, lanes):
                    sums, at = (zero, zero, zero, zero, zero, zero), start
                    for image, offsets, pitch, pixels in sources:
                        run = _OffsetRun(offsets, pose * offsets.shape[1], pixels, 1)
                        sums = accumulate(image, _group(cells.places, batch + cell, pitch), run, matrix, at, sums)
                        at += pixels * size
                    store(out, cell * size + start, size, sums)

    @inner
    def correlate(source: Source, cells: CellList, batch: int, values: Array, out: Array) -> None:
        """Add to out[pixel] that pixel of each of a batch's windows times its row of the batch's `values`."""
        image, offsets, pitch, pixels = source
        size, starts = values.shape[1], cells.pose_starts[batch // BATCH]
        for pose in range(POSES):
            run = _OffsetRun(cells.places, batch + starts[pose], starts[pose + 1] - starts[pose], pitch)
            for pixel in range(0, pixels, GROUP):
                bases = _group(offsets, pose * offsets.shape[1] + pixel, 1)
                for start in range(0, size, lanes):
                    at = pixel * size + start
                    sums = (
                        load(out, at, lanes),
                        load(out, at + size, lanes),
                        load(out, at + 2 * size, lanes),
                        load(out, at + 3 * size, lanes),
                        load(out, at + 4 * size, lanes),
                        load(out, at + 5 * size, lanes),
                    )
                    row = starts[pose] * size + start
                    store(out, at, size, accumulate(image, bases, run, values, row, sums))

    return project, correlate


project_by_8, correlate_by_8 = _products(8)
project_by_16, correlate_by_16 = _products(16)


def source(plane: Array, windows: BlockWindows, pixels: int | None = None) -> Source:
    """What `project` and `correlate` read: by default, all the pixels of the windows."""
    return Source(plane.reshape(-1), windows.offsets, windows.pitch, pixels or windows.pixels)


@kernel
def in_blocks(matrix: Array, pixel_at: Array) -> Array:
    """Lay out a (values, pixels) matrix as `add` takes it: (rows of blocks, poses, values, values per row)."""
    _, rows, width = pixel_at.shape
    blocks = np.empty((rows, POSES, len(matrix), width), np.float32)
    for row in range(rows):
        for pose in range(POSES):
            for value in range(len(matrix)):
                for x in range(width):
                    pixel = pixel_at[pose, row, x]
                    blocks[row, pose, value, x] = matrix[value, pixel] if pixel >= 0 else 0
    return blocks


def _adder(lanes: int) -> Callable[..., None]:
    @inline
    def add_run(
        values: Array, first: int, size: int, blocks: Array, at: int, width: int, plane: Array, to: int
    ) -> None:
        even = odd = splat(np.float32(0), lanes)
        for index in range(0, size, 2):
            even = fma(load(blocks, at + index * width, lanes), splat(get(values, first + index), lanes), even)
            weight = splat(get(values, first + index + 1), lanes)
            odd = fma(load(blocks, at + (index + 1) * width, lanes), weight, odd)
        put(plane, to, load(plane, to, lanes) + (even + odd))

    return add_run


_add_8, _add_16, _add_32 = _adder(8), _adder(16), _adder(32)


@inline
def _add_cells(
    span: Array, in_order: Array, values: Array, size: int, blocks: Array, width: int, plane: Array, offset: int
) -> None:
    pitch = plane.shape[2]
    for index in range(span[0], span[1]):
        corner, packed = get(in_order, 2 * index) * pitch + offset, get(in_order, 2 * index + 1)
        first, at = (packed >> 3) * size, (packed & (POSES - 1)) * size * width
        for x in range(0, width - 31, 32):
            _add_32(values, first, size, blocks, at + x, width, plane, corner + x)
        if width & 16:
            _add_16(values, first, size, blocks, at + (width & -32), width, plane, corner + (width & -32))
        if width & 8:
            _add_8(values, first, size, blocks, at + width - 8, width, plane, corner + width - 8)


@kernel
def add(
    first: int, last: int, bands: Array, cells: CellList, values: Array, blocks: Array, top: int, old: Array, new: Array
) -> None:
    """Set these bands of `new` to those of `old`, which may be the same array, plus each cell's values times a matrix.

    `blocks` is what `in_blocks` made of the matrix, and `top` is that of the windows.
    """
    (_, stride, pitch), (_, _, size, width) = new.shape, blocks.shape
    for y in range(bands[first, PLACES_FROM], bands[last - 1, PLACES_TO]):
        if old.ctypes.data != new.ctypes.data:
            for at in range(y * stride * pitch, (y + 1) * stride * pitch, 8):
                put(new, at, load(old, at, 8))
        for row in range(len(blocks) - 1, -1, -1):
            if not 0 <= y - top - row < len(new):
                continue
            span, to = cells.row_spans[y - top - row], ((top + row) * stride + top) * pitch
            if size == 8 and width == 32:  # Passing the usual sizes as constants lets the compiler unroll the loops.
                _add_cells(span, cells.in_order, values, 8, blocks[row], 32, new, to)
            elif size == 8 and width == 16:
                _add_cells(span, cells.in_order, values, 8, blocks[row], 16, new, to)
            else:
                _add_cells(span, cells.in_order, values, size, blocks[row], width, new, to)
