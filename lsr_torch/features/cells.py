"""The windows around cells, in their canonical pose."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from lsr_torch.features.structure import ENERGY_FLOOR, STRUCTURE_REACH, analyse
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.imaging.poses import pose_orders

LR_WINDOW = 5
# At any scale, a carry plane has 2x2 pixels a cell, and a stage reads and writes one more on each side.
CARRY_CELL, CARRY_WINDOW = 2, 4
# The windows of the cells just outside an image overlap it, so one ring of them is computed too.
PADDING = STRUCTURE_REACH + 1


def posed_offsets(side: int, cell: int, stride: int, device: torch.device | None = None) -> Tensor:
    """Return (8, side * side): for each pose, the flat offsets of a centred window from its cell's first pixel."""
    order, margin = pose_orders(side, device), (side - cell) // 2
    return (order // side - margin) * stride + order % side - margin


def least_contrast(flat: float) -> float:
    """The contrast at or below which a cell is flat, given that gradient in 8-bit levels an LR pixel."""
    return ((flat / WHITE) ** 2 + ENERGY_FLOOR) ** 0.5


class Cells:
    """The (N, H + 2, W + 2) cells in and around (N, 1, H, W) LR images, flattened, as their HR estimate shows them."""

    def __init__(self, lr: Tensor, estimate: Tensor, scale: int) -> None:
        padded = pad_symmetric(lr[:, 0].detach(), PADDING), pad_symmetric(estimate[:, 0].detach(), PADDING * scale)
        structure = analyse(*padded, scale)
        self.grid = structure.pose.shape
        self.pose, self.sign, self.contrast, self.terms = (values.flatten(0, 2) for values in structure)


class Windows:
    """Reads and writes the windows around some cells of a `grid`, given their flat indices, poses and signs.

    Planes are (N, P, H * cell, W * cell), and windows are (cells, P * side * side), in the canonical pose.
    """

    def __init__(self, grid: Sequence[int], rows: Tensor, pose: Tensor, sign: Tensor) -> None:
        self.grid, self.rows, self.pose, self.sign = grid, rows, pose, sign[:, None]

    @classmethod
    def around(cls, cells: Cells, rows: Tensor) -> Self:
        return cls(cells.grid, rows, cells.pose[rows], cells.sign[rows])

    def read(self, planes: Tensor, cell: int, side: int) -> Tensor:
        padded = pad_symmetric(planes, PADDING * cell).transpose(0, 1)
        _, count, height, width = padded.shape
        image, y, x = (torch.arange(size, device=planes.device) for size in (count, *self.grid[1:]))
        lines = image[:, None] * height + (y + STRUCTURE_REACH) * cell
        corners = (lines[..., None] * width + (x + STRUCTURE_REACH) * cell).flatten()
        at = posed_offsets(side, cell, width, planes.device).index_select(0, self.pose) + corners[self.rows, None]
        windows = [plane.flatten().index_select(0, at.flatten()).view(at.shape) for plane in padded.unbind()]
        return torch.cat(windows, dim=1) * self.sign

    def inputs(self, lr: Tensor, estimate: Tensor, scale: int, lr_side: int, side: int) -> Tensor:
        """The LR window, then the estimate's, less the cell's LR pixel."""
        near = self.read(lr, 1, lr_side)
        return torch.cat([near, self.read(estimate, scale, side)], dim=1) - near[:, lr_side**2 // 2, None]

    def overlap_add(self, windows: Tensor, cell: int, side: int) -> Tensor:
        """The planes that hold the sum of the windows, each in its place and with its pose undone."""
        area, (count, height, width) = side * side, self.grid
        order = pose_orders(side, windows.device)[self.pose]
        places = torch.eye(area, dtype=windows.dtype, device=windows.device).view(-1, 1, side, side)
        planes = []
        for posed in (windows * self.sign).split(area, dim=1):
            unposed = torch.zeros_like(posed).scatter(1, order, posed)
            everywhere = posed.new_zeros(count * height * width, area).index_put((self.rows,), unposed)
            everywhere = everywhere.view(count, height, width, area).movedim(-1, 1)
            planes.append(functional.conv_transpose2d(everywhere, places, stride=cell))
        border = (side + cell) // 2
        return torch.cat(planes, dim=1)[..., border:-border, border:-border]
