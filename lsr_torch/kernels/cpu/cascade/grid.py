"""Where a cascade's planes lie in memory.

The images of a batch are padded and stacked into one tall grid of cells, and a cell's place is its flat index there.
The state holds the estimate and the carry planes in blocks, one a place. Blocks are shifted by the overlap, so that the
windows which a cell writes are a few whole blocks, and so whole vectors.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from lsr_torch.features.cells import CARRY_CELL, CARRY_WINDOW, PADDING
from lsr_torch.imaging.padding import mirror
from lsr_torch.imaging.poses import POSES, pose_orders
from lsr_torch.kernels.tables import Wiring

Array = np.ndarray

BAND = 32  # The most rows of cells that a thread takes at once.
# Cells that go through a stage's steps together, so that their values stay in the first cache. It is a whole number of
# the widest vectors, and fits in a byte.
BATCH = 192
GROUP = 6  # Sums that share each load of a weight. More would spill registers.
SLACK = 16  # Vectors and groups run this far past the end of a row or a list.
PHASES_AT_ONCE = 4


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


class Plane(NamedTuple):
    """How one plane is spread over an array that has `pitch` values a place, the first of them `first`.

    A cell has `cell` pixels a side, which lie `spacing` apart, and `shift` of which belong to the next place.
    """

    cell: int
    pitch: int
    line: int  # Values a row of places.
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


class Windows(NamedTuple):
    """The posed windows of a cell in one array, both pixel by pixel and as the rows of blocks that hold them."""

    pitch: int
    pixels: int
    offsets: Array  # int32 (poses, pixels, padded to whole groups)
    top: int  # The first block, counted in places from the cell's, both down and across.
    pixel_at: Array  # int32 (poses, rows of blocks, values a row): the pixel that lies there, or -1.


def _windows(planes: list[tuple[Plane, int]]) -> Windows:
    offsets = np.concatenate([plane.window(side) for plane, side in planes], axis=1)
    pixels, pitch, line = offsets.shape[1], planes[0][0].pitch, planes[0][0].line
    top = min((plane.shift - (side - plane.cell) // 2) // plane.cell for plane, side in planes)
    rows, columns = np.divmod(offsets - top * (line + pitch), line)
    pixel_at = np.full((POSES, rows.max() + 1, round_up(columns.max() + 1, 8)), -1, np.int32)
    pixel_at[np.arange(POSES)[:, None], rows, columns] = np.arange(pixels)
    return Windows(pitch, pixels, np.pad(offsets, ((0, 0), (0, -pixels % GROUP))).astype(np.int32), top, pixel_at)


# The columns of `Grid.bands`: a band's rows of cells, its rows of places, its rows of LR pixels, and its first slot.
CELLS_FROM, CELLS_TO, PLACES_FROM, PLACES_TO, PIXELS_FROM, PIXELS_TO, FIRST_SLOT = range(7)


class Grid:
    """The tables of addresses for `count` images of one size, under stages with these sides of window."""

    def __init__(self, count: int, height: int, width: int, wiring: Wiring, input_side: int, output_side: int) -> None:
        scale = wiring.scale
        self.count, self.height, self.width = count, height, width
        self.image_rows, self.stride = height + 2 * PADDING + 1, round_up(width + 2 * PADDING + SLACK, 8)
        self.rows = count * self.image_rows
        self.channels = round_up(scale**2 + wiring.carry * CARRY_CELL**2, 8)
        self.phases = round_up(scale**2, PHASES_AT_ONCE)
        self.bands = np.array(list(self._bands()), np.int64)
        self.slots = int(self.bands[-1, FIRST_SLOT]) + self._band_slots(BAND) + BATCH  # Kernels look a batch ahead.

        lr = Plane(1, 1, self.stride)
        # The first estimate is filtered and analysed as one LR-sized plane for each pixel of a cell.
        phases = Plane(scale, 1, self.stride * self.phases, spacing=self.stride)
        blocks = self.channels, self.channels * self.stride
        estimate = Plane(scale, *blocks, shift=(output_side - scale) // 2)
        firsts = range(scale**2, scale**2 + wiring.carry * CARRY_CELL**2, CARRY_CELL**2)
        carry = [(Plane(CARRY_CELL, *blocks, first, shift=1), CARRY_WINDOW) for first in firsts]

        self.lr_windows = _windows([(lr, wiring.lr_window)])
        self.read_windows = _windows([(estimate, input_side), *carry])
        self.written_windows = _windows([(estimate, output_side), *carry])
        # The ring of cells around an image reads one cell further out than the image's own cells do.
        read = [self._margin(plane, (side + plane.cell) // 2) for plane, side in [(estimate, input_side), *carry]]
        self.state_margin = np.concatenate(read)
        self.lr_margin, self.phases_margin = self._margin(lr, PADDING), self._margin(phases, PADDING * scale)
        self.in_phases, self.in_state = self._inside(phases), self._inside(estimate)
        self.in_image = np.arange(count * height * scale) * width * scale, np.arange(scale), scale
        y, x = np.divmod(np.arange(scale**2), scale)
        steps = ((0, 1), (0, -1), (1, 0), (-1, 0))
        self.neighbours = np.stack([phases.rows(y + down) + phases.columns(x + across) for down, across in steps], 1)

    def _band_slots(self, rows: int) -> int:
        return round_up(min(rows, self.height + 2) * (self.width + 2) + SLACK, BATCH)

    def _bands(self) -> Iterator[tuple[int, ...]]:
        rows, slot = self.height + 2, 0
        cuts = np.linspace(0, rows, -(-rows // BAND) + 1).astype(int)
        for image in range(self.count):
            origin, first = image * self.image_rows, image * self.image_rows + PADDING - 1
            for top, bottom in pairwise(cuts):
                places = first + top if top else origin, first + bottom if bottom < rows else origin + self.image_rows
                pixels = (image * self.height + min(max(row - 1, 0), self.height) for row in (top, bottom))
                yield first + top, first + bottom, *places, *pixels, slot
                slot += self._band_slots(bottom - top)

    def _margin(self, plane: Plane, depth: int) -> Array:
        """Return (pixels, 2): each pixel within `depth` of the first image, beside the one that it mirrors."""
        height, width, origin = self.height * plane.cell, self.width * plane.cell, PADDING * plane.cell

        def pairs(y: Array, x: Array) -> Array:
            inner_y, inner_x = (mirror(torch.from_numpy(at), size).numpy() for at, size in ((y, height), (x, width)))
            both = (y, x), (inner_y, inner_x)
            return np.stack([plane.rows(a[:, None] + origin) + plane.columns(b + origin) for a, b in both], -1)

        above_and_below = pairs(np.r_[-depth:0, height : height + depth], np.arange(-depth, width + depth))
        beside = pairs(np.arange(height), np.r_[-depth:0, width : width + depth])
        return np.concatenate([above_and_below.reshape(-1, 2), beside.reshape(-1, 2)])

    def _inside(self, plane: Plane) -> tuple[Array, Array, int]:
        """Where the images' rows of pixels start, where their first cell's pixels lie, and the step to the next."""
        origin = PADDING * plane.cell
        y = np.arange(self.count)[:, None] * self.image_rows * plane.cell + origin + np.arange(self.height * plane.cell)
        return plane.rows(y.ravel()), plane.columns(origin + np.arange(plane.cell)), plane.pitch


grid_for = lru_cache(maxsize=16)(Grid)
