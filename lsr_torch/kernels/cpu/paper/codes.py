"""The features of a block of pixels, as the quantiser's codes.

The pixels of a block are scattered over the image. Their patches are first gathered tap by tap, so that a filter is a
sum of whole vectors. The codes then come out feature by feature, which is how the trees read them.
"""

import numpy as np

from lsr_torch.features.quantiser import MIDDLE_CODE
from lsr_torch.features.representations import PATCH
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.paper.intrinsics import BYTES, NARROWED, SEGMENT, gather_segments, narrow
from lsr_torch.kernels.cpu.paper.tables import Features
from lsr_torch.kernels.cpu.simd import Vector, convert, fma, get, join, load, magnitude, put, splat

# This many pixels are coded at once, which keeps both multipliers busy while their patches stay in the cache.
CODED = 2 * NARROWED
GATHERED = 2 * SEGMENT  # The pixels gathered at once.
LANES = 16  # One tap of this many pixels fills a cache line, which is also the widest vector.
# The most taps that a patch's segments can hold. Patches are gathered as (CODED / LANES, TAPS, LANES).
TAPS = PATCH * (PATCH + 1)
Array = np.ndarray


@inline
def _gather(ilr: Array, corners: Array, first: int, segments: Array, patches: Array) -> None:
    for pixel in range(0, CODED, GATHERED):
        at, place = first + pixel, pixel // LANES * LANES * TAPS + pixel % LANES
        starts = (get(corners, at), get(corners, at + 1), get(corners, at + 2), get(corners, at + 3))
        more = (get(corners, at + 4), get(corners, at + 5), get(corners, at + 6), get(corners, at + 7))
        for segment in range(len(segments)):
            taps = gather_segments(ilr, get(segments, segment), starts + more)
            for tap in range(SEGMENT):
                put(patches, place + (segment * SEGMENT + tap) * LANES, taps[tap])


@inline
def _load_tap(patches: Array, at: int) -> Vector:
    return join(load(patches, at, LANES), load(patches, at + TAPS * LANES, LANES))


@inline
def _put_codes(centred: Vector, spread: Vector, codes: Array, at: int) -> None:
    squashed = centred / (magnitude(centred) + spread)
    code = fma(squashed, splat(np.float32(MIDDLE_CODE), NARROWED), splat(np.float32(MIDDLE_CODE + 0.5), NARROWED))
    put(codes, at, narrow(convert(code, np.int32)))


@inner
def encode(
    ilr: Array, corners: Array, count: int, features: Features, segments: Array, patches: Array, codes: Array
) -> None:
    """Code the first `count` patches that start at `corners` in `ilr`.

    `segments` holds the offsets in `ilr` of a patch's segments, and `codes` is (pixels / BYTES, features, BYTES).
    """
    rows = codes.shape[1]
    for first in range(0, count, CODED):
        back_at = first * rows + NARROWED // BYTES * rows * BYTES + NARROWED % BYTES
        _gather(ilr, corners, first, segments, patches)
        for feature in range(features.size):
            front = back = splat(get(features.biases, feature), NARROWED)
            for tap in range(get(features.starts, feature), get(features.starts, feature + 1)):
                at, weight = np.int64(get(features.offsets, tap)), splat(get(features.weights, tap), NARROWED)
                front = fma(_load_tap(patches, at), weight, front)
                back = fma(_load_tap(patches, at + NARROWED * TAPS), weight, back)
            spread = splat(get(features.spreads, feature), NARROWED)
            _put_codes(front, spread, codes, first * rows + feature * BYTES)
            _put_codes(back, spread, codes, back_at + feature * BYTES)
