"""Enlarging a frame's chroma planes so that they follow its enlarged luma."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch

from lsr_torch.kernels.cpu.chroma.enlarging import TAPS, Resampling, Taps, in_vectors
from lsr_torch.kernels.cpu.chroma.video_frames import follow_luma, to_planes
from lsr_torch.media.picture import Size
from lsr_torch.media.video.clip import GREY, Layout
from lsr_torch.models.layer import LSR
from lsr_torch.upscaling.video.resizing import resize_chroma, sited_taps


@lru_cache(maxsize=16)
def _resampling(size: Size, layout: Layout, new_size: Size, new_layout: Layout, kernel: str) -> Resampling:
    taps = sited_taps(size, layout, new_size, new_layout, kernel)
    return Resampling(Taps(*taps[:2]), in_vectors(Taps(*taps[2:])))


def enlarge_chroma(
    model: LSR, planes: tuple[np.ndarray, ...], enlarged: np.ndarray, layout: Layout, new_size: Size, new_layout: Layout
) -> tuple[np.ndarray, ...]:
    """Return the chroma of a picture of `new_size`, from a frame's planes and its `enlarged` luma, of any size.

    The model sees a picture the size of the chroma planes, with luma taken where each of their samples lies. Chroma
    is only resized if the model has no chroma stage, or if the planes shrink.
    """
    size = planes[0].shape
    if model.chroma is None or GREY in (layout.chroma, new_layout.chroma):
        return resize_chroma(planes[1:], size, layout, new_size, new_layout)
    if any(part.shape[1] != TAPS for part in sited_taps(size, layout, new_size, new_layout)):
        return resize_chroma(planes[1:], size, layout, new_size, new_layout)

    peak, of_luma = np.float32(layout.peak), replace(layout, chroma="444")
    luma, cb, cr = map(np.ascontiguousarray, planes[:3])
    small = np.empty((3, *cb.shape), np.float32)
    to_planes(luma, _resampling(size, of_luma, size, layout, "bilinear"), cb, cr, peak, small)
    lines = model.chroma.on_numba(torch.from_numpy(small[None]))[0].numpy()

    result = np.empty((2, *new_layout.chroma_size(new_size)), layout.dtype)
    to_samples = _resampling(enlarged.shape, of_luma, new_size, new_layout, "bilinear")
    of_lines = _resampling(size, layout, new_size, new_layout, "bicubic")
    follow_luma(np.ascontiguousarray(enlarged), to_samples, peak, lines, of_lines, result)
    return result[0], result[1]
