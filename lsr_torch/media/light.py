"""Between linear light, which HDR files hold, and the sRGB values that displays and models take."""

from dataclasses import replace

import numpy as np

from lsr_torch.media.picture import Frame


def to_srgb(light: np.ndarray) -> np.ndarray:
    """Encode values in [0, 1]."""
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def to_linear(values: np.ndarray) -> np.ndarray:
    """The inverse of `to_srgb`."""
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def _converted(frame: Frame, linear: bool) -> Frame:
    pixels = frame.pixels.astype(np.float32)
    colour = pixels[..., : frame.space.value]
    colour[:] = (to_linear if linear else to_srgb)(np.nan_to_num(colour).clip(0, 1))
    return replace(frame, pixels=pixels, metadata=replace(frame.metadata, linear=linear))


def for_display(frame: Frame) -> Frame:
    """Turn a frame of linear light into float sRGB, in which all light above 1 is white."""
    return _converted(frame, linear=False)


def as_light(frame: Frame) -> Frame:
    """Turn a frame of float sRGB into linear light."""
    return _converted(frame, linear=True)
