"""The passes of guided chroma over the planes of a frame. Each runs on the calling thread."""

import numpy as np

from lsr_torch.kernels.cpu.chroma.enlarging import (
    chroma_at,
    empty_ring,
    hold_lines,
    ring_taps,
)
from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array
from lsr_torch.kernels.cpu.jit import inner, kernel
from lsr_torch.kernels.cpu.simd import get, load, put


@inner
def _luma_row(luma: Array, taps: tuple[Array, ...], y: int, gain: np.float32, spare: Array, out: Array) -> None:
    """Resample one row of integer luma to the places of the chroma samples."""
    rows, row_weights, columns, column_weights = taps
    width, count = luma.shape[1], columns.shape[1]
    for x in range(width):
        put(spare, x, np.float32(0))
    for tap in range(rows.shape[1]):
        start, weight = rows[y, tap] * width, row_weights[y, tap] * gain
        for x in range(width):
            put(spare, x, get(spare, x) + np.float32(get(luma, start + x)) * weight)
    for x in range(len(columns)):
        total = np.float32(0)
        for tap in range(x * count, (x + 1) * count):
            total += get(spare, get(columns, tap)) * get(column_weights, tap)
        put(out, x, total)


@kernel
def shrink_luma(luma: Array, taps: tuple[Array, ...], peak: np.float32, out: Array) -> None:
    """Write float32 in [0, 1]. `taps` has indices and weights for the rows and then the columns."""
    spare = np.empty(luma.shape[1], np.float32)
    for y in range(len(out)):
        _luma_row(luma, taps, y, np.float32(1) / peak, spare, out[y])


@kernel
def follow_luma(
    luma: Array, luma_taps: tuple[Array, ...], peak: np.float32, lines: Array, taps: tuple[Array, ...], out: Array
) -> None:
    """Write the levels of Cb and Cr, (2, H, W), that `lines` give for integer `luma`."""
    rows, row_weights, columns, column_weights = taps
    _, height, width = out.shape
    ring, held = empty_ring(width)
    stride, grey = ring.shape[2], (peak + np.float32(2)) * np.float32(0.5)  # The half level more is for rounding.
    spare, row = np.empty(luma.shape[1], np.float32), np.zeros(2 * stride, np.float32)
    for y in range(height):
        hold_lines(lines, rows[y], columns, column_weights, ring, held)
        down = ring_taps(ring, rows[y], row_weights[y])
        _luma_row(luma, luma_taps, y, np.float32(1) / peak, spare, row)
        for x in range(0, width, LANES):
            cb, cr = chroma_at(ring, down, x, load(row, x, LANES))
            put(row, x, cb)
            put(row, x + stride, cr)
        for plane in range(2):
            for x in range(width):
                level = min(max(get(row, plane * stride + x) * peak + grey, np.float32(0)), peak)
                put(out, (plane * height + y) * width + x, np.int32(level))
