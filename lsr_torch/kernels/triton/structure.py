"""`stages.structure.analyse`: each cell's pose, sign, contrast and terms."""

from typing import NamedTuple

import triton
import triton.language as tl

from lsr_torch.kernels.triton.launch import kernel
from lsr_torch.kernels.triton.padded_planes import PADDING, plane_start
from lsr_torch.stages import structure

TERMS = tl.constexpr(structure.TERMS)
ENERGY_FLOOR = tl.constexpr(structure.ENERGY_FLOOR)
LINEAR_TIE = tl.constexpr(structure.LINEAR_TIE)
TENSOR_TIE = tl.constexpr(structure.TENSOR_TIE)
# The reference's (1, 2, 1), and that followed by (1, 1, 1), each as one filter.
MIDDLE_TAPS = tl.constexpr((0.0, 1 / 4, 2 / 4, 1 / 4, 0.0))
WIDE_TAPS = tl.constexpr((1 / 12, 3 / 12, 4 / 12, 3 / 12, 1 / 12))


class Pose(NamedTuple):
    """The three flags of each cell's canonical pose, in the order in which they apply."""

    flip_columns: tl.tensor
    flip_rows: tl.tensor
    transposed: tl.tensor


@kernel
def cell_tensors(
    estimate: tl.tensor, tensors: tl.tensor, height: int, width: int, SCALE: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """Fill three planes, laid out as the padded LR image is, with xx - yy, 2 xy and xx + yy. The rim is left out."""
    rows, columns = height + 2 * PADDING, width + 2 * PADDING
    estimate += plane_start(height, width, SCALE)
    tensors += 3 * plane_start(height, width, 1)
    at, stride = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), columns * SCALE
    y, x = at // columns, at % columns
    inside = (y > 0) & (y < rows - 1) & (x > 0) & (x < columns - 1)
    xx, xy, yy = tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.float32)
    for row in range(SCALE):
        for column in tl.static_range(SCALE):
            pixel = estimate + (y * SCALE + row) * stride + x * SCALE + column
            across = tl.load(pixel + 1, inside, 0.0) - tl.load(pixel - 1, inside, 0.0)
            down = tl.load(pixel + stride, inside, 0.0) - tl.load(pixel - stride, inside, 0.0)
            xx, xy, yy = xx + across * across, xy + across * down, yy + down * down
    tl.store(tensors + at, (xx - yy) * 0.25, inside)
    tl.store(tensors + rows * columns + at, xy * 0.5, inside)
    tl.store(tensors + 2 * rows * columns + at, (xx + yy) * 0.25, inside)


@triton.jit
def _three_scales(plane: tl.tensor, stride: tl.tensor) -> tuple[tl.tensor, ...]:
    """Return one entry of the fine, the middle and the wide tensor."""
    middle, wide = tl.zeros(plane.shape, tl.float32), tl.zeros(plane.shape, tl.float32)
    for row in tl.static_range(5):
        for column in tl.static_range(5):
            value = tl.load(plane + ((row - 2) * stride + (column - 2)))
            wide += value * (WIDE_TAPS[row] * WIDE_TAPS[column])
            if MIDDLE_TAPS[row] * MIDDLE_TAPS[column] > 0:
                middle += value * (MIDDLE_TAPS[row] * MIDDLE_TAPS[column])
    return tl.load(plane), middle, wide


@triton.jit
def _line(middle: tl.tensor, step: tl.tensor) -> tl.tensor:
    return tl.load(middle - step) + tl.load(middle + step) + 2 * tl.load(middle)


@triton.jit
def _direction(axial: tl.tensor, diagonal: tl.tensor, energy: tl.tensor) -> tuple[tl.tensor, ...]:
    """Return a posed tensor's axial, diagonal, coherence and angle terms."""
    axial, diagonal = axial / (energy + ENERGY_FLOOR), diagonal / (energy + ENERGY_FLOOR)
    angle = diagonal / (tl.abs(axial) + tl.abs(diagonal) + TENSOR_TIE)
    return axial, diagonal, axial * axial + diagonal * diagonal, angle


@triton.jit
def describe(
    lr: tl.tensor, tensors: tl.tensor, stride: tl.tensor, size: tl.tensor
) -> tuple[Pose, tl.tensor, tl.tensor, tuple[tl.tensor, ...]]:
    """Return the pose, the sign, the contrast and the terms.

    `lr` and `tensors` point at each cell, in planes of `size` values.
    """
    fine_axial, axial, wide_axial = _three_scales(tensors, stride)
    fine_diagonal, diagonal, wide_diagonal = _three_scales(tensors + size, stride)
    fine_energy, energy, wide_energy = _three_scales(tensors + 2 * size, stride)

    level, left, right = tl.load(lr), _line(lr - 1, stride), _line(lr + 1, stride)
    peak = 16 * level - (left + right + 2 * _line(lr, stride))
    sign = tl.where(peak < -LINEAR_TIE, -1.0, 1.0)

    floored = energy + ENERGY_FLOOR
    transposed, mirrored = axial < floored * -TENSOR_TIE, diagonal < floored * -TENSOR_TIE
    slope = sign * tl.where(transposed, _line(lr + stride, 1) - _line(lr - stride, 1), right - left)
    falling = slope < -LINEAR_TIE
    pose = Pose(falling ^ (mirrored & transposed), falling ^ (mirrored & ~transposed), transposed)

    contrast = tl.sqrt_rn(floored)
    turn, mirror = tl.where(transposed, -1.0, 1.0), tl.where(mirrored, -1.0, 1.0)
    fine = _direction(turn * fine_axial, mirror * fine_diagonal, fine_energy)
    middle = _direction(turn * axial, mirror * diagonal, energy)
    wide = _direction(turn * wide_axial, mirror * wide_diagonal, wide_energy)
    local = contrast, sign * (level - 0.5), tl.abs(peak) / contrast, tl.abs(slope) / contrast
    terms = local + (fine_energy / floored, wide_energy / floored, fine[0], fine[1]) + middle + wide  # noqa: RUF005
    return pose, sign, contrast, terms
