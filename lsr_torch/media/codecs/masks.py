"""Pixels whose channels are bit masks of one word, as in BMP and DDS. Pillow knows few such layouts, or is slow."""

from collections.abc import Sequence

import numpy as np

from lsr_torch.media.levels import full_scale


def unpack(pixels: np.ndarray, masks: Sequence[int]) -> np.ndarray:
    """Turn the little-endian bytes (H, W, B) into a channel for each mask, of 8 bits, or of 16 if one needs more."""
    words = np.pad(pixels, ((0, 0), (0, 0), (0, 4 - pixels.shape[2]))).view("<u4")[..., 0]
    dtype = np.dtype(np.uint16 if max(mask.bit_count() for mask in masks) > 8 else np.uint8)
    channels = [full_scale(dtype).restore((words & mask) / (mask or 1), dtype) for mask in masks]
    return np.dstack(channels)
