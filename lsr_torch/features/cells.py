"""The windows around cells, in their canonical pose."""

import torch
from torch import Tensor

from lsr_torch.features.structure import ENERGY_FLOOR, STRUCTURE_REACH, analyse
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.imaging.poses import pose_orders

LR_WINDOW = 5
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
    """The (N, H + 2, W + 2) cells in and around (N, 1, H, W) LR images, flattened, seen with their HR estimate."""

    def __init__(self, lr: Tensor, estimate: Tensor, scale: int) -> None:
        self.scale = scale
        self.lr = pad_symmetric(lr[:, 0], PADDING)
        self.estimate = pad_symmetric(estimate[:, 0], PADDING * scale)
        structure = analyse(self.lr.detach(), self.estimate.detach(), scale)
        self.grid = structure.pose.shape
        self.pose, self.sign, self.contrast, self.terms = (values.flatten(0, 2) for values in structure)

    def window(self, padded: Tensor, cell: int, side: int, chosen: Tensor) -> Tensor:
        """Gather (chosen, side * side) from images with `cell` pixels a cell and PADDING cells around them."""
        count, height, width = padded.shape
        image, y, x = (torch.arange(size, device=chosen.device) for size in (count, *self.grid[1:]))
        rows = image[:, None] * height + (y + STRUCTURE_REACH) * cell
        corners = (rows[..., None] * width + (x + STRUCTURE_REACH) * cell).flatten()
        at = posed_offsets(side, cell, width, chosen.device).index_select(0, self.pose[chosen]) + corners[chosen, None]
        return padded.flatten().index_select(0, at.flatten()).view(at.shape) * self.sign[chosen, None]

    def inputs(self, side: int, chosen: Tensor) -> Tensor:
        """What a stage sees: the LR window, then the estimate's `side` x `side` one, less the cell's LR pixel."""
        lr = self.window(self.lr, 1, LR_WINDOW, chosen)
        estimate = self.window(self.estimate, self.scale, side, chosen)
        return torch.cat([lr, estimate], dim=1) - lr[:, LR_WINDOW**2 // 2, None]
