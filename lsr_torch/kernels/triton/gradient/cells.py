"""The cells of a batch: their structure, and which of them each row of a stage stands for."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from lsr_torch.imaging import poses as pose_bits
from lsr_torch.kernels.triton.launch import PIXELS, WIDENING, kernel, over_pixels
from lsr_torch.kernels.triton.padded_planes import PADDING
from lsr_torch.kernels.triton.slots import cell_in, count_slots
from lsr_torch.kernels.triton.structure import TERMS, cell_tensors, describe
from lsr_torch.stages.lattices import LATTICES

FLIP_COLUMNS, FLIP_ROWS = tl.constexpr(pose_bits.FLIP_COLUMNS), tl.constexpr(pose_bits.FLIP_ROWS)
TRANSPOSE = tl.constexpr(pose_bits.TRANSPOSE)
_CELLS = 128 * WIDENING


class Rows(NamedTuple):
    """The cells on a lattice, in and around some LR images of one size: image by image, and then slot by slot."""

    images: int
    height: int
    width: int
    lattice: str

    @property
    def slots(self) -> int:
        return count_slots(self.lattice, self.height, self.width)

    @property
    def total(self) -> int:
        return self.images * self.slots

    @property
    def arguments(self) -> dict[str, int]:
        """The keyword arguments that describe these rows to a kernel."""
        return self._asdict() | {"lattice": LATTICES[self.lattice], "slots": self.slots}


class Structure(NamedTuple):
    """The structure of all (N, H + 2, W + 2) cells."""

    poses: Tensor  # int8
    gains: Tensor  # The sign over the contrast.
    terms: Tensor  # TERMS for each cell, of which the first is the contrast.


@triton.jit
def locate(
    row: tl.tensor, height: tl.tensor, width: tl.tensor, lattice: tl.tensor, slots: tl.tensor
) -> tuple[tl.tensor, ...]:
    """Return each row's image, its cell's y and x in that image, and the cell's index in a `Structure`."""
    image = (row // slots).to(tl.int64)
    y, x = cell_in(row % slots, lattice, width)
    return image, y - 1, x - 1, (image * (height + 2) + y) * (width + 2) + x


@kernel
def describe_cells(
    lr: tl.tensor,
    tensors: tl.tensor,
    poses: tl.tensor,
    gains: tl.tensor,
    terms: tl.tensor,
    cells: int,
    height: int,
    width: int,
    BLOCK: tl.constexpr,
) -> None:
    index = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    cell, stride = tl.minimum(index, cells - 1), width + 2 * PADDING
    line, size = cell // (width + 2), (height + 2 * PADDING) * stride
    first = (line // (height + 2)).to(tl.int64) * size
    at = (line % (height + 2) + PADDING - 1) * stride + cell % (width + 2) + PADDING - 1
    pose, sign, contrast, found = describe(lr + first + at, tensors + 3 * first + at, stride, size)
    bits = tl.where(pose.flip_columns, FLIP_COLUMNS, 0) + tl.where(pose.flip_rows, FLIP_ROWS, 0)
    tl.store(poses + index, (bits + tl.where(pose.transposed, TRANSPOSE, 0)).to(tl.int8), index < cells)
    tl.store(gains + index, sign / contrast, index < cells)
    for term in tl.static_range(TERMS):
        tl.store(terms + index.to(tl.int64) * TERMS + term, found[term], index < cells)


def find_structure(lr: Tensor, estimate: Tensor, scale: int) -> Structure:
    """`cells.find_structure`, for (N, 1, H, W) images and their estimates that are padded already."""
    images, (height, width) = len(lr), (side - 2 * PADDING.value for side in lr.shape[2:])
    tensors, cells = lr.new_empty(images, 3, *lr.shape[2:]), images * (height + 2) * (width + 2)
    cell_tensors[*over_pixels(lr[0].numel()), images](estimate, tensors, height, width, SCALE=scale, BLOCK=PIXELS)
    found = Structure(lr.new_empty(cells, dtype=torch.int8), lr.new_empty(cells), lr.new_empty(cells, TERMS.value))
    describe_cells[over_pixels(cells, _CELLS)](lr, tensors, *found, cells, height, width, BLOCK=_CELLS)
    return found
