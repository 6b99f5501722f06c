"""The cells that a stage visits, and the windows around them in their canonical pose."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from lsr_torch.features.windows import rows_to_compute
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.imaging.poses import pose_orders
from lsr_torch.stages.lattices import ALL, lattice_mask
from lsr_torch.stages.spec import PADDING, StageSpec
from lsr_torch.stages.structure import STRUCTURE_REACH, Structure, analyse


def find_structure(lr: Tensor, estimate: Tensor, scale: int) -> Structure:
    """Return the structure of the (N, H + 2, W + 2) cells in and around (N, 1, H, W) LR images, from their estimate."""
    padded = pad_symmetric(lr[:, 0].detach(), PADDING), pad_symmetric(estimate[:, 0].detach(), PADDING * scale)
    return analyse(*padded, scale)


def visit_mask(structure: Structure, stage: StageSpec) -> Tensor:
    """Return (N, H + 2, W + 2): whether the stage visits each cell."""
    busy = structure.contrast > stage.least_contrast
    _, rows, columns = busy.shape
    return busy if stage.lattice == ALL else busy & lattice_mask(stage.lattice, rows, columns, busy.device)


class Cells(NamedTuple):
    """Some cells with their structure. `rows` holds their flat indices in (N, H + 2, W + 2)."""

    rows: Tensor
    pose: Tensor
    sign: Tensor
    contrast: Tensor
    terms: Tensor

    @classmethod
    def at(cls, structure: Structure, rows: Tensor) -> "Cells":
        return cls(rows, *(values.flatten(0, 2)[rows] for values in structure))

    @classmethod
    def where(cls, structure: Structure, mask: Tensor) -> "Cells":
        """Select the cells where `mask` is set.

        While tracing, all cells are kept, and the masked-out ones get a sign of 0.
        """
        return cls.at(structure._replace(sign=structure.sign * mask), rows_to_compute(mask.flatten()))


def posed_offsets(side: int, cell: int, stride: int, device: torch.device | None = None) -> Tensor:
    """Return (8, side * side): for each pose, the flat offsets of a centred window from its cell's first pixel."""
    order, margin = pose_orders(side, device), (side - cell) // 2
    return (order // side - margin) * stride + order % side - margin


class Windows:
    """Reads and writes the windows around some cells of (N, 1, H, W) LR images.

    Planes are (N, P, H * cell, W * cell), and windows are (cells, P * side * side), in the canonical pose.
    """

    def __init__(self, lr: Tensor, cells: Cells) -> None:
        self.lr, self.grid = lr, (lr.shape[0], lr.shape[2] + 2, lr.shape[3] + 2)
        self.rows, self.pose, self.sign = cells.rows, cells.pose, cells.sign[:, None]

    def read(self, planes: Tensor, cell: int, side: int) -> Tensor:
        padded = pad_symmetric(planes, PADDING * cell).transpose(0, 1)
        _, count, height, width = padded.shape
        image, y, x = (torch.arange(size, device=planes.device) for size in (count, *self.grid[1:]))
        lines = image[:, None] * height + (y + STRUCTURE_REACH) * cell
        corners = (lines[..., None] * width + (x + STRUCTURE_REACH) * cell).flatten()
        at = posed_offsets(side, cell, width, planes.device).index_select(0, self.pose) + corners[self.rows, None]
        windows = [plane.flatten().index_select(0, at.flatten()).view(at.shape) for plane in padded.unbind()]
        return torch.cat(windows, dim=1) * self.sign

    def inputs(self, estimate: Tensor, stage: StageSpec) -> Tensor:
        """Return the LR window followed by the estimate's window, with the cell's own LR pixel subtracted from both."""
        near = self.read(self.lr, 1, stage.lr_window)
        both = torch.cat([near, self.read(estimate, stage.scale, stage.input_side)], dim=1)
        return both - near[:, stage.lr_window**2 // 2, None]

    def overlap_add(self, windows: Tensor, cell: int, side: int) -> Tensor:
        """Undo each window's pose, add it at its cell's position, and return the planes that hold the sums."""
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
