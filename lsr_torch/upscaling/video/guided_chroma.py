"""Enlarging a frame's chroma planes so that they follow its enlarged luma."""

from dataclasses import replace

import numpy as np
import torch

from lsr_torch.kernels.cpu.chroma.enlarging import TAPS
from lsr_torch.kernels.cpu.chroma.planes import follow_luma, shrink_luma
from lsr_torch.media.picture import Size
from lsr_torch.media.video.clip import GREY, Layout
from lsr_torch.models.layer import LSR
from lsr_torch.upscaling.video.planes import resize_chroma, sited_taps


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
    taps = sited_taps(size, layout, new_size, new_layout)
    if any(part.shape[1] != TAPS for part in taps):
        return resize_chroma(planes[1:], size, layout, new_size, new_layout)

    peak, of_luma = np.float32(layout.peak), replace(layout, chroma="444")
    small = np.empty((3, *planes[1].shape), np.float32)
    shrink_luma(np.ascontiguousarray(planes[0]), sited_taps(size, of_luma, size, layout, "bilinear"), peak, small[0])
    small[1], small[2] = planes[1:3]
    small[1:] -= (layout.peak + 1) // 2
    small[1:] /= peak
    lines = model.chroma.on_numba(torch.from_numpy(small[None]))[0].movedim(0, -1).numpy()

    result = np.empty((2, *new_layout.chroma_size(new_size)), layout.dtype)
    luma_taps = sited_taps(enlarged.shape, of_luma, new_size, new_layout, "bilinear")
    follow_luma(np.ascontiguousarray(enlarged), luma_taps, peak, lines, taps, result)
    return result[0], result[1]
