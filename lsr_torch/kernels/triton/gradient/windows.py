"""Reading the posed windows of a stage's rows, and adding such windows to the planes.

Each is the transpose of the other, so the backward pass uses the same two kernels. With `mirrored`, the part of a
window outside the image maps to the mirrored pixels inside it. Otherwise that part reads as zeros, and is dropped when
it is added. A cell's sign is left out, since it would cancel between the windows that are read and those that are
written.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from lsr_torch.kernels.triton.gradient.cells import FLIP_COLUMNS, FLIP_ROWS, TRANSPOSE, Rows, locate
from lsr_torch.kernels.triton.launch import WIDENING, kernel, over_pixels
from lsr_torch.kernels.triton.padded_planes import mirror
from lsr_torch.kernels.triton.slots import slot_of
from lsr_torch.kernels.triton.stage import CARRY_CELL, CARRY_WINDOW, fixed_half_up

_ROWS, _PIXELS = 32 * WIDENING, 128 * WIDENING
TAPS_AT_ONCE, COVERS_AT_ONCE = tl.constexpr(16), tl.constexpr(4)


class BatchPlanes(NamedTuple):
    """The planes of a batch, or their gradients. They are contiguous, and have no margin."""

    lr: Tensor  # (N, 1, H, W)
    estimate: Tensor  # (N, 1, sH, sW)
    carry: Tensor  # (N, carry planes, 2H, 2W)


class WindowSizes(NamedTuple):
    """The windows in a row: one of the LR image, one of the estimate and one per carry plane. A side of 0 omits one."""

    scale: int
    lr_side: int
    side: int
    carry: int

    @property
    def pixels(self) -> int:
        return self.lr_side**2 + self.side**2 + self.carry * CARRY_WINDOW.value**2

    @property
    def arguments(self) -> dict[str, int]:
        """The keyword arguments that describe this shape to a kernel."""
        return {name.upper(): value for name, value in self._asdict().items()} | {"PIXELS": self.pixels}


@triton.jit
def _read(
    plane: tl.tensor,
    windows: tl.tensor,
    exists: tl.tensor,
    pose: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    level: tl.tensor,
    CELL: tl.constexpr,
    SIDE: tl.constexpr,
    MIRRORED: tl.constexpr,
) -> None:
    """Store the window of each cell's own `plane`, less `level`. The cells run down the first axis."""
    tall, wide, transposed = height * CELL, width * CELL, (pose & TRANSPOSE) != 0
    for first in range(0, SIDE * SIDE, TAPS_AT_ONCE):
        tap = first + tl.arange(0, TAPS_AT_ONCE)[None, :]
        row, column = tl.where(transposed, tap % SIDE, tap // SIDE), tl.where(transposed, tap // SIDE, tap % SIDE)
        down = y * CELL - (SIDE - CELL) // 2 + tl.where((pose & FLIP_ROWS) != 0, SIDE - 1 - row, row)
        across = x * CELL - (SIDE - CELL) // 2 + tl.where((pose & FLIP_COLUMNS) != 0, SIDE - 1 - column, column)
        if MIRRORED:
            down, across = mirror(down, tall), mirror(across, wide)
        inside = (down >= 0) & (down < tall) & (across >= 0) & (across < wide)
        pixels = tl.load(plane + (down * wide + across), inside, 0.0)
        tl.store(windows + tap, pixels - level, exists & (tap < SIDE * SIDE))


@kernel
def read_windows(
    lr: tl.tensor,
    estimate: tl.tensor,
    carry: tl.tensor,
    poses: tl.tensor,
    windows: tl.tensor,
    images: int,
    height: int,
    width: int,
    lattice: int,
    slots: int,
    SCALE: tl.constexpr,
    LR_SIDE: tl.constexpr,
    SIDE: tl.constexpr,
    CARRY: tl.constexpr,
    PIXELS: tl.constexpr,
    MIRRORED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None]
    exists, size = row < images * slots, height * width
    image, y, x, cell = locate(tl.minimum(row, images * slots - 1), height, width, lattice, slots)
    pose, level = tl.load(poses + cell), 0.0
    windows += row.to(tl.int64) * PIXELS
    if LR_SIDE:
        lr += image * size
        level = tl.load(lr + mirror(y, height) * width + mirror(x, width))
        _read(lr, windows, exists, pose, y, x, height, width, level, 1, LR_SIDE, MIRRORED)
    windows += LR_SIDE * LR_SIDE
    estimate += image * size * SCALE * SCALE
    _read(estimate, windows, exists, pose, y, x, height, width, level, SCALE, SIDE, MIRRORED)
    for number in range(CARRY):
        plane = carry + (image * CARRY + number) * size * CARRY_CELL * CARRY_CELL
        its_windows = windows + SIDE * SIDE + number * CARRY_WINDOW * CARRY_WINDOW
        _read(plane, its_windows, exists, pose, y, x, height, width, 0.0, CARRY_CELL, CARRY_WINDOW, MIRRORED)


@triton.jit
def _first_showing(index: tl.tensor, size: tl.tensor, MARGIN: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Return the first position from -MARGIN on that mirrors to `index`, and the next axis of reflection after it."""
    turns = (MARGIN + size - 1) // size
    position, edge = tl.where(turns % 2 == 1, size - 1 - index, index) - turns * size, (1 - turns) * size
    early = position < -MARGIN
    return tl.where(early, 2 * edge - 1 - position, position), tl.where(early, edge + size, edge)


@triton.jit
def _covering(
    windows: tl.tensor,
    poses: tl.tensor,
    down: tl.tensor,
    across: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    lattice: tl.tensor,
    total: tl.tensor,
    CELL: tl.constexpr,
    SIDE: tl.constexpr,
    PIXELS: tl.constexpr,
    FIXED: tl.constexpr,
) -> tl.tensor:
    """Add to `total` the value of each window that covers these positions, counted from the first window's corner."""
    SPAN: tl.constexpr = (SIDE + CELL - 1) // CELL
    for first in range(0, SPAN * SPAN, COVERS_AT_ONCE):
        cover = first + tl.arange(0, COVERS_AT_ONCE)[None, :]
        y, x = down // CELL - cover // SPAN, across // CELL - cover % SPAN
        row, column = down - y * CELL, across - x * CELL
        slot, on_lattice = slot_of(tl.maximum(y, 0), tl.maximum(x, 0), lattice, width)
        covers = on_lattice & (row < SIDE) & (column < SIDE) & (y >= 0) & (y < height + 2) & (x >= 0) & (x < width + 2)
        pose = tl.load(poses + (y * (width + 2) + x), covers, 0)
        row = tl.where((pose & FLIP_ROWS) != 0, SIDE - 1 - row, row)
        column = tl.where((pose & FLIP_COLUMNS) != 0, SIDE - 1 - column, column)
        tap = tl.where((pose & TRANSPOSE) != 0, column * SIDE + row, row * SIDE + column)
        value = tl.load(windows + (slot.to(tl.int64) * PIXELS + tap), covers, 0.0)
        total += fixed_half_up(value) if FIXED else value
    return total


@triton.jit
def _add(
    planes: tl.tensor,
    windows: tl.tensor,
    poses: tl.tensor,
    images: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    lattice: tl.tensor,
    slots: tl.tensor,
    PLANES: tl.constexpr,
    CELL: tl.constexpr,
    SIDE: tl.constexpr,
    PIXELS: tl.constexpr,
    MIRRORED: tl.constexpr,
    FIXED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Each of this program's pixels of (images, PLANES) `planes` collects the windows that cover it."""
    tall, wide = height * CELL, width * CELL
    count, first = images * PLANES * tall * wide, tl.program_id(0) * BLOCK
    # The windows of the ring of cells reach this far outside the image.
    REACH: tl.constexpr = (SIDE + CELL) // 2
    MARGIN: tl.constexpr = REACH if MIRRORED else 0
    if first < count:
        at = tl.minimum(first + tl.arange(0, BLOCK), count - 1)[:, None]
        plane = at // (tall * wide)
        image = (plane // PLANES).to(tl.int64)
        own_windows = windows + (image * slots * PIXELS + plane % PLANES * SIDE * SIDE)
        own_poses = poses + image * (height + 2) * (width + 2)
        total = tl.zeros([BLOCK, COVERS_AT_ONCE], tl.float32)
        down, bottom = _first_showing(at // wide % tall, tall, MARGIN)
        while tl.min(down) < tall + MARGIN:
            across, right = _first_showing(at % wide, wide, MARGIN)
            while tl.min(across) < wide + MARGIN:
                y, x = down + REACH, across + REACH
                total = _covering(
                    own_windows, own_poses, y, x, height, width, lattice, total, CELL, SIDE, PIXELS, FIXED
                )
                across, right = 2 * right - 1 - across, right + wide
            down, bottom = 2 * bottom - 1 - down, bottom + tall
        own = first + tl.arange(0, BLOCK)
        tl.store(planes + own, tl.load(planes + own, own < count) + tl.sum(total, 1), own < count)


@kernel
def add_windows(
    lr: tl.tensor,
    estimate: tl.tensor,
    carry: tl.tensor,
    poses: tl.tensor,
    windows: tl.tensor,
    images: int,
    height: int,
    width: int,
    lattice: int,
    slots: int,
    SCALE: tl.constexpr,
    LR_SIDE: tl.constexpr,
    SIDE: tl.constexpr,
    CARRY: tl.constexpr,
    PIXELS: tl.constexpr,
    MIRRORED: tl.constexpr,
    FIXED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    cells = poses, images, height, width, lattice, slots
    if LR_SIDE:
        _add(lr, windows, *cells, 1, 1, LR_SIDE, PIXELS, MIRRORED, FIXED, BLOCK)
    windows += LR_SIDE * LR_SIDE
    if SIDE:
        _add(estimate, windows, *cells, 1, SCALE, SIDE, PIXELS, MIRRORED, FIXED, BLOCK)
    windows += SIDE * SIDE
    if CARRY:
        _add(carry, windows, *cells, CARRY, CARRY_CELL, CARRY_WINDOW, PIXELS, MIRRORED, FIXED, BLOCK)


def read(planes: BatchPlanes, poses: Tensor, rows: Rows, shape: WindowSizes, *, mirrored: bool) -> Tensor:
    """Return (rows, pixels). If there is an LR window, the cell's LR pixel is subtracted from it and the estimate's."""
    windows = planes.estimate.new_empty(rows.total, shape.pixels)
    read_windows[over_pixels(rows.total, _ROWS)](
        *planes, poses, windows, **rows.arguments, **shape.arguments, MIRRORED=mirrored, BLOCK=_ROWS
    )
    return windows


def add(
    windows: Tensor,
    planes: BatchPlanes,
    poses: Tensor,
    rows: Rows,
    shape: WindowSizes,
    *,
    mirrored: bool,
    int16: bool = False,
) -> None:
    """Add (rows, pixels) windows to the planes in place. With `int16`, each value is rounded first."""
    largest = max(plane.numel() for plane, side in zip(planes, shape[1:], strict=True) if side)
    add_windows[over_pixels(largest, _PIXELS)](
        *planes, poses, windows, **rows.arguments, **shape.arguments, MIRRORED=mirrored, FIXED=int16, BLOCK=_PIXELS
    )
