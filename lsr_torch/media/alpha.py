"""Converting between straight alpha, which frames hold, and the forms that files store."""

from dataclasses import replace

import numpy as np

from lsr_torch.media.levels import full_scale
from lsr_torch.media.picture import Frame


def _weighted(frame: Frame, divide: bool) -> Frame:
    if frame.alpha is None:
        return frame
    pixels, scale = frame.pixels.copy(), full_scale(frame.pixels.dtype, frame.white)
    colour, alpha = scale.normalise(frame.colour), scale.normalise(frame.alpha)
    colour = colour / np.where(alpha > 0, alpha, 1) if divide else colour * alpha
    with np.errstate(over="ignore"):
        restored = scale.restore(colour if pixels.dtype.kind == "f" else colour.clip(0, 1), pixels.dtype)
    pixels[..., : frame.space.value] = restored
    return replace(frame, pixels=pixels, premultiplied=not divide)


def straighten(frame: Frame) -> Frame:
    """Divide the colour by the alpha, if there is one."""
    return _weighted(frame, divide=True)


def premultiply(frame: Frame) -> Frame:
    """Multiply the colour by the alpha, if there is one."""
    return _weighted(frame, divide=False)


def without_blank_alpha(frame: Frame) -> Frame:
    """Drop an alpha of nothing but zeros, which in old formats is only padding."""
    if frame.alpha is None or frame.alpha.any():
        return frame
    return replace(frame, pixels=frame.colour, has_alpha=False)
