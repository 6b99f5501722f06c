"""Cells' windows times a stage's basis, read straight from the images."""

from typing import Any

import numpy as np

from lsr_torch.imaging.poses import POSES
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import fma, get, load, put, splat

LANES = 16
GROUP = 5  # Cells of one pose that share each load of an offset and of the basis. More would spill registers.
Array = np.ndarray


@inline
def _add_window(image: Array, corners: Any, offsets: Array, pose: int, basis: Array, at: int, sums: Any) -> Any:
    a, b, c, d, e = sums
    taps, size = offsets.shape[1], basis.shape[1]
    for tap in range(taps):
        weights, offset = load(basis, at + tap * size, LANES), get(offsets, pose * taps + tap)
        a = fma(splat(get(image, corners[0] + offset), LANES), weights, a)
        b = fma(splat(get(image, corners[1] + offset), LANES), weights, b)
        c = fma(splat(get(image, corners[2] + offset), LANES), weights, c)
        d = fma(splat(get(image, corners[3] + offset), LANES), weights, d)
        e = fma(splat(get(image, corners[4] + offset), LANES), weights, e)
    return a, b, c, d, e


@inline
def _pick(table: Array, start: int, at: Any) -> Any:
    return (
        get(table, start + at[0]),
        get(table, start + at[1]),
        get(table, start + at[2]),
        get(table, start + at[3]),
        get(table, start + at[4]),
    )


@inner
def project(images: Any, offsets: Any, corners: Array, members: Array, counts: Array, basis: Array, out: Array) -> None:
    """Fill out[cell], before the cell's sign, for the counts[pose] cells that members[pose] lists.

    `images`, `offsets` and `corners` each hold the LR image's, then the estimate's.
    """
    size, zero = basis.shape[1], splat(np.float32(0), LANES)
    for pose in range(POSES):
        last = get(counts, pose) - 1
        for first in range(0, last + 1, GROUP):
            # A short group repeats its last cell.
            at = (first, min(first + 1, last), min(first + 2, last), min(first + 3, last), min(first + 4, last))
            cells = _pick(members, pose * members.shape[1], at)
            for start in range(0, size, LANES):
                sums = (zero, zero, zero, zero, zero)
                sums = _add_window(images[0], _pick(corners, 0, cells), offsets[0], pose, basis, start, sums)
                row = offsets[0].shape[1] * size + start
                sums = _add_window(
                    images[1], _pick(corners, corners.shape[1], cells), offsets[1], pose, basis, row, sums
                )
                put(out, cells[0] * size + start, sums[0])
                put(out, cells[1] * size + start, sums[1])
                put(out, cells[2] * size + start, sums[2])
                put(out, cells[3] * size + start, sums[3])
                put(out, cells[4] * size + start, sums[4])
