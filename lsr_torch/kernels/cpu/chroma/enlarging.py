"""The bicubic enlargement of lines, a row at a time: horizontally into a ring of TAPS rows, and then vertically.

A row of the ring holds a vector of each of the LINE planes in turn, so that one pointer finds them all.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from lsr_torch.imaging.resize import resampling_taps
from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array, Vector, every
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import fma, get, load, put, shuffler

TAPS = 4
# The offsets of Cb and Cr, and their slopes.
LINE = 4
Starts = tuple[int, int, int, int]

_zip_low, _zip_high = shuffler(0, 8, 1, 9, 2, 10, 3, 11), shuffler(4, 12, 5, 13, 6, 14, 7, 15)


class Taps(NamedTuple):
    """The input samples that each output sample reads along one axis. Both arrays are (output samples, taps)."""

    indices: Array
    weights: Array


class Across(NamedTuple):
    """Horizontal taps for whole vectors. An output vector is a sum of input samples, each times a vector of weights.

    This needs no gather, so one loop serves every scale and chroma siting.
    """

    firsts: Array  # The first old sample that each vector reads.
    patterns: Array  # The index in `weights` for each vector. An integer scale needs only a few distinct patterns.
    weights: Array  # (patterns, old samples, LANES)
    # A scale of 2 has a faster loop, since its speed matters most. That loop handles the vectors from 1 up to this one.
    doubled: int
    doubling: Array  # (2, TAPS): the weights of even and of odd samples


class Resampling(NamedTuple):
    down: Taps
    across: Across


class Down(NamedTuple):
    """Where in the ring one new row's taps start, and their weights."""

    starts: Starts
    weights: tuple[Vector, ...]


def _doubling(taps: Taps) -> tuple[int, Array]:
    """Return the first vector, after vector 0, whose taps are not those of a plain doubling, and their weights."""
    indices, weights = (part[LANES:] for part in taps)
    if len(weights) < 2 or weights.shape[1] != TAPS:
        return 0, np.zeros((2, TAPS), np.float32)
    new = LANES + np.arange(len(indices))
    regular = (indices == (new[:, None] + 1) // 2 - 2 + np.arange(TAPS)) & (weights == weights[new % 2])
    return 1 + int(regular.all(1).cumprod().sum()) // LANES, weights[:2]


def in_vectors(taps: Taps) -> Across:
    indices, weights = (np.pad(part, ((0, -len(part) % LANES), (0, 0)), "edge") for part in taps)
    indices, weights = (part.reshape(-1, LANES, part.shape[1]) for part in (indices, weights))
    lowest, highest = indices.min((1, 2)), indices.max((1, 2))
    span = (highest - lowest).max() + 1
    # No vector may read past the end of the row, even with a weight of zero.
    firsts = np.minimum(lowest, highest.max() + 1 - span)
    dense = np.zeros((len(firsts), span, LANES), np.float32)
    vectors, lanes, _ = np.indices(indices.shape)
    np.add.at(dense, (vectors, indices - firsts[:, None, None], lanes), weights)
    distinct, patterns = np.unique(dense, axis=0, return_inverse=True)
    firsts, patterns = firsts.astype(np.int32), patterns.ravel().astype(np.int32)
    return Across(firsts, patterns, np.ascontiguousarray(distinct), *_doubling(taps))


@lru_cache(maxsize=32)
def bicubic_taps(size: int, scale: int) -> Taps:
    index, weights = resampling_taps(size, size * scale, 1 / scale, "bicubic", torch.device("cpu"))
    return Taps(index.T.int().contiguous().numpy(), weights.T.float().contiguous().numpy())


@lru_cache(maxsize=32)
def bicubic(height: int, width: int, scale: int) -> Resampling:
    return Resampling(bicubic_taps(height, scale), in_vectors(bicubic_taps(width, scale)))


@inline
def ring_shape(width: int) -> tuple[int, int]:
    """Return the shape of a ring for `width` output columns."""
    return TAPS, (width + LANES - 1) // LANES * LANES * LINE


@inline
def _widen_any(lines: Array, starts: Starts, across: Across, vector: int, ring: Array, to: int) -> None:
    span = across.weights.shape[1]
    first, pattern = get(across.firsts, vector), get(across.patterns, vector) * span
    a = b = c = d = every(0)
    for tap in range(span):
        weights, at = load(across.weights, (pattern + tap) * LANES, LANES), first + tap
        a = fma(every(get(lines, starts[0] + at)), weights, a)
        b = fma(every(get(lines, starts[1] + at)), weights, b)
        c = fma(every(get(lines, starts[2] + at)), weights, c)
        d = fma(every(get(lines, starts[3] + at)), weights, d)
    put(ring, to, a)
    put(ring, to + LANES, b)
    put(ring, to + 2 * LANES, c)
    put(ring, to + 3 * LANES, d)


@inline
def _four_weights(weights: Array, at: int) -> tuple[Vector, ...]:
    return (
        every(get(weights, at)),
        every(get(weights, at + 1)),
        every(get(weights, at + 2)),
        every(get(weights, at + 3)),
    )


@inline
def _weighted(values: Array, starts: Starts, at: int, weights: tuple[Vector, ...]) -> Vector:
    (a, b, c, d), (wa, wb, wc, wd) = starts, weights
    total = fma(load(values, b + at, LANES), wb, load(values, a + at, LANES) * wa)
    return fma(load(values, d + at, LANES), wd, fma(load(values, c + at, LANES), wc, total))


@inner
def widen(lines: Array, starts: Starts, across: Across, left: int, ring: Array, row: int) -> None:
    """Enlarge a row of lines across, from the new column `left`. `starts` is where each plane's column 0 would be."""
    vector, to = left // LANES, row % TAPS * ring.shape[1]
    end = vector + ring.shape[1] // (LINE * LANES)
    even_weights, odd_weights = _four_weights(across.doubling, 0), _four_weights(across.doubling, TAPS)
    while vector < end:
        # These are the same sums in the same order as the general ones, without the terms that have no weight.
        while 0 < vector < min(end, across.doubled) - 1:
            for plane in range(LINE):
                at = starts[plane] + vector * (LANES // 2)
                even, odd = (
                    _weighted(lines, (-2, -1, 0, 1), at, even_weights),
                    _weighted(lines, (-1, 0, 1, 2), at, odd_weights),
                )
                put(ring, to + plane * LANES, _zip_low(even, odd))
                put(ring, to + (LINE + plane) * LANES, _zip_high(even, odd))
            vector, to = vector + 2, to + 2 * LINE * LANES
        if vector < end:
            _widen_any(lines, starts, across, vector, ring, to)
            vector, to = vector + 1, to + LINE * LANES


@inner
def hold_lines(lines: Array, resampling: Resampling, y: int, ring: Array, held: Array) -> None:
    """Load into `ring` the rows of (planes, H, W) `lines` that output row `y` reads. `held` lists the rows in it.

    The rows are consecutive, so they never collide in the ring. If there are only three planes, the last is repeated.
    """
    planes, height, width = lines.shape
    for tap in range(TAPS):
        row = np.intp(get(resampling.down.indices, y * TAPS + tap))
        if held[row % TAPS] != row:
            held[row % TAPS], at, size = row, row * width, height * width
            widen(lines, (at, at + size, at + 2 * size, at + (planes - 1) * size), resampling.across, 0, ring, row)


@inline
def taps_down(ring: Array, taps: Taps, y: int) -> Down:
    rows, size = taps.indices[y], ring.shape[1]
    starts = (rows[0] % TAPS * size, rows[1] % TAPS * size, rows[2] % TAPS * size, rows[3] % TAPS * size)
    return Down(starts, _four_weights(taps.weights, y * TAPS))


@inline
def enlarged(ring: Array, down: Down, plane: int, x: int) -> Vector:
    """One plane from column `x` of the ring, which is a multiple of LANES."""
    return _weighted(ring, down.starts, x * LINE + plane * LANES, down.weights)


@inline
def chroma_at(ring: Array, down: Down, x: int, level: Vector) -> tuple[Vector, Vector]:
    """Cb and Cr from column `x`, where the full-range luma is `level`."""
    cb = fma(enlarged(ring, down, 2, x), level, enlarged(ring, down, 0, x))
    return cb, fma(enlarged(ring, down, 3, x), level, enlarged(ring, down, 1, x))
