"""The work on whole rows: from the input to the first state, and from the last state to the output."""

import numpy as np

from lsr_torch.kernels.cpu.cascade.integer_simd import to_shorts, transpose_shorts
from lsr_torch.kernels.cpu.cascade.integers.row_buffer import Geometry, RowBuffer, mirror_columns
from lsr_torch.kernels.cpu.cascade.start_filter import LANES, filter_row
from lsr_torch.kernels.cpu.jit import inline, inner, specialised
from lsr_torch.kernels.cpu.simd import Vector, convert, get, load, put, splat, where_less
from lsr_torch.stages.fixed_point import DARKEST, LIGHTEST, PLANE_BITS
from lsr_torch.stages.layout import VECTOR
from lsr_torch.stages.spec import PADDING

Array = np.ndarray

_FIXED_ONE = 2**PLANE_BITS


@inline
def _all(value: float) -> Vector:
    return splat(np.float32(value), LANES)


@inline
def _to_fixed(pixels: Vector) -> Vector:
    return to_shorts(pixels * _all(_FIXED_ONE))


@inline
def _from_fixed(fixed: Vector) -> Vector:
    return convert(fixed, np.float32) * _all(1 / _FIXED_ONE)


@inner
def load_rows(image: Array, buffer: RowBuffer, geometry: Geometry, origin: int, top: int, bottom: int) -> None:
    """Copy in and round the image's rows from `top` to before `bottom`, which may lie in its margins."""
    (height, width), stride = image.shape, buffer.given.shape[1]
    darkest, lightest = _all(DARKEST), _all(LIGHTEST)
    for y in range(top, bottom):
        folded, start = y % (2 * height), (y - origin) * stride
        source = min(folded, 2 * height - 1 - folded) * width
        for x in range(width):
            put(buffer.given, start + PADDING + x, get(image, source + x))
        mirror_columns(buffer.given, y - origin, geometry.lr_columns)
        for at in range(start, start + width + 2 * PADDING, LANES):
            pixels = load(buffer.given, at, LANES)
            fixed = _to_fixed(where_less(pixels, lightest, where_less(pixels, darkest, darkest, pixels), lightest))
            put(buffer.lr, at, fixed)
            put(buffer.rounded, at, _from_fixed(fixed))


@inner
def estimate_rows(buffer: RowBuffer, width: int, taps: Array, top: int, bottom: int) -> None:
    """Fill these rows of the window with the rounded first estimate."""
    _, count, stride = buffer.phases.shape
    for row in range(top, bottom):
        filter_row(buffer.rounded, row, width, taps, buffer.phases, row)
        for start in range(row * count * stride + PADDING, (row + 1) * count * stride, stride):
            for at in range(start, start + width, LANES):
                put(buffer.phases, at, _from_fixed(_to_fixed(load(buffer.phases, at, LANES))))


@inner
def start_state(buffer: RowBuffer, geometry: Geometry, lines: Array, top: int, bottom: int) -> None:
    """Fill these rows of blocks with the first estimate and empty carry planes.

    `lines` is scratch, with a line for each value of a block. Those of the carry planes must be zero.
    """
    (_, count, stride), size, end = buffer.phases.shape, buffer.state.shape[2], PADDING + geometry.width + 1
    for row in range(top, bottom):
        for value in range(len(geometry.in_phases)):
            source = row * count * stride + get(geometry.in_phases, value)
            for x in range(PADDING, end, LANES):
                put(lines, value * stride + x, _to_fixed(load(buffer.phases, source + x, LANES)))
        for value in range(0, size, VECTOR):
            for x in range(PADDING, end, VECTOR):
                transpose_shorts(
                    lines, value * stride + x, stride, buffer.state, (row * stride + x) * size + value, size
                )


@specialised
def _interleave(phases: Array, first: int, scale: int, width: int, output: Array, at: int) -> None:
    stride = phases.shape[2]
    for x in range(width):
        for phase in range(scale):
            put(output, at + x * scale + phase, get(phases, (first + phase) * stride + PADDING + x))


@inner
def write_rows(
    buffer: RowBuffer,
    geometry: Geometry,
    taps: Array,
    lines: Array,
    smooth: Array,
    origin: int,
    top: int,
    bottom: int,
    output: Array,
) -> None:
    """Write these rows of cells: the first estimate in floats, plus what the stages changed in the state.

    `lines` is scratch for two rows of blocks, and `smooth` for one row of phases.
    """
    (_, count, stride), size = buffer.phases.shape, buffer.state.shape[2]
    scale, width, in_blocks = geometry.scale, geometry.width, geometry.in_blocks
    for y in range(top - 1, bottom):
        row = y - origin
        for value in range(0, scale * scale, VECTOR):  # A cell's pixels are in its own row of blocks and the next.
            for x in range(PADDING, PADDING + width + 1, VECTOR):
                at, to = ((row + 1) * stride + x) * size + value, ((row + 1) % 2 * size + value) * stride + x
                transpose_shorts(buffer.state, at, size, lines, to, stride)
        if y < top:
            continue
        filter_row(buffer.given, row, width, taps, smooth, 0)
        for phase in range(scale * scale):
            last = ((row + in_blocks[phase, 0]) % 2 * size + in_blocks[phase, 2]) * stride + in_blocks[phase, 1]
            first, to = (row * count + phase) * stride, phase * stride
            for x in range(PADDING, PADDING + width, LANES):
                change = _from_fixed(load(lines, last + x, LANES)) - load(buffer.phases, first + x, LANES)
                put(smooth, to + x, load(smooth, to + x, LANES) + change)
        for line in range(scale):
            at = (y * scale + line) * width * scale
            if scale == 2:  # Passing the usual scales as constants lets the compiler vectorise the interleaving.
                _interleave(smooth, line * 2, 2, width, output, at)
            elif scale == 3:
                _interleave(smooth, line * 3, 3, width, output, at)
            elif scale == 4:
                _interleave(smooth, line * 4, 4, width, output, at)
            else:
                _interleave(smooth, line * scale, scale, width, output, at)
