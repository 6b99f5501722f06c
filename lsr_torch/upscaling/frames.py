"""Enlarging one frame: its colour, alpha and further bands, each in its own type and range."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from lsr_torch.media.levels import Levels, find_missing, full_scale, working_levels
from lsr_torch.media.picture import Frame, Size, Space
from lsr_torch.models.layer import LSR
from lsr_torch.upscaling import views
from lsr_torch.upscaling.gaps import fill_gaps
from lsr_torch.upscaling.views import Window

TILE = 2048  # The side of the largest float window, in the last model's output pixels.


def _through_models(image: Tensor, models: list[LSR], size: Size) -> Iterator[tuple[Window, Tensor]]:
    """Yield the windows of (C, H, W) in [0, 1], enlarged to `size`."""
    view = views.whole(image)
    for model in models:
        view = views.enlarged(view, model)
    side = max(int(TILE * min(size[0] / view.size[0], size[1] / view.size[1])), 1)
    view = views.resized(view, size, "lanczos")
    for window in views.windows(size, side):
        yield window, view.read(window).clamp(0, 1)


def _nearest(window: Window, size: Size, new_size: Size) -> tuple[np.ndarray, ...]:
    """Index the input pixel under each pixel of an output window."""
    axes = zip(window, size, new_size, strict=True)
    return np.ix_(*((2 * np.arange(span.start, span.stop) + 1) * old // (2 * new) for span, old, new in axes))


def _to_planes(samples: np.ndarray, levels: Levels, unknown: np.ndarray | None) -> Tensor:
    """Normalise (H, W, C) to (C, H, W), one plane at a time to spare memory."""
    planes = torch.empty(samples.shape[2], *samples.shape[:2])
    for channel in range(len(planes)):
        plane = torch.from_numpy(levels.normalise(samples[..., channel]))[None]
        if unknown is not None:
            plane = fill_gaps(plane, torch.from_numpy(~unknown[None, ..., channel]))
        planes[channel] = plane[0]
    return planes


def _enlarge_colour(frame: Frame, channels: slice, models: list[LSR], out: np.ndarray) -> None:
    samples, size = frame.pixels[..., channels], (out.shape[0], out.shape[1])
    missing = unknown = find_missing(samples, frame.metadata.no_data)
    if frame.alpha is not None and channels.start < frame.space.value and not frame.alpha.all():
        clear = np.broadcast_to(frame.alpha == 0, samples.shape)
        unknown = clear if missing is None else clear | missing
    levels = working_levels(samples, frame)
    planes = _to_planes(samples, levels, unknown)

    # The part of a hot pixel that lies outside the model's range goes around the model.
    least, most = min(float(planes.min()), 0), max(float(planes.max()), 1)
    excess = None
    if (least, most) != (0, 1):
        excess = views.resized(views.whole(planes - planes.clamp(0, 1)), size, "bilinear")
        planes.clamp_(0, 1)

    for window, values in _through_models(planes, models, size):
        if excess:
            values = (values + excess.read(window)).clamp_(least, most)
        for channel, plane in enumerate(values.numpy()):
            out[*window, channel] = levels.restore(plane, out.dtype)
        if missing is not None:
            under = _nearest(window, frame.size, size)
            np.copyto(out[window], samples[under], where=missing[under])


def _enlarge_alpha(alpha: np.ndarray, levels: Levels, models: list[LSR], out: np.ndarray) -> None:
    if (alpha == alpha[0, 0]).all():
        out[:] = alpha[0, 0]
        return
    size = out.shape[0], out.shape[1]
    plane = _to_planes(alpha, levels, None).nan_to_num_().clamp_(0, 1)
    # Ringing would leave a haze beside a shape and pinholes in it, so alpha stays within its neighbours' values.
    least, most = ((sign * max_pool2d(sign * plane, 3, stride=1, padding=1))[0].numpy() for sign in (-1, 1))
    for window, values in _through_models(plane, models, size):
        under = _nearest(window, least.shape, size)
        out[*window, 0] = levels.restore(values[0].numpy().clip(least[under], most[under]), out.dtype)


@torch.no_grad()
def enlarge_frame(frame: Frame, size: Size, models: list[LSR]) -> Frame:
    """Pass a frame through `models` in turn, then resize it to `size`."""
    channel_count = frame.pixels.shape[2]
    pixels = np.empty((*size, channel_count), frame.pixels.dtype)
    # Cyan, magenta and yellow go through the model together, as red, green and blue do. Every other channel goes alone.
    together = 1 if frame.space is Space.GREY else 3
    for channels in (slice(0, together), *(slice(index, index + 1) for index in range(together, channel_count))):
        if frame.alpha is not None and channels.start == frame.space.value:
            _enlarge_alpha(frame.alpha, full_scale(pixels.dtype, frame.white), models, pixels[..., channels])
        else:
            _enlarge_colour(frame, channels, models, pixels[..., channels])
    return replace(frame, pixels=pixels, metadata=frame.metadata.resized(frame.size, size))
