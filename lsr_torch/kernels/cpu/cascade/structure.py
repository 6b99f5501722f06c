"""`features.structure.analyse`, along rows. Coordinates count cells of the padded images."""

from typing import Any

import numpy as np

from lsr_torch.features.structure import ENERGY_FLOOR, LINEAR_TIE, TENSOR_TIE
from lsr_torch.imaging.poses import FLIP_COLUMNS, FLIP_ROWS, TRANSPOSE
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import convert, fma, get, load, magnitude, put, root, splat, where_less

LANES = 8
Array = np.ndarray


@inline
def _all(value: float) -> Any:
    return splat(np.float32(value), LANES)


@inner
def cell_tensors(phases: Array, y: int, cells: int, neighbours: Array, tensors: Array) -> None:
    """Fill tensors[:3, 1 : cells - 1] for one row of cells. Each pixel's `neighbours` are right, left, below, above."""
    _, count, stride = phases.shape
    for x in range(1, cells - 1, LANES):
        xx = xy = yy = _all(0)
        at = y * count * stride + x
        for pixel in range(0, neighbours.size, 4):
            right, left = get(neighbours, pixel), get(neighbours, pixel + 1)
            below, above = get(neighbours, pixel + 2), get(neighbours, pixel + 3)
            across = load(phases, at + right, LANES) - load(phases, at + left, LANES)
            down = load(phases, at + below, LANES) - load(phases, at + above, LANES)
            xx, xy, yy = fma(across, across, xx), fma(across, down, xy), fma(down, down, yy)
        put(tensors, x, (xx - yy) * _all(0.25))
        put(tensors, stride + x, xy * _all(0.5))
        put(tensors, 2 * stride + x, (xx + yy) * _all(0.25))


@inline
def _line(maps: Array, at: int, step: int, middle: float) -> Any:
    return fma(load(maps, at, LANES), _all(middle), load(maps, at - step, LANES) + load(maps, at + step, LANES))


@inline
def _sum3(maps: Array, at: int, step: int, middle: float) -> Any:
    sides = _line(maps, at - 1, step, middle) + _line(maps, at + 1, step, middle)
    return fma(_line(maps, at, step, middle), _all(middle), sides) * _all(1 / (2 + middle) ** 2)


@inner
def smooth_tensors(fine: Array, middle: Array) -> None:
    """Blur (rows, 3, stride) tensors. The first and last rows are left out."""
    step = 3 * fine.shape[2]
    for at in range(step + 1, fine.size - step - LANES, LANES):
        put(middle, at, _sum3(fine, at, step, 2))


@inline
def _put_shape(terms: Array, at: int, axial: Any, diagonal: Any) -> None:
    stride = terms.shape[1]
    put(terms, at, axial)
    put(terms, at + stride, diagonal)
    put(terms, at + 2 * stride, axial * axial + diagonal * diagonal)
    put(terms, at + 3 * stride, diagonal / (magnitude(axial) + magnitude(diagonal) + _all(TENSOR_TIE)))


@inner
def describe_row(
    lr: Array, y: int, first: int, last: int, fine: Array, middle: Array, row: int, terms: Array, poses: Array
) -> None:
    """Fill terms[:, first:last] and poses[first:last], where a pose has 8 added if its sign is negative."""
    stride = lr.shape[1]
    zero, one, minus, floor = _all(0), _all(1), _all(-1), _all(ENERGY_FLOOR)
    for x in range(first, last, LANES):
        at = y * stride + x
        centre, left, right = load(lr, at, LANES), _line(lr, at - 1, stride, 2), _line(lr, at + 1, stride, 2)
        peak = centre * _all(16) - fma(_line(lr, at, stride, 2), _all(2), left + right)
        sign = where_less(peak, _all(-LINEAR_TIE), minus, one)
        down = _line(lr, at + stride, 1, 2) - _line(lr, at - stride, 1, 2)

        at = row * 3 * stride + x
        axial, diagonal = load(middle, at, LANES), load(middle, at + stride, LANES)
        energy = load(middle, at + 2 * stride, LANES) + floor
        tie = energy * _all(-TENSOR_TIE)
        turn, mirror = where_less(axial, tie, minus, one), where_less(diagonal, tie, minus, one)
        slope = sign * where_less(turn, zero, down, right - left)
        rising = where_less(slope, _all(-LINEAR_TIE), minus, one)
        pose = where_less(turn, zero, _all(TRANSPOSE), zero) + where_less(sign, zero, _all(8), zero)
        pose = pose + where_less(rising * where_less(turn, zero, mirror, one), zero, _all(FLIP_COLUMNS), zero)
        pose = pose + where_less(rising * where_less(turn, zero, one, mirror), zero, _all(FLIP_ROWS), zero)
        put(poses, x, convert(pose, np.int32))

        contrast, share = root(energy), one / energy
        fine_energy, wide_energy = load(fine, at + 2 * stride, LANES), _sum3(middle, at + 2 * stride, 3 * stride, 1)
        put(terms, x, contrast)
        put(terms, stride + x, sign * (centre - _all(0.5)))
        put(terms, 2 * stride + x, magnitude(peak) * contrast * share)
        put(terms, 3 * stride + x, magnitude(slope) * contrast * share)
        put(terms, 4 * stride + x, fine_energy * share)
        put(terms, 5 * stride + x, wide_energy * share)
        _put_shape(terms, 8 * stride + x, turn * axial * share, mirror * diagonal * share)
        share = one / (fine_energy + floor)
        put(terms, 6 * stride + x, turn * load(fine, at, LANES) * share)
        put(terms, 7 * stride + x, mirror * load(fine, at + stride, LANES) * share)
        share = one / (wide_energy + floor)
        axial, diagonal = _sum3(middle, at, 3 * stride, 1), _sum3(middle, at + stride, 3 * stride, 1)
        _put_shape(terms, 12 * stride + x, turn * axial * share, mirror * diagonal * share)
