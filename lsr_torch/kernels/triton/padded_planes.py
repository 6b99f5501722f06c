"""The cascade's kernels that fill a whole plane. They also write its mirrored margin, so reads need no bounds check.

The grid's second axis runs over planes, which each tensor holds one after the other.
"""

import triton
import triton.language as tl

from lsr_torch.kernels.triton.launch import kernel
from lsr_torch.kernels.triton.slots import slot_of
from lsr_torch.stages import spec

PADDING = tl.constexpr(spec.PADDING)


@triton.jit
def mirror(index: tl.tensor, size: tl.tensor) -> tl.tensor:
    # The remainder of a negative number is negative here, so those are reflected first.
    folded = tl.where(index < 0, -1 - index, index) % (2 * size)
    return tl.minimum(folded, 2 * size - 1 - folded)


@triton.jit
def _block(height: tl.tensor, width: tl.tensor, CELL: tl.constexpr, BLOCK: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Return this program's places in a padded plane, which of them exist, and the pixels that they show.

    `height` and `width` are those of the LR image, and the plane has CELL x CELL pixels per LR pixel.
    """
    at, stride = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), (width + 2 * PADDING) * CELL
    y, x = mirror(at // stride - PADDING * CELL, height * CELL), mirror(at % stride - PADDING * CELL, width * CELL)
    return at, at < (height + 2 * PADDING) * CELL * stride, y, x


@triton.jit
def plane_start(height: tl.tensor, width: tl.tensor, CELL: tl.constexpr) -> tl.tensor:
    """Where this program's padded plane starts."""
    return tl.program_id(1).to(tl.int64) * (height + 2 * PADDING) * (width + 2 * PADDING) * CELL * CELL


@kernel
def pad(image: tl.tensor, padded: tl.tensor, height: int, width: int, CELL: tl.constexpr, BLOCK: tl.constexpr) -> None:
    at, exists, y, x = _block(height, width, CELL, BLOCK)
    image += tl.program_id(1).to(tl.int64) * height * width * CELL * CELL
    tl.store(padded + plane_start(height, width, CELL) + at, tl.load(image + y * width * CELL + x), exists)


@kernel
def start(
    lr: tl.tensor,
    filters: tl.tensor,
    estimate: tl.tensor,
    height: int,
    width: int,
    SCALE: tl.constexpr,
    SIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Filter the padded `lr` into the first estimate."""
    at, exists, y, x = _block(height, width, SCALE, BLOCK)
    lr += plane_start(height, width, 1)
    stride = width + 2 * PADDING
    corner = lr + (y // SCALE + PADDING - SIDE // 2) * stride + x // SCALE + PADDING - SIDE // 2
    taps = filters + (y % SCALE * SCALE + x % SCALE) * SIDE * SIDE
    total = tl.zeros([BLOCK], tl.float32)
    for row in range(SIDE):
        for column in tl.static_range(SIDE):
            total += tl.load(corner + row * stride + column) * tl.load(taps + row * SIDE + column)
    tl.store(estimate + plane_start(height, width, SCALE) + at, total, exists)


@kernel
def blend(
    before: tl.tensor,
    windows: tl.tensor,
    after: tl.tensor,
    height: int,
    width: int,
    lattice: int,
    slots: int,
    CELL: tl.constexpr,
    SIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Add the (SIDE * SIDE, slots) `windows` to `before`. Each pixel collects those of the lattice that cover it."""
    at, exists, y, x = _block(height, width, CELL, BLOCK)
    plane, stride = tl.program_id(1).to(tl.int64), (width + 2 * PADDING) * CELL
    first = plane_start(height, width, CELL)
    down, across = y + (SIDE + CELL) // 2, x + (SIDE + CELL) // 2
    total = tl.zeros([BLOCK], tl.float32)
    for up in tl.static_range((SIDE + CELL - 1) // CELL):
        for left in tl.static_range((SIDE + CELL - 1) // CELL):
            row, column = down % CELL + up * CELL, across % CELL + left * CELL
            slot, on_lattice = slot_of(down // CELL - up, across // CELL - left, lattice, width)
            covers = on_lattice & (row < SIDE) & (column < SIDE)
            total += tl.load(windows + ((plane * SIDE + row) * SIDE + column) * slots + slot, covers, 0.0)
    total += tl.load(before + first + (y + PADDING * CELL) * stride + x + PADDING * CELL)
    tl.store(after + first + at, total, exists)
