"""Detecting JPEG: from the file's quantisation table, or from 8x8 blocks if it was saved again in another format."""

from functools import cache

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from lsr_torch.media.memory_file import ImageFile
from lsr_torch.upscaling.choosing.patches import JPEG_BLOCK, SIDE

_MEAN_STEP_AT_50 = 57.6  # Of the standard luma table, which libjpeg scales to give the other qualities.
_STARTS = SIDE - JPEG_BLOCK  # This covers each offset of the block grid twice.
_PATCHES = 8
# After the pixels are rounded, a coefficient that JPEG set to zero has a size in this range. Only flat artwork gives an
# exact zero.
_ROUNDED_ZERO = (0.002, 0.5)
# With 32 votes among 64 offsets, some offset gets this many by chance in one picture of 500,000.
_MIN_VOTES = 8


def stated_quality(path: ImageFile) -> int | None:
    """The libjpeg quality whose luma table is as coarse as the file's. None if it is no ordinary JPEG."""
    try:
        with path.open("rb") as file, JpegImageFile(file) as image:
            percent = 100 * float(np.mean(image.quantization[0])) / _MEAN_STEP_AT_50
    except (SyntaxError, OSError, KeyError, ValueError):
        return None
    return min(round(100 - percent / 2 if percent <= 100 else 5000 / percent) + (percent < 2), 100)


@cache
def _sliding_cosines() -> np.ndarray:
    """The rows of JPEG's transform but the constant one, at each start in a patch: (7 * _STARTS, SIDE)."""
    cosines = np.cos(np.pi * np.arange(1, JPEG_BLOCK)[:, None] * (np.arange(JPEG_BLOCK) + 0.5) / JPEG_BLOCK) / 2
    placed = [np.pad(cosines, ((0, 0), (start, _STARTS - start))) for start in range(_STARTS)]
    return np.stack(placed, 1).reshape(-1, SIDE).astype(np.float32)


def has_jpeg_blocks(patches: np.ndarray) -> bool:
    """Whether busy patches agree on an offset at which 8x8 blocks have more zero coefficients than at any other."""
    cosines = _sliding_cosines()
    sizes = np.abs(cosines @ patches[:_PATCHES] @ cosines.T)
    zeros = ((sizes > _ROUNDED_ZERO[0]) & (sizes < _ROUNDED_ZERO[1])).view(np.uint8)
    counts = zeros.reshape(len(sizes), -1, _STARTS, len(cosines)).sum(1, np.uint8)
    counts = counts.reshape(len(sizes), _STARTS, -1, _STARTS).sum(2, np.uint8)
    counts = counts.reshape(-1, 2, JPEG_BLOCK, 2, JPEG_BLOCK).swapaxes(2, 3).reshape(-1, JPEG_BLOCK**2)
    winners = counts == counts.max(1, keepdims=True)
    return bool(winners[winners.sum(1) == 1].sum(0).max() >= _MIN_VOTES)
