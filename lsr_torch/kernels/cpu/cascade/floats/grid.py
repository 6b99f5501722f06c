"""Where a batch's planes lie in memory.

The images are padded and stacked into one tall grid of cells, and a cell's place is its flat index there.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lsr_torch.kernels.cpu.cascade.start_filter import phase_plane, row_stride
from lsr_torch.kernels.cpu.cascade.structure import neighbours_in
from lsr_torch.stages.lattices import ALL, LATTICES, PERIOD, density
from lsr_torch.stages.layout import (
    BlockWindows,
    Plane,
    StageWindows,
    block_size,
    mirrored,
    read_depths,
    round_up,
    stage_windows,
    state_planes,
)
from lsr_torch.stages.spec import PADDING, CascadeSpec, StageSpec

Array = np.ndarray

BAND = 32  # The most rows of cells that a thread takes at once.
# This many cells go through a stage's steps together, so that their values stay in the L1 cache. The number is a
# multiple of the widest vector, and fits in a byte.
BATCH = 192
GROUP = 6  # This many sums share each load of a weight. More would spill registers.
SLACK = 16  # Vectors and groups run this far past the end of a list.

# The columns of `Grid.bands`: a band's rows of cells, its rows of places, its rows of LR pixels, and its first slot.
CELLS_FROM, CELLS_TO, PLACES_FROM, PLACES_TO, PIXELS_FROM, PIXELS_TO, FIRST_SLOT = range(7)


class Pixels(NamedTuple):
    """Where the estimate lies in a flat array."""

    rows: Array  # Where each row of pixels starts, through all the images.
    columns: Array  # How far from there each pixel of the row's first cell lies.
    step: int  # From one cell to the next.


def _with_slack(windows: BlockWindows) -> BlockWindows:
    """Pad the offsets, since the last group of a window's pixels reads past their end."""
    return windows._replace(offsets=np.pad(windows.offsets, ((0, 0), (0, GROUP))))


class Grid:
    """The tables of addresses for `count` images of one size, under stages with the windows of `stage`."""

    def __init__(self, count: int, height: int, width: int, stage: StageSpec) -> None:
        scale = stage.scale
        self.count, self.height, self.width = count, height, width
        self.image_rows, self.stride = round_up(height + 2 * PADDING + 1, PERIOD), row_stride(width)
        self.rows, self.channels = count * self.image_rows, block_size(stage)
        self._bands = {share: np.array(list(self._cut(share)), np.int64) for share in set(map(density, LATTICES))}
        self.bands = self.bands_for(ALL)

        phases, planes = phase_plane(scale, self.stride), state_planes(stage, self.stride)
        self.windows = StageWindows(*map(_with_slack, stage_windows(stage, self.stride)))
        self.state_margin = np.concatenate(list(map(self._margin, planes, read_depths(stage))))
        self.lr_margin = self._margin(Plane(1, 1, self.stride), PADDING)
        self.phases_margin, self.neighbours = self._margin(phases, PADDING * scale), neighbours_in(phases)
        self.in_phases, self.in_state = self._inside(phases), self._inside(planes[0])
        self.in_image = Pixels(np.arange(count * height * scale) * width * scale, np.arange(scale), scale)

    def bands_for(self, lattice: str) -> Array:
        """The bands, with slots for the cells on a lattice."""
        return self._bands[density(lattice)]

    def slots_for(self, lattice: str) -> int:
        last = int(self.bands_for(lattice)[-1, FIRST_SLOT])
        return last + self._band_slots(BAND, density(lattice)) + BATCH  # Kernels may read one batch past the end.

    def _band_slots(self, rows: int, share: float) -> int:
        cells = round_up(min(rows, self.height + 2), PERIOD) * round_up(self.width + 2, PERIOD)
        return round_up(int(cells * share) + SLACK, BATCH)

    def _cut(self, share: float) -> Iterator[tuple[int, ...]]:
        rows, slot = self.height + 2, 0
        cuts = np.linspace(0, rows, -(-rows // BAND) + 1).astype(int)
        for image in range(self.count):
            origin, first = image * self.image_rows, image * self.image_rows + PADDING - 1
            for top, bottom in pairwise(cuts):
                places = first + top if top else origin, first + bottom if bottom < rows else origin + self.image_rows
                pixels = (image * self.height + min(max(row - 1, 0), self.height) for row in (top, bottom))
                yield first + top, first + bottom, *places, *pixels, slot
                slot += self._band_slots(bottom - top, share)

    def _margin(self, plane: Plane, depth: int) -> Array:
        """Return (pixels, 2): the address of each margin pixel of the first image, and of the pixel that it mirrors."""
        height, width, origin = self.height * plane.cell, self.width * plane.cell, PADDING * plane.cell

        def pairs(y: Array, x: Array) -> Array:
            both = (y, x), (mirrored(y, height), mirrored(x, width))
            return np.stack([plane.rows(a[:, None] + origin) + plane.columns(b + origin) for a, b in both], -1)

        above_and_below = pairs(np.r_[-depth:0, height : height + depth], np.arange(-depth, width + depth))
        beside = pairs(np.arange(height), np.r_[-depth:0, width : width + depth])
        return np.concatenate([above_and_below.reshape(-1, 2), beside.reshape(-1, 2)])

    def _inside(self, plane: Plane) -> Pixels:
        origin = PADDING * plane.cell
        y = np.arange(self.count)[:, None] * self.image_rows * plane.cell + origin + np.arange(self.height * plane.cell)
        return Pixels(plane.rows(y.ravel()), plane.columns(origin + np.arange(plane.cell)), plane.pitch)


_cached_grid = lru_cache(maxsize=16)(Grid)


def grid_for(shape: tuple[int, ...], spec: CascadeSpec) -> Grid:
    """Return the cached grid. A cascade with no stages still needs a state, so it gets the smallest possible one."""
    least = StageSpec(spec.scale, 0, 1, 0, 0, 0, 0, 0, 0, ALL, 0)
    return _cached_grid(*shape, spec.stages[0] if spec.stages else least)
