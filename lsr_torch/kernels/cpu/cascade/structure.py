"""The CPU kernel for `stages.structure.analyse`, a row at a time. Coordinates count cells of the padded images."""

from typing import NamedTuple

import numpy as np

from lsr_torch.imaging.poses import FLIP_COLUMNS, FLIP_ROWS, TRANSPOSE
from lsr_torch.kernels.cpu.cascade.codes import quantise
from lsr_torch.kernels.cpu.cascade.memory import Memory
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import (
    Vector,
    convert,
    fma,
    get,
    join,
    load,
    magnitude,
    put,
    root,
    shuffler,
    splat,
    where_less,
)
from lsr_torch.stages.layout import Plane
from lsr_torch.stages.spec import PADDING
from lsr_torch.stages.structure import ENERGY_FLOOR, LINEAR_TIE, TENSOR_TIE, TERMS

Array = np.ndarray

LANES = 8
TERM_WORDS = TERMS // 4
# A row of structure tensors takes three lines: xx - yy, 2 xy and xx + yy. The latest rows of the fine and the middle
# tensor are kept in ring buffers.
_LINES, _RING = 3, 4
TENSOR_LINES = 2 * _RING * _LINES

_by_cell = shuffler(*(word * LANES + cell for cell in range(LANES) for word in range(TERM_WORDS)))


class Structures(NamedTuple):
    """The structure of the cell at each place."""

    contrasts: Array  # float32 (rows, stride): the contrast times the sign.
    poses: Array  # uint8 (rows, stride)
    terms: Array  # int32 (rows, stride, TERM_WORDS): the terms' codes, four to a little-endian word.

    @classmethod
    def in_memory(cls, memory: Memory, rows: int, stride: int) -> "Structures":
        return cls(
            memory.array("contrasts", rows, stride),
            memory.array("poses", rows, stride, dtype=np.uint8),
            memory.array("terms", rows, stride, TERM_WORDS, dtype=np.int32),
        )


class Analysis(NamedTuple):
    """The inputs from which the structure is computed."""

    lr: Array  # float32 (rows, stride)
    phases: Array  # float32 (rows, phases, stride): the estimate.
    neighbours: Array  # int64 (pixels of a cell, 4), from `neighbours_in`.
    width: int
    centres: Array  # float32 (TERMS,): the terms' quantiser.
    spreads: Array


def neighbours_in(phases: Plane) -> Array:
    """For each pixel of a cell, how far from the cell's place its right, left, lower and upper neighbour lie."""
    y, x = np.divmod(np.arange(phases.cell**2), phases.cell)
    moves = ((0, 1), (0, -1), (1, 0), (-1, 0))
    return np.stack([phases.rows(y + down) + phases.columns(x + across) for down, across in moves], 1)


class _Rows(NamedTuple):
    """Where three rows start in a flat array."""

    above: int
    here: int
    below: int


@inline
def _all(value: float) -> Vector:
    return splat(np.float32(value), LANES)


@inline
def _ring_rows(ring: int, y: int, stride: int) -> _Rows:
    first, size = ring * _RING, _LINES * stride
    return _Rows((first + (y - 1) % _RING) * size, (first + y % _RING) * size, (first + (y + 1) % _RING) * size)


@inline
def _fine_row(analysis: Analysis, y: int, tensors: Array) -> None:
    phases, neighbours = analysis.phases, analysis.neighbours
    _, count, stride = phases.shape
    to = _ring_rows(0, y, stride).here
    for x in range(1, analysis.width + 2 * PADDING - 1, LANES):
        xx = xy = yy = _all(0)
        at = y * count * stride + x
        for pixel in range(0, neighbours.size, 4):
            right, left = get(neighbours, pixel), get(neighbours, pixel + 1)
            below, above = get(neighbours, pixel + 2), get(neighbours, pixel + 3)
            across = load(phases, at + right, LANES) - load(phases, at + left, LANES)
            down = load(phases, at + below, LANES) - load(phases, at + above, LANES)
            xx, xy, yy = fma(across, across, xx), fma(across, down, xy), fma(down, down, yy)
        put(tensors, to + x, (xx - yy) * _all(0.25))
        put(tensors, to + stride + x, xy * _all(0.5))
        put(tensors, to + 2 * stride + x, (xx + yy) * _all(0.25))


@inline
def _sum_down(maps: Array, rows: _Rows, x: int, middle: float) -> Vector:
    outer = load(maps, rows.above + x, LANES) + load(maps, rows.below + x, LANES)
    return fma(load(maps, rows.here + x, LANES), _all(middle), outer)


@inline
def _sum_along(maps: Array, at: int) -> Vector:
    return fma(load(maps, at, LANES), _all(2), load(maps, at - 1, LANES) + load(maps, at + 1, LANES))


@inline
def _smoothed(maps: Array, rows: _Rows, x: int, middle: float) -> Vector:
    """Filter both axes with (1, middle, 1), normalised."""
    sides = _sum_down(maps, rows, x - 1, middle) + _sum_down(maps, rows, x + 1, middle)
    return fma(_sum_down(maps, rows, x, middle), _all(middle), sides) * _all(1 / (2 + middle) ** 2)


@inline
def _middle_row(y: int, width: int, tensors: Array) -> None:
    stride = tensors.shape[1]
    fine, to = _ring_rows(0, y, stride), _ring_rows(1, y, stride).here
    for line in range(_LINES):
        for x in range(line * stride + PADDING - 2, line * stride + PADDING + width + 2, LANES):
            put(tensors, to + x, _smoothed(tensors, fine, x, 2))


@inline
def _code(analysis: Analysis, term: int, value: Vector) -> Vector:
    centre, spread = splat(get(analysis.centres, term), LANES), splat(get(analysis.spreads, term), LANES)
    return convert(quantise(value, centre, spread), np.int32)


@inline
def _word(analysis: Analysis, first: int, a: Vector, b: Vector, c: Vector, d: Vector) -> Vector:
    """The codes of the four terms from `first`, a byte each."""
    byte = splat(np.int32(256), LANES)
    upper = _code(analysis, first + 3, d) * byte + _code(analysis, first + 2, c)
    return (upper * byte + _code(analysis, first + 1, b)) * byte + _code(analysis, first, a)


@inline
def _shape_word(analysis: Analysis, first: int, axial: Vector, diagonal: Vector) -> Vector:
    """Pack the codes of a posed tensor's axial, diagonal, coherence and angle terms."""
    angle = diagonal / (magnitude(axial) + magnitude(diagonal) + _all(TENSOR_TIE))
    return _word(analysis, first, axial, diagonal, axial * axial + diagonal * diagonal, angle)


@inline
def _describe_row(analysis: Analysis, y: int, tensors: Array, out: Structures) -> None:
    lr, stride = analysis.lr, tensors.shape[1]
    near = _Rows((y - 1) * stride, y * stride, (y + 1) * stride)
    fine, middle = _ring_rows(0, y, stride).here, _ring_rows(1, y, stride)
    zero, one, minus, floor = _all(0), _all(1), _all(-1), _all(ENERGY_FLOOR)
    for x in range(PADDING - 1, PADDING + analysis.width + 1, LANES):
        centre, left, right = (
            load(lr, near.here + x, LANES),
            _sum_down(lr, near, x - 1, 2),
            _sum_down(lr, near, x + 1, 2),
        )
        peak = centre * _all(16) - fma(_sum_down(lr, near, x, 2), _all(2), left + right)
        sign = where_less(peak, _all(-LINEAR_TIE), minus, one)
        down = _sum_along(lr, near.below + x) - _sum_along(lr, near.above + x)

        axial, diagonal = load(tensors, middle.here + x, LANES), load(tensors, middle.here + stride + x, LANES)
        energy = load(tensors, middle.here + 2 * stride + x, LANES) + floor
        tie = energy * _all(-TENSOR_TIE)
        turn, mirror = where_less(axial, tie, minus, one), where_less(diagonal, tie, minus, one)
        slope = sign * where_less(turn, zero, down, right - left)
        rising = where_less(slope, _all(-LINEAR_TIE), minus, one)
        pose = where_less(turn, zero, _all(TRANSPOSE), zero)
        pose = pose + where_less(rising * where_less(turn, zero, mirror, one), zero, _all(FLIP_COLUMNS), zero)
        pose = pose + where_less(rising * where_less(turn, zero, one, mirror), zero, _all(FLIP_ROWS), zero)
        put(out.poses, near.here + x, convert(pose, np.uint8))
        contrast, share = root(energy), one / energy
        put(out.contrasts, near.here + x, sign * contrast)

        peak, slope = magnitude(peak) * contrast * share, magnitude(slope) * contrast * share
        a = _word(analysis, 0, contrast, sign * (centre - _all(0.5)), peak, slope)
        c = _shape_word(analysis, 8, turn * axial * share, mirror * diagonal * share)
        fine_energy = load(tensors, fine + 2 * stride + x, LANES)
        wide_energy = _smoothed(tensors, middle, 2 * stride + x, 1)
        fine_share, wide_share = one / (fine_energy + floor), one / (wide_energy + floor)
        axial, diagonal = turn * load(tensors, fine + x, LANES), mirror * load(tensors, fine + stride + x, LANES)
        b = _word(analysis, 4, fine_energy * share, wide_energy * share, axial * fine_share, diagonal * fine_share)
        axial, diagonal = turn * _smoothed(tensors, middle, x, 1), mirror * _smoothed(tensors, middle, stride + x, 1)
        d = _shape_word(analysis, 12, axial * wide_share, diagonal * wide_share)
        put(out.terms, (near.here + x) * TERM_WORDS, _by_cell(join(a, b), join(c, d)))


@inner
def describe_rows(analysis: Analysis, top: int, bottom: int, tensors: Array, out: Structures) -> None:
    """Fill the rows from `top` to before `bottom`. This reads three more rows on each side. `tensors` is scratch."""
    for y in range(top - 2, bottom + 2):
        _fine_row(analysis, y, tensors)
        if y >= top:
            _middle_row(y - 1, analysis.width, tensors)
        if y >= top + 2:
            _describe_row(analysis, y - 2, tensors, out)
