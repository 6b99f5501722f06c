"""Ring buffers of rows, which let a chain of passes stay in the cache.

A ring is (rows, planes, stride), and keeps only the rows that later passes still need. A row has MARGIN copies of its
end pixels on each side, and rows outside the image are its first or last.
"""

from typing import NamedTuple

import numpy as np

from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array, every
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import get, put

# This must be at least the widest spacing.
MARGIN = 16
# The planes of the source ring. The last is the blurred luma.
LUMA, CB, CR, SOFT = range(4)
SOURCE_PLANES = 4


class Size(NamedTuple):
    """The size of the image that passes through the rings."""

    height: int
    width: int


@inline
def stride_for(width: int) -> int:
    """Return a row's stride, with room for the margins. An odd number of cache lines avoids conflicts in the cache."""
    return (width + 2 * MARGIN + LANES + 15) // 32 * 32 + 16


@inline
def row_start(ring: Array, y: int, height: int) -> int:
    """Where row `y` of the ring's first plane starts."""
    place = np.uint32(min(max(y, 0), height - 1)) % np.uint32(ring.shape[0])
    return np.intp(place) * ring.shape[1] * ring.shape[2] + MARGIN


@inline
def rows_around(ring: Array, y: int, spacing: int, height: int) -> tuple[int, int, int]:
    return row_start(ring, y - spacing, height), row_start(ring, y, height), row_start(ring, y + spacing, height)


@inner
def fill_margins(ring: Array, start: int, planes: int, width: int) -> None:
    for plane in range(planes):
        at = start + plane * ring.shape[2]
        first, last = every(get(ring, at)), every(get(ring, at + width - 1))
        for x in range(0, MARGIN, LANES):
            put(ring, at - MARGIN + x, first)
            put(ring, at + width + x, last)
