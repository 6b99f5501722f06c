"""The bicubic enlargement of lines, a row at a time."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch

from lsr_torch.imaging.resize import resampling_taps
from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array, every, padded
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import fma, get, load, put, splat

TAPS = 4
# The offsets of Cb and Cr, and their slopes.
LINE = 4


@lru_cache(maxsize=32)
def bicubic_taps(size: int, scale: int) -> tuple[Array, Array]:
    index, weights = resampling_taps(size, size * scale, 1 / scale, "bicubic", torch.device("cpu"))
    return index.T.int().contiguous().numpy(), weights.T.float().contiguous().numpy()


@kernel
def empty_ring(width: int) -> tuple[Array, Array]:
    """Room for TAPS rows of lines, and the number of the row that each place holds."""
    return np.zeros((TAPS, LINE, padded(width + LANES + LINE)), np.float32), np.full(TAPS, -1)


@inner
def hold_lines(lines: Array, rows: Array, columns: Array, weights: Array, ring: Array, held: Array) -> None:
    """See that `ring`, (TAPS, LINE, stride), holds these rows of (H, W, LINE) `lines`, enlarged across."""
    stride, one_line = ring.shape[2], ring.size - LINE
    for row in rows:
        if held[row % TAPS] != row:
            held[row % TAPS] = row
            start, to = row * lines.shape[1], row % TAPS * LINE * stride
            for x in range(len(columns)):
                total = splat(np.float32(0), LINE)
                for tap in range(TAPS):
                    line = load(lines, (start + get(columns, x * TAPS + tap)) * LINE, LINE)
                    total = fma(line, splat(get(weights, x * TAPS + tap), LINE), total)
                put(ring, one_line, total)  # The padding of the last row serves to take the vector apart.
                for part in range(LINE):
                    put(ring, to + part * stride + x, get(ring, one_line + part))


@inline
def ring_taps(ring: Array, rows: Array, weights: Array) -> Any:
    """Where in the ring an output row's taps start, and their weights."""
    size = LINE * ring.shape[2]
    starts = (rows[0] % TAPS * size, rows[1] % TAPS * size, rows[2] % TAPS * size, rows[3] % TAPS * size)
    return starts, (every(weights[0]), every(weights[1]), every(weights[2]), every(weights[3]))


@inline
def enlarged_down(ring: Array, taps: Any, at: int) -> Any:
    (a, b, c, d), (wa, wb, wc, wd) = taps
    total = fma(load(ring, b + at, LANES), wb, load(ring, a + at, LANES) * wa)
    return fma(load(ring, d + at, LANES), wd, fma(load(ring, c + at, LANES), wc, total))


@inline
def chroma_at(ring: Array, taps: Any, x: int, level: Any) -> Any:
    """Cb and Cr from column `x`, where the full-range luma is `level`."""
    stride = ring.shape[2]
    cb = fma(enlarged_down(ring, taps, x + 2 * stride), level, enlarged_down(ring, taps, x))
    return cb, fma(enlarged_down(ring, taps, x + 3 * stride), level, enlarged_down(ring, taps, x + stride))
