"""The buffer of rows that a thread is working on, and the tables of addresses in it.

The buffer holds each plane's latest rows, and slides down the image. Its row 0 is the image's row `origin`, and a
cell's place is its flat index in the buffer.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lsr_torch.kernels.cpu.cascade.memory import Memory
from lsr_torch.kernels.cpu.cascade.start_filter import phase_count, phase_plane, row_stride
from lsr_torch.kernels.cpu.cascade.structure import Structures, neighbours_in
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import get, load, put
from lsr_torch.stages.layout import Plane, block_size, mirrored, pairs_of, read_depths, state_planes
from lsr_torch.stages.spec import PADDING, StageSpec

Array = np.ndarray

# Margins above and below the image mirror no more rows than this.
EDGE = PADDING + 1


class Margins(NamedTuple):
    """The margins of one array, as pairs of a target address and the source address that it mirrors."""

    columns: Array  # int64 (values, 2): offsets in any row of places.
    rows: Array  # int64 (lines, 3): the target's row, then both offsets from the image's row 0.
    pitch: int


class Geometry(NamedTuple):
    height: int
    width: int
    scale: int
    lr_columns: Array  # As `Margins.columns`. Rows are mirrored as they are loaded.
    phase_margins: Margins
    state_margins: Margins
    neighbours: Array  # See `Analysis`.
    pairs: Array  # int64 (pairs,): how far each lies from a cell's place, in the LR image or in the state.
    pairs_in_lr: int
    in_phases: Array  # int64 (pixels of a cell,): where each of a block's pixels lies in the phases.
    in_blocks: Array  # int64 (pixels of a cell, 3): each phase's block, counted down and across, and its value there.


def _margins(planes: list[Plane], depths: list[int], height: int, width: int) -> Margins:
    columns, rows = [], []
    for plane, depth in zip(planes, depths, strict=True):
        within, left = np.arange(plane.cell) - plane.shift, PADDING * plane.cell
        y, x = (np.r_[-depth:0, size * plane.cell : size * plane.cell + depth] for size in (height, width))
        beside = (plane.columns(at + left) + plane.rows(within)[:, None] for at in (x, mirrored(x, width * plane.cell)))
        columns.append(np.stack(list(beside), -1).reshape(-1, 2))
        target, source = (
            plane.rows(at)[:, None] + plane.columns(within) for at in (y, mirrored(y, height * plane.cell))
        )
        rows.append(np.stack([target // plane.line, target, source], -1).reshape(-1, 3))
    return Margins(np.concatenate(columns), np.concatenate(rows), planes[0].pitch)


@lru_cache(maxsize=32)
def geometry_for(height: int, width: int, stage: StageSpec) -> Geometry:
    scale, stride, pairs = stage.scale, row_stride(width), pairs_of(stage)
    phases, planes = phase_plane(scale, stride), state_planes(stage, stride)
    lines = np.where(np.arange(len(pairs.places)) < pairs.in_lr, stride, planes[0].line)
    y, x = np.divmod(np.arange(scale**2), scale)
    (down, row), (across, column) = np.divmod(y + stage.overlap, scale), np.divmod(x + stage.overlap, scale)
    return Geometry(
        height,
        width,
        scale,
        _margins([Plane(1, 1, stride)], [PADDING], height, width).columns,
        _margins([phases], [PADDING * scale], height, width),
        _margins(planes, read_depths(stage), height, width),
        neighbours_in(phases),
        pairs.places[:, 0] * lines + pairs.places[:, 1],
        pairs.in_lr,
        phases.rows(y - stage.overlap) + phases.columns(x - stage.overlap),
        np.stack([down, across, row * scale + column], 1),
    )


class RowBuffer(NamedTuple):
    """The latest rows of every plane. Each array's first axis is the rows."""

    given: Array  # float32 (rows, stride): the LR image.
    rounded: Array  # float32 (rows, stride): the LR image, clamped and rounded to fixed point.
    lr: Array  # int16 (rows, stride): the same values as integers.
    phases: Array  # float32 (rows, phases, stride): the rounded first estimate.
    structures: Structures
    state: Array  # int16 (rows, stride, values in a block)

    @classmethod
    def in_memory(cls, memory: Memory, rows: int, width: int, stage: StageSpec) -> "RowBuffer":
        stride = row_stride(width)
        return cls(
            memory.array("lr", rows, stride),
            memory.array("rounded lr", rows, stride),
            memory.array("integer lr", rows, stride, dtype=np.int16),
            memory.array("phases", rows, phase_count(stage.scale), stride),
            Structures.in_memory(memory, rows, stride),
            memory.array("integer state", rows, stride, block_size(stage), dtype=np.int16),
        )


@inline
def mirror_columns(array: Array, row: int, columns: Array) -> None:
    start = row * (array.size // len(array))
    for at in range(0, columns.size, 2):
        put(array, start + get(columns, at), get(array, start + get(columns, at + 1)))


@inner
def mirror(array: Array, margins: Margins, origin: int, top: int, bottom: int, height: int) -> None:
    """Fill the margins in the image's rows from `top` to before `bottom`."""
    line, rows, pitch = array.size // len(array), margins.rows, margins.pitch
    if top <= 0 or bottom > height:
        for at in range(0, rows.size, 3):
            if top <= get(rows, at) < bottom:
                target, source = get(rows, at + 1) - origin * line, get(rows, at + 2) - origin * line
                for x in range(array.shape[2 if pitch == 1 else 1]):
                    put(array, target + x * pitch, get(array, source + x * pitch))
    for y in range(top, bottom):
        mirror_columns(array, y - origin, margins.columns)


@inline
def _move_up(array: Array, by: int, rows: int) -> None:
    line = array.size // len(array)
    for at in range(0, rows * line, 8):
        put(array, at, load(array, at + by * line, 8))


@inner
def slide(buffer: RowBuffer, by: int, rows: int) -> None:
    """Slide the buffer `by` rows down the image, keeping `rows` rows."""
    _move_up(buffer.given, by, rows)
    _move_up(buffer.rounded, by, rows)
    _move_up(buffer.lr, by, rows)
    _move_up(buffer.phases, by, rows)
    _move_up(buffer.structures.contrasts, by, rows)
    _move_up(buffer.structures.poses, by, rows)
    _move_up(buffer.structures.terms, by, rows)
    _move_up(buffer.state, by, rows)
