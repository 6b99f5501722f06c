"""Enlarging a frame that has alpha, without haze around its shapes or hidden colour in their edges."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from PIL import Image
from torch.nn.functional import max_pool2d

from lsr_torch.media.picture import Size
from lsr_torch.media.video.clip import Frame, Layout
from lsr_torch.upscaling.gaps import fill_gaps
from lsr_torch.upscaling.video.resizing import resize_chroma, resize_luma


def _nearest(plane: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    return np.asarray(Image.fromarray(plane).resize((size[1], size[0]), Image.Resampling.NEAREST))


def _shown(alpha: np.ndarray, layout: Layout) -> list[np.ndarray]:
    """For Y, Cb and Cr, the samples that cover a pixel which is not clear."""
    luma = chroma = alpha > 0
    for axis, step in enumerate(layout.subsampling):
        chroma = np.logical_or.reduceat(chroma, np.arange(0, alpha.shape[axis], step), axis)
    return [luma, chroma, chroma]


def _is_partly_clear(alpha: np.ndarray) -> bool:
    """Say whether some pixels are clear. All zeros does not count, since many 32-bit AVI files leave alpha unset."""
    return bool(alpha.any() and not alpha.all())


def hide_clear_colour(frame: Frame, layout: Layout) -> Frame:
    """Fill the clear pixels from the visible ones around them, so that hidden colour cannot bleed into the edges."""
    if frame.alpha is None or not _is_partly_clear(frame.alpha):
        return frame
    planes = []
    for plane, shown in zip(frame.planes, _shown(frame.alpha, layout), strict=True):
        filled = fill_gaps(torch.from_numpy(plane.astype(np.float32))[None], torch.from_numpy(shown)[None])
        planes.append(filled[0].numpy().round().astype(layout.dtype))
    return replace(frame, planes=tuple(planes))


def _enlarged_alpha(alpha: np.ndarray, enlarge: Callable[[np.ndarray], np.ndarray], size: Size) -> np.ndarray:
    if (alpha == alpha[0, 0]).all():
        return np.full(size, alpha[0, 0])
    # Ringing would leave a haze beside a shape and pinholes in it, so alpha stays within its neighbours' values.
    plane = torch.from_numpy(alpha.astype(np.float32))[None]
    least, most = (_nearest((sign * max_pool2d(sign * plane, 3, 1, 1))[0].numpy(), size) for sign in (-1, 1))
    return enlarge(alpha).clip(least, most).astype(alpha.dtype)


def with_alpha(
    enlarged: Frame, source: Frame, enlarge: Callable[[np.ndarray], np.ndarray], layout: Layout, new_layout: Layout
) -> Frame:
    """Give `enlarged` the alpha of `source`, and restore its colour under clear pixels, which some players show."""
    assert source.alpha is not None
    old_size, size = source.alpha.shape, enlarged.planes[0].shape
    alpha, planes = _enlarged_alpha(source.alpha, enlarge, size), enlarged.planes
    if _is_partly_clear(source.alpha):
        luma = resize_luma(source.planes[0], size, layout)
        hidden = luma, *resize_chroma(source.planes[1:], old_size, layout, size, new_layout)
        planes = tuple(map(np.where, _shown(alpha, new_layout), planes, hidden))
    return replace(enlarged, planes=planes, alpha=alpha)
