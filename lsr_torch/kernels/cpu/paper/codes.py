"""The features of a block of pixels, as the quantiser's codes.

The pixels of a block lie scattered. Their patches are first gathered tap by tap, so that a filter is a sum of whole
vectors, and the codes come out feature by feature, as the trees read them.
"""

from typing import Any

import numpy as np

from lsr_torch.features.quantiser import MIDDLE_CODE
from lsr_torch.features.representations import PATCH
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.paper.intrinsics import BYTES, SEGMENT, gather_segments, narrow
from lsr_torch.kernels.cpu.simd import convert, fma, get, load, magnitude, put, shuffler, splat

CODED = 2 * BYTES  # The pixels coded at once: their sums keep both multipliers busy, and their patches stay in cache.
LANES = 2 * SEGMENT  # The pixels gathered at once.
TAPS = PATCH * (PATCH + 1)  # The most that segments hold. Patches are gathered as (CODED / LANES, TAPS, LANES).
Array = np.ndarray
_join_8, _join_16 = shuffler(*range(2 * LANES)), shuffler(*range(4 * LANES))


@inline
def _gather(ilr: Array, corners: Array, first: int, segments: Array, patches: Array) -> None:
    for pixel in range(0, CODED, LANES):
        at = first + pixel
        starts = (get(corners, at), get(corners, at + 1), get(corners, at + 2), get(corners, at + 3))
        more = (get(corners, at + 4), get(corners, at + 5), get(corners, at + 6), get(corners, at + 7))
        for segment in range(len(segments)):
            taps = gather_segments(ilr, get(segments, segment), starts + more)
            for tap in range(SEGMENT):
                put(patches, pixel * TAPS + (segment * SEGMENT + tap) * LANES, taps[tap])


@inline
def _load_tap(patches: Array, at: int) -> Any:
    apart = TAPS * LANES
    first = _join_8(load(patches, at, LANES), load(patches, at + apart, LANES))
    return _join_16(first, _join_8(load(patches, at + 2 * apart, LANES), load(patches, at + 3 * apart, LANES)))


@inline
def _put_codes(centred: Any, spread: Any, codes: Array, at: int) -> None:
    squashed = centred / (magnitude(centred) + spread)
    code = fma(squashed, splat(np.float32(MIDDLE_CODE), BYTES), splat(np.float32(MIDDLE_CODE + 0.5), BYTES))
    put(codes, at, narrow(convert(code, np.int32)))


@inner
def encode(
    ilr: Array, corners: Array, count: int, features: Any, segments: Array, patches: Array, codes: Array
) -> None:
    """Code the first `count` patches that start at `corners` in `ilr`, by a `plan.Features`.

    `segments` are its segments' offsets in `ilr`, and `codes` is (pixels / BYTES, features, BYTES).
    """
    rows = codes.shape[1]
    for first in range(0, count, CODED):
        _gather(ilr, corners, first, segments, patches)
        for feature in range(features.count):
            front = back = splat(get(features.biases, feature), BYTES)
            for tap in range(get(features.starts, feature), get(features.starts, feature + 1)):
                at, weight = np.int64(get(features.offsets, tap)), splat(get(features.weights, tap), BYTES)
                front = fma(_load_tap(patches, at), weight, front)
                back = fma(_load_tap(patches, at + BYTES * TAPS), weight, back)
            at, spread = first * rows + feature * BYTES, splat(get(features.spreads, feature), BYTES)
            _put_codes(front, spread, codes, at)
            _put_codes(back, spread, codes, at + rows * BYTES)
