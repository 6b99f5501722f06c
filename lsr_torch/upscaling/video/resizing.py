"""Resizing planes of integer samples, with each sample where its layout says that it lies."""

import math
from functools import lru_cache

import numpy as np
import torch

from lsr_torch.imaging.resize import KERNELS
from lsr_torch.kernels.cpu.video import resample, round_to_levels
from lsr_torch.media.picture import Size
from lsr_torch.media.video.clip import GREY, SITINGS, Layout

Taps = tuple[np.ndarray, np.ndarray]


def to_unit(levels: np.ndarray, layout: Layout) -> np.ndarray:
    """Scale levels to float32 in [0, 1]."""
    values = levels.astype(np.float32)
    values *= np.float32(1 / layout.peak)
    return values


def to_levels(values: np.ndarray, white: float, layout: Layout) -> np.ndarray:
    """Round float32 in [0, white] to levels."""
    levels = np.empty(values.shape, layout.dtype)
    round_to_levels(np.ascontiguousarray(values), np.float32(layout.peak / white), np.float32(layout.peak), levels)
    return levels


@lru_cache(maxsize=32)
def _taps(size: int, new_size: int, start: float, step: float, kernel: str = "bicubic") -> Taps:
    """Indices and weights for new samples `step` apart, whose first edge lies at `start`."""
    function, radius = KERNELS[kernel]
    stretch = max(step, 1.0)  # Shrinking widens the kernel, which is the antialiasing.
    centres = start + (np.arange(new_size)[:, None] + 0.5) * step - 0.5
    index = np.floor(centres - radius * stretch) + 1 + np.arange(math.ceil(2 * radius * stretch))
    weights = function(torch.from_numpy((centres - index) / stretch)).numpy()
    return index.clip(0, size - 1).astype(np.int32), (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def _resized(plane: np.ndarray, rows: Taps, columns: Taps, layout: Layout) -> np.ndarray:
    result = np.empty((len(rows[0]), len(columns[0])), layout.dtype)
    resample(plane.astype(np.float32, "C"), (*rows, *columns), np.float32(layout.peak), result)
    return result


def resize_luma(luma: np.ndarray, size: Size, layout: Layout) -> np.ndarray:
    if luma.shape == size:
        return luma
    rows, columns = (_taps(old, new, 0, old / new) for old, new in zip(luma.shape, size, strict=True))
    return _resized(luma, rows, columns, layout)


def _lead(layout: Layout, axis: int) -> float:
    """How far before the picture's edge the chroma plane's edge lies, in luma pixels."""
    return (0.5 - SITINGS[layout.siting][axis]) * (layout.subsampling[axis] - 1)


def sited_taps(
    size: Size, layout: Layout, new_size: Size, new_layout: Layout, kernel: str = "bicubic"
) -> tuple[np.ndarray, ...]:
    """The taps of the rows and then the columns, from the chroma plane of one picture to that of another."""
    old, new = layout.chroma_size(size), new_layout.chroma_size(new_size)
    taps: list[np.ndarray] = []
    for axis in (0, 1):
        step = size[axis] / new_size[axis] / layout.subsampling[axis]  # a new pixel, in the old plane's samples
        start = _lead(layout, axis) / layout.subsampling[axis] - _lead(new_layout, axis) * step
        taps += _taps(old[axis], new[axis], start, new_layout.subsampling[axis] * step, kernel)
    return tuple(taps)


def resize_chroma(
    planes: tuple[np.ndarray, ...], size: Size, layout: Layout, new_size: Size, new_layout: Layout
) -> tuple[np.ndarray, ...]:
    """Return the chroma of a picture of `new_size`, from that of one of `size`.

    Resizing the planes as pictures would shift colour that is not centred, and stretch it along an odd side.
    """
    if new_layout.chroma == GREY:
        return ()
    if layout.chroma == GREY:
        return (np.full(new_layout.chroma_size(new_size), (layout.peak + 1) // 2, layout.dtype),) * 2
    taps = sited_taps(size, layout, new_size, new_layout)
    return tuple(_resized(plane, (taps[0], taps[1]), (taps[2], taps[3]), layout) for plane in planes)
