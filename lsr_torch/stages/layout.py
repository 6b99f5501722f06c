"""Where a stage's windows lie in the state, for the backends that hold it in blocks.

The state is the estimate and the carry planes. Each cell has one block of it, with all planes side by side. Blocks are
shifted up and left of their cells by the overlap, so the windows that a cell writes are a few whole blocks, and so
whole vectors. A cell's place is the flat index of its block.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from lsr_torch.imaging.padding import mirror
from lsr_torch.imaging.poses import POSES, pose_orders
from lsr_torch.stages.spec import CARRY_CELL, CARRY_WINDOW, StageSpec

Array = np.ndarray

# Blocks, and the rows of a window, are padded to whole vectors of this many values.
VECTOR = 8
# A row stride so large that a flat offset splits into a row and a column in only one way.
_ANY_STRIDE = 1024


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def block_size(stage: StageSpec) -> int:
    return round_up(stage.state_values, VECTOR)


class Plane(NamedTuple):
    """The layout of one plane in an array that has `pitch` values per place. The plane's values start at `first`.

    A cell has `cell` pixels per side, which are stored `spacing` apart. Its last `shift` rows and columns are stored at
    the next place.
    """

    cell: int
    pitch: int
    line: int  # The values in a row of places.
    first: int = 0
    shift: int = 0
    spacing: int = 1

    def rows(self, y: Array) -> Array:
        place, within = np.divmod(y + self.shift, self.cell)
        return place * self.line + (self.first + within * self.cell) * self.spacing

    def columns(self, x: Array) -> Array:
        place, within = np.divmod(x + self.shift, self.cell)
        return place * self.pitch + within * self.spacing

    def window(self, side: int) -> Array:
        """Return (poses, side * side): how far each pixel of a posed window lies from its cell's place."""
        y, x = np.divmod(pose_orders(side, torch.device("cpu")).numpy(), side)
        margin = (side - self.cell) // 2
        return self.rows(y - margin) + self.columns(x - margin)


def state_planes(stage: StageSpec, stride: int) -> list[Plane]:
    """The estimate and then the carry planes, in a state that has `stride` blocks in a row."""
    size = block_size(stage)
    firsts = range(stage.scale**2, stage.state_values, CARRY_CELL**2)
    carry = (Plane(CARRY_CELL, size, size * stride, first, (CARRY_WINDOW - CARRY_CELL) // 2) for first in firsts)
    return [Plane(stage.scale, size, size * stride, shift=stage.overlap), *carry]


def read_depths(stage: StageSpec) -> list[int]:
    """For each of `state_planes`, return how many pixels outside the image the ring of cells around it reads."""
    return [stage.scale + stage.context, *[(CARRY_CELL + CARRY_WINDOW) // 2] * stage.carry]


def mirrored(index: Array, size: int) -> Array:
    return mirror(torch.from_numpy(index), size).numpy()


class BlockWindows(NamedTuple):
    """The posed windows of a cell in one array, both pixel by pixel and as the rows of blocks that hold them."""

    pitch: int
    pixels: int
    offsets: Array  # int32 (poses, pixels)
    top: int  # The offset of the window's first block from the cell's own, in places. It is the same down and across.
    pixel_at: Array  # int32 (poses, rows of blocks, values in a row): the pixel that lies there, or -1.


def _block_windows(planes: list[Plane], first_side: int) -> BlockWindows:
    sized = list(zip(planes, [first_side, *[CARRY_WINDOW] * len(planes)], strict=False))
    offsets = np.concatenate([plane.window(side) for plane, side in sized], axis=1)
    pitch, line = planes[0].pitch, planes[0].line
    top = min((plane.shift - (side - plane.cell) // 2) // plane.cell for plane, side in sized)
    rows, columns = np.divmod(offsets - top * (line + pitch), line)
    pixel_at = np.full((POSES, rows.max() + 1, round_up(columns.max() + 1, VECTOR)), -1, np.int32)
    pixel_at[np.arange(POSES)[:, None], rows, columns] = np.arange(offsets.shape[1])
    return BlockWindows(pitch, offsets.shape[1], offsets.astype(np.int32), top, pixel_at)


class StageWindows(NamedTuple):
    lr: BlockWindows
    read: BlockWindows
    written: BlockWindows


def stage_windows(stage: StageSpec, stride: int) -> StageWindows:
    planes = state_planes(stage, stride)
    return StageWindows(
        _block_windows([Plane(1, 1, stride)], stage.lr_window),
        _block_windows(planes, stage.input_side),
        _block_windows(planes, stage.output_side),
    )


class Pairs(NamedTuple):
    """A stage's windows as pairs of adjacent values, since integer multiply-add instructions work on pairs.

    Flipping or turning a window would break up its pairs. So the same pairs are read in every pose, and the basis and
    the decoder are posed instead.
    """

    # int64 (pairs, 2): each pair's row and the offset of its first value in that row, relative to the cell's place.
    # Pairs of the LR image come first, and pairs that hold only carry values come last.
    places: Array
    in_lr: int
    without_carry: int
    read_at: Array  # int32 (poses, pairs, 2): the basis's row for each value, or -1.
    written_at: Array  # int32 (poses, rows of blocks, values in a row): the decoder's column, or -1.


def _pairs_in(windows: BlockWindows, first_pixel: int) -> tuple[Array, Array]:
    starts: list[int] = []
    for offset in np.unique(windows.offsets).tolist():
        if not starts or offset > starts[-1] + 1:
            starts.append(offset)
    offsets, line = np.array(starts), _ANY_STRIDE * windows.pitch
    pair = np.searchsorted(offsets, windows.offsets, side="right") - 1
    pixel_at = np.full((POSES, len(offsets), 2), -1, np.int32)
    pixel_at[np.arange(POSES)[:, None], pair, windows.offsets - offsets[pair]] = first_pixel + np.arange(windows.pixels)
    rows = (offsets + line // 2) // line
    return np.stack([rows, offsets - rows * line], axis=1), pixel_at


@lru_cache(maxsize=64)
def pairs_of(stage: StageSpec) -> Pairs:
    windows = stage_windows(stage, _ANY_STRIDE)
    (lr, lr_at), (state, state_at) = _pairs_in(windows.lr, 0), _pairs_in(windows.read, windows.lr.pixels)
    in_estimate = ((state_at[0] >= 0) & (state_at[0] < stage.pixels_read - stage.carry_pixels)).any(1)
    order = np.argsort(~in_estimate, kind="stable")
    places, read_at = np.concatenate([lr, state[order]]), np.concatenate([lr_at, state_at[:, order]], axis=1)
    return Pairs(places, len(lr), len(lr) + int(in_estimate.sum()), read_at, windows.written.pixel_at)


def reads_own_writes(stage: StageSpec) -> bool:
    """Whether a cell may read what another cell of the same stage corrects. If not, the stage can work in place."""
    # A whole cell then lies between any two visited cells, so their carry windows touch but do not overlap.
    cells_are_apart = stage.density <= 1 / 4
    return not cells_are_apart or stage.context + stage.overlap > stage.scale
