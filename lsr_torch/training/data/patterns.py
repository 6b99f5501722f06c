"""Generated pictures with detail of one or two pixels: chequers, lines, dither, codes and flat tiles.

No shrunk photo looks like these, so a model that has seen only photos may do anything with them.
"""

from collections.abc import Callable

import numpy as np
from PIL import Image

from lsr_torch.imaging.colour import WHITE

Array = np.ndarray
Random = np.random.Generator

_FULL_CONTRAST_SHARE = 0.5
_PATCH_SHARE = 0.3


def _thickness(random: Random) -> int:
    return int(random.choice([1, 2, 3, 4], p=[0.55, 0.25, 0.1, 0.1]))


def _blocks(values: Array, height: int, width: int, random: Random) -> Array:
    """Enlarge each value to a block of pixels, and crop to the old size from a random offset in the first block."""
    rows, columns = ((np.arange(len(values)) + random.integers(size)) // size for size in (height, width))
    return values[rows][:, columns]


def _shades(random: Random, side: int) -> Array:
    """One grey, or a smooth field of them."""
    count = int(random.choice([1, 2, 2, 3, 6]))
    corners = Image.fromarray(random.random((count, count), np.float32))
    return np.asarray(corners.resize((side, side), Image.Resampling.BILINEAR))


def _chequer(random: Random, side: int) -> Array:
    height = _thickness(random)
    width = height if random.random() < 0.8 else _thickness(random)
    return _blocks(np.indices((side, side)).sum(0) % 2, height, width, random)


def _lines(random: Random, side: int) -> Array:
    (y, x), thickness = np.indices((side, side)), _thickness(random)
    down, across = [(0, 1), (1, 0), (1, 1), (1, -1), (1, 2), (2, -1)][random.choice(6, p=[0.2] * 4 + [0.1] * 2)]
    period = thickness + int(random.choice([thickness, 1, 2, 3, 4, 5, 7]))
    return (down * y + across * x + random.integers(period)) % period < thickness


def _cross_hatching(random: Random, side: int) -> Array:
    lines = _lines(random, side)
    return lines | np.rot90(lines)


def _ordered_dither(random: Random, side: int) -> Array:
    bayer = np.zeros((1, 1))
    for _ in range(random.integers(1, 4)):
        bayer = np.block([[4 * bayer, 4 * bayer + 2], [4 * bayer + 3, 4 * bayer + 1]])
    rows, columns = ((np.arange(side) + first) % len(bayer) for first in random.integers(len(bayer), size=2))
    return _shades(random, side) > (bayer[rows][:, columns] + 0.5) / bayer.size


def _diffused_dither(random: Random, side: int) -> Array:
    return np.asarray(Image.fromarray((_shades(random, side) * WHITE).astype(np.uint8)).convert("1"))


def _bar_code(random: Random, side: int) -> Array:
    bars = np.repeat(np.arange(side) % 2, random.integers(1, 5, side) * int(random.choice([1, 1, 2])))
    return np.tile(bars[:side], (side, 1))


def _matrix_code(random: Random, side: int) -> Array:
    module, dark = _thickness(random), 0.5 if random.random() < 0.7 else random.uniform(0.05, 0.95)
    return _blocks(random.random((side, side)) < dark, module, module, random)


def _tiles(random: Random, side: int) -> Array:
    """Flat squares in a few shades, which are random or repeat along the diagonals."""
    size, shades = int(random.choice([1, 2, 3, 4, 4, 6, 8, 12])), random.random(random.integers(3, 9))
    repeating = np.indices((side, side)).sum(0) % len(shades)
    chosen = repeating if random.random() < 0.4 else random.integers(len(shades), size=(side, side))
    return _blocks(shades[chosen], size, size, random)


_KINDS: list[Callable[[Random, int], Array]] = [
    _chequer,
    _lines,
    _lines,
    _cross_hatching,
    _ordered_dither,
    _diffused_dither,
    _bar_code,
    _matrix_code,
    _tiles,
]


def draw_pattern(random: Random, side: int) -> Array:
    """Return a (side, side) float32 pattern from 0 to 1. Some lie as a patch on a smooth ground."""
    pattern = np.rot90(_KINDS[random.integers(len(_KINDS))](random, side), int(random.integers(4)))
    dark, light = random.permutation(2) if random.random() < _FULL_CONTRAST_SHARE else random.random(2)
    picture = dark + (light - dark) * pattern.astype(np.float32)
    if random.random() < _PATCH_SHARE:
        top, left = random.integers(side // 2, size=2)
        patch, picture = picture[top : top + side // 2, left : left + side // 2], _shades(random, side).copy()
        picture[top : top + side // 2, left : left + side // 2] = patch
    return picture.astype(np.float32)
