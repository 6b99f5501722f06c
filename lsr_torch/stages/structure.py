"""The structure around each LR pixel: its canonical pose, its contrast, and terms to split on.

A cell is an LR pixel with its scale x scale HR pixels. Images are in [0, 1].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.poses import FLIP_COLUMNS, FLIP_ROWS, TRANSPOSE

TERMS = 16
# `analyse` needs this many cells of context on each side, and returns nothing for them.
STRUCTURE_REACH = 3
# Added to squared gradients, so that dividing by contrast does not blow up rounding noise.
ENERGY_FLOOR = (1 / WHITE) ** 2
# 8-bit images are full of exact ties. A comparison must pass these margins to change the pose, so that rounding errors
# cannot decide it.
LINEAR_TIE = 0.01 / WHITE
TENSOR_TIE = 1e-4


class Structure(NamedTuple):
    """Each field has one value per cell, except that `terms` has TERMS values along its last axis."""

    pose: Tensor
    sign: Tensor
    contrast: Tensor
    terms: Tensor


def _sum3(maps: Tensor, middle: float) -> Tensor:
    """Filter both axes with (1, middle, 1), normalised."""
    maps = maps[..., :-2, :] + maps[..., 2:, :] + middle * maps[..., 1:-1, :]
    return (maps[..., :-2] + maps[..., 2:] + middle * maps[..., 1:-1]) * (1 / (2 + middle) ** 2)


def _cell_tensors(estimate: Tensor, scale: int) -> Tensor:
    """Each cell's structure tensor as (xx - yy, 2 xy, xx + yy), for all but the outermost cells."""
    height, width = estimate.shape[-2:]
    across = (estimate[..., scale + 1 : width - scale + 1] - estimate[..., scale - 1 : -scale - 1])[:, scale:-scale]
    down = (estimate[:, scale + 1 : height - scale + 1] - estimate[:, scale - 1 : -scale - 1])[..., scale:-scale]
    products = torch.stack([across * across, across * down, down * down])
    rows = sum((products[..., phase::scale, :] for phase in range(1, scale)), products[..., ::scale, :])
    # This is the cell's mean squared gradient per LR pixel. The factor of 0.25 is (scale / 2)^2 / scale^2.
    xx, xy, yy = sum((rows[..., phase::scale] for phase in range(1, scale)), rows[..., ::scale]) * 0.25
    return torch.stack([xx - yy, 2 * xy, xx + yy])


def analyse(lr: Tensor, estimate: Tensor, scale: int) -> Structure:
    """Return the structure of (N, H, W) LR images from their (N, sH, sW) estimate.

    The result omits STRUCTURE_REACH cells on each side.

    In its canonical pose a cell's gradient lies within 45 degrees of the x axis and rises along it, and with its sign
    the centre is brighter than its neighbours. Sixteen variants of a patch thus share one leaf.
    """
    fine = _cell_tensors(estimate, scale)
    middle = _sum3(fine, 2)
    wide = _sum3(middle, 1)
    fine, middle = fine[..., 2:-2, 2:-2], middle[..., 1:-1, 1:-1]

    near = lr[:, 2:-2, 2:-2]
    centre = near[:, 1:-1, 1:-1]
    columns = near[:, :-2] + near[:, 2:] + 2 * near[:, 1:-1]
    rows = near[..., :-2] + near[..., 2:] + 2 * near[..., 1:-1]
    peak = 16 * centre - (columns[..., :-2] + columns[..., 2:] + 2 * columns[..., 1:-1])
    sign = 1 - 2 * (peak < -LINEAR_TIE).to(lr.dtype)

    tie = -TENSOR_TIE * (middle[2] + ENERGY_FLOOR)
    transposed, mirrored = middle[0] < tie, middle[1] < tie
    slope = sign * torch.where(transposed, rows[:, 2:] - rows[:, :-2], columns[..., 2:] - columns[..., :-2])
    falling = slope < -LINEAR_TIE
    flip_columns, flip_rows = falling ^ (mirrored & transposed), falling ^ (mirrored & ~transposed)
    pose = flip_columns.long() * FLIP_COLUMNS + flip_rows.long() * FLIP_ROWS + transposed.long() * TRANSPOSE

    contrast = (middle[2] + ENERGY_FLOOR).sqrt()
    turn, mirror = 1 - 2 * transposed.to(lr.dtype), 1 - 2 * mirrored.to(lr.dtype)
    terms = [contrast, sign * (centre - 0.5), peak.abs() / contrast, slope.abs() / contrast]
    terms += [fine[2] / (middle[2] + ENERGY_FLOOR), wide[2] / (middle[2] + ENERGY_FLOOR)]
    for tensor in (fine, middle, wide):
        axial, diagonal = turn * tensor[0] / (tensor[2] + ENERGY_FLOOR), mirror * tensor[1] / (tensor[2] + ENERGY_FLOOR)
        terms += [axial, diagonal]
        if tensor is not fine:  # Add the coherence, and a cheap value that grows with the angle.
            terms += [axial * axial + diagonal * diagonal, diagonal / (axial.abs() + diagonal.abs() + TENSOR_TIE)]
    return Structure(pose, sign, contrast, torch.stack(terms, dim=-1))
