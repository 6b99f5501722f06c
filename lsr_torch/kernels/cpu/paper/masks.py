"""Every comparison that a forest makes, for a block of pixels, as masks of one bit a pixel.

Trees share most of their splits, so each distinct split is computed once. A code is at least a threshold if its high
nibble is greater, or if both of its nibbles are at least the threshold's. A ladder holds the masks of `nibble >= n` for
every n, so a split combines three masks from a feature's two ladders.
"""

import numpy as np

from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.paper.intrinsics import BYTES, reinterpret
from lsr_torch.kernels.cpu.paper.tables import PackedForest
from lsr_torch.kernels.cpu.simd import Vector, get, load, put, splat

BLOCK = 8 * BYTES  # The number of pixels whose bits fill a vector.
WORDS = BYTES // 8  # The number of uint64 words in a mask.
NIBBLE = 16
FEATURES_AT_ONCE = 8
LADDERS = 2 * NIBBLE + 1  # A feature's masks: low nibble >= 0 to 15, then high nibble >= 0 to 16.
Array = np.ndarray


@inline
def no_pixels() -> Vector:
    return splat(np.uint64(0), WORDS)


@inline
def all_pixels() -> Vector:
    return splat(~np.uint64(0), WORDS)


@inline
def _swap(a: Vector, b: Vector, distance: int, lower: int) -> tuple[Vector, Vector]:
    """Swap the `lower` bits of `b` with those `distance` above them in `a`."""
    shift = splat(np.uint64(distance), WORDS)
    changed = ((a >> shift) ^ b) & splat(np.uint64(lower), WORDS)
    return a ^ (changed << shift), b ^ changed


@inline
def transpose_bits(vectors: tuple[Vector, ...]) -> tuple[Vector, ...]:
    """Turn a block's eight vectors of bytes into the masks of their eight bits, lowest first, or back again."""
    a, b, c, d, e, f, g, h = vectors
    ones, twos, fours = 0x5555555555555555, 0x3333333333333333, 0x0F0F0F0F0F0F0F0F
    (a, b), (c, d) = _swap(a, b, 1, ones), _swap(c, d, 1, ones)
    (e, f), (g, h) = _swap(e, f, 1, ones), _swap(g, h, 1, ones)
    (a, c), (b, d) = _swap(a, c, 2, twos), _swap(b, d, 2, twos)
    (e, g), (f, h) = _swap(e, g, 2, twos), _swap(f, h, 2, twos)
    (a, e), (b, f) = _swap(a, e, 4, fours), _swap(b, f, 4, fours)
    (c, g), (d, h) = _swap(c, g, 4, fours), _swap(d, h, 4, fours)
    return a, b, c, d, e, f, g, h


@inline
def _words(codes: Array, at: int, vector: int) -> Vector:
    return reinterpret(load(codes, at + vector * codes.shape[1] * BYTES, BYTES), np.uint64)


@inline
def _put_ladder(bits: tuple[Vector, ...], ladders: Array, first: int) -> None:
    """Store the masks of where the number with these four bits is at least 0, 1 ... 15."""
    one, two, four, eight = bits
    for rung in range(NIBBLE):
        mask = one if rung & 1 else all_pixels()
        mask = two & mask if rung & 2 else two | mask
        mask = four & mask if rung & 4 else four | mask
        put(ladders, (first + rung) * WORDS, eight & mask if rung & 8 else eight | mask)


@inner
def compare_block(codes: Array, forest: PackedForest, cluster: int, ladders: Array, masks: Array) -> None:
    """Fill `masks` with the pixels that go right at each of a cluster's splits.

    `codes` is (BLOCK / BYTES, features, BYTES). `ladders` is (FEATURES_AT_ONCE, LADDERS, WORDS) zeros, or what
    the last call left.
    """
    starts = forest.split_starts[cluster]
    first = get(starts, 0)
    for part in range(len(starts) - 1):
        for feature in range(FEATURES_AT_ONCE):
            at = (part * FEATURES_AT_ONCE + feature) * BYTES
            lower = (_words(codes, at, 0), _words(codes, at, 1), _words(codes, at, 2), _words(codes, at, 3))
            upper = (_words(codes, at, 4), _words(codes, at, 5), _words(codes, at, 6), _words(codes, at, 7))
            bits = transpose_bits(lower + upper)
            _put_ladder(bits[:4], ladders, feature * LADDERS)
            _put_ladder(bits[4:], ladders, feature * LADDERS + NIBBLE)
        for split in range(get(starts, part), get(starts, part + 1)):
            low, high = get(forest.rungs, 2 * split), get(forest.rungs, 2 * split + 1)
            reaches = load(ladders, high, WORDS) & load(ladders, low, WORDS)
            put(masks, (split - first) * WORDS, reaches | load(ladders, np.int64(high) + WORDS, WORDS))
