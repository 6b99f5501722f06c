"""Bringing samples into a model's range of [0, 1] and back, for measurements and for linear light."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from lsr_torch.media.light import to_linear, to_srgb
from lsr_torch.upscaling.canvas import Canvas
from lsr_torch.upscaling.views import Window

Tiles = Iterator[tuple[Window, Tensor]]

_RING_RADIUS = 6  # in input pixels
_LIGHT_CONTRAST = 2  # A light is this many times as bright as a pixel that it could ring.


def _greatest(planes: Tensor, radius: int) -> Tensor:
    side = 2 * radius + 1
    return max_pool2d(max_pool2d(planes, (side, 1), 1, (radius, 0)), (1, side), 1, (0, radius))


def _neighbours_range(planes: Tensor) -> tuple[Tensor, Tensor]:
    return -_greatest(-planes, 1), _greatest(planes, 1)


def _with_excess(planes: Tensor, canvas: Canvas, is_light: bool) -> Tiles:
    """Enlarge the part within [0, 1] by the model, and the excess by interpolation. This overwrites `planes`."""
    least, most = min(float(planes.min()), 0), max(float(planes.max()), 1)
    excess = canvas.interpolated(planes - planes.clamp(0, 1)) if (least, most) != (0, 1) else None
    planes.clamp_(0, 1)
    for window, values in canvas.enlarged(torch.from_numpy(to_srgb(planes.numpy())) if is_light else planes):
        if is_light:
            values = torch.from_numpy(to_linear(np.asarray(values)))
        yield window, (values + excess.read(window)).clamp_(least, most) if excess else values


def enlarge_values(planes: Tensor, canvas: Canvas) -> Tiles:
    """Enlarge planes that lie in [0, 1], except for a few hot pixels."""
    return _with_excess(planes, canvas, is_light=False)


def enlarge_light(planes: Tensor, canvas: Canvas, display_white: float) -> Tiles:
    """Enlarge linear light, which the model sees as sRGB up to 1.

    Beside a light that is brighter than `display_white`, even a slight undershoot would show as a dark ring. There,
    each pixel is clamped to the range of its neighbours.
    """
    least, most = _neighbours_range(planes)
    brightest = _greatest(planes.amax(0, keepdim=True), _RING_RADIUS)
    is_free = (brightest <= display_white) | (brightest < _LIGHT_CONTRAST * least)
    least.masked_fill_(is_free, -torch.inf)
    most.masked_fill_(is_free, torch.inf)
    for window, values in _with_excess(planes, canvas, is_light=True):
        yield window, values.clamp(canvas.nearest(least, window), canvas.nearest(most, window))


def enlarge_alpha(plane: Tensor, canvas: Canvas) -> Tiles:
    """Ringing would leave a haze beside a shape and pinholes in it, so alpha stays within its neighbours' values."""
    least, most = _neighbours_range(plane)
    for window, values in canvas.enlarged(plane):
        yield window, values.clamp(canvas.nearest(least, window), canvas.nearest(most, window))
