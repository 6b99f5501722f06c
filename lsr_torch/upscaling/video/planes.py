"""Resizing planes of integer samples, with each sample where its layout says that it lies."""

import numpy as np
from PIL import Image

from lsr_torch.media.picture import Size
from lsr_torch.media.video.clip import GREY, SITINGS, Layout


def _resized(plane: np.ndarray, size: Size, peak: int, box: tuple[float, ...] | None = None) -> np.ndarray:
    result = np.asarray(Image.fromarray(plane).resize(size[::-1], Image.Resampling.BICUBIC, box))  # type: ignore[arg-type]
    return result if peak == np.iinfo(result.dtype).max else np.minimum(result, peak)


def resize_luma(luma: np.ndarray, size: Size, layout: Layout) -> np.ndarray:
    return luma if luma.shape == size else _resized(luma, size, layout.peak)


def _lead(layout: Layout, axis: int) -> float:
    """How far before the picture's edge the chroma plane's edge lies, in luma pixels."""
    return (0.5 - SITINGS[layout.siting][axis]) * (layout.steps[axis] - 1)


def resize_chroma(
    planes: tuple[np.ndarray, ...], size: Size, layout: Layout, new_size: Size, new_layout: Layout
) -> tuple[np.ndarray, ...]:
    """Return the chroma of a picture of `new_size`, from that of one of `size`.

    Resizing the planes as pictures would shift colour that is not centred, and stretch it along an odd side.
    """
    if new_layout.chroma == GREY:
        return ()
    plane_size = new_layout.chroma_size(new_size)
    if layout.chroma == GREY:
        return (np.full(plane_size, (layout.peak + 1) // 2, layout.dtype),) * 2
    # The new plane's edges, in the old plane's samples.
    starts, ends = [], []
    for axis in (1, 0):
        step = size[axis] / new_size[axis] / layout.steps[axis]
        starts.append(_lead(layout, axis) / layout.steps[axis] - _lead(new_layout, axis) * step)
        ends.append(starts[-1] + plane_size[axis] * new_layout.steps[axis] * step)
    height, width = planes[0].shape
    margin = int(max(0, -min(starts), ends[0] - width, ends[1] - height)) + 1  # Pillow wants the box inside.
    box = tuple(edge + margin for edge in starts + ends)
    return tuple(_resized(np.pad(plane, margin, "edge"), plane_size, layout.peak, box) for plane in planes)
