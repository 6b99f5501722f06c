"""The passes of guided chroma over the planes of a frame. Each runs on the calling thread."""

import numpy as np

from lsr_torch.kernels.cpu.chroma.enlarging import TAPS, Resampling, chroma_at, hold_lines, ring_shape, taps_down
from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array, Vector, every, least, most, put_up_to
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import convert, fma, get, load, put


@inner
def _luma_row(luma: Array, resampling: Resampling, y: int, peak: np.float32, spare: Array, out: Array) -> None:
    """Resample one row of integer luma to the places of the chroma samples, as whole vectors in [0, 1]."""
    (down, across), width = resampling, luma.shape[1]
    for x in range(width):
        put(spare, x, np.float32(0))
    for tap in range(down.indices.shape[1]):
        start, weight = down.indices[y, tap] * width, down.weights[y, tap] / peak
        for x in range(width):
            put(spare, x, get(spare, x) + np.float32(get(luma, start + x)) * weight)
    span = across.weights.shape[1]
    for vector in range(len(across.firsts)):
        first, pattern, total = get(across.firsts, vector), get(across.patterns, vector) * span, every(0)
        for tap in range(span):
            total = fma(every(get(spare, first + tap)), load(across.weights, (pattern + tap) * LANES, LANES), total)
        put(out, vector * LANES, total)


@kernel
def to_planes(luma: Array, resampling: Resampling, cb: Array, cr: Array, peak: np.float32, out: Array) -> None:
    """Write the float32 YCbCr, (3, H, W), that the model reads, from integer planes. It has the size of `cb`."""
    (_, height, width), grey = out.shape, (peak + np.float32(1)) * np.float32(0.5)
    spare, row = np.empty(luma.shape[1], np.float32), np.empty(width + LANES, np.float32)
    for y in range(height):
        _luma_row(luma, resampling, y, peak, spare, row)
        for x in range(width):
            put(out, y * width + x, get(row, x))
    for at in range(cb.size):
        put(out, cb.size + at, (np.float32(get(cb, at)) - grey) / peak)
        put(out, 2 * cb.size + at, (np.float32(get(cr, at)) - grey) / peak)


@inline
def _put_levels(out: Array, at: int, count: int, chroma: Vector, peak: np.float32) -> None:
    grey = (peak + np.float32(2)) * np.float32(0.5)  # The extra half level makes the truncation round to nearest.
    levels = least(most(fma(chroma, every(peak), every(grey)), every(0)), every(peak))
    put_up_to(out, at, count, convert(levels, out.dtype.type))


@kernel
def follow_luma(
    luma: Array, of_luma: Resampling, peak: np.float32, lines: Array, of_lines: Resampling, out: Array
) -> None:
    """Write the levels of Cb and Cr, (2, H, W), that `lines` give for integer `luma`."""
    _, height, width = out.shape
    ring, held = np.zeros(ring_shape(width), np.float32), np.full(TAPS, -1)
    spare, row = np.empty(luma.shape[1], np.float32), np.empty(width + LANES, np.float32)
    for y in range(height):
        hold_lines(lines, of_lines, y, ring, held)
        down = taps_down(ring, of_lines.down, y)
        _luma_row(luma, of_luma, y, peak, spare, row)
        for x in range(0, width, LANES):
            cb, cr = chroma_at(ring, down, x, load(row, x, LANES))
            _put_levels(out, y * width + x, width - x, cb, peak)
            _put_levels(out, (height + y) * width + x, width - x, cr, peak)
