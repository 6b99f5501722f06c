"""How much of a model's output to use. The rest is Lanczos's.

In a soft picture, Lanczos is nearly exact and the pixels do not show which kernel shrank it, so a model's wrong guess
at the kernel can cost more than there is to gain. In a faint picture, a model mistakes detail for noise. Applying half
of a model's change causes a quarter of its squared error where it is wrong, and keeps three quarters of its gain where
it is right.
"""

import math

import numpy as np

from lsr_torch.upscaling.choosing.detail import Detail

# A ramp is two values of a measure, and the strengths at them. In between, strength is linear in the measure's
# logarithm.
_Ramp = tuple[tuple[float, float], tuple[float, float]]
_BY_SHARPNESS: _Ramp = (0.085, 0.42), (0.2, 1)
_BY_SHARPNESS_IF_COMPRESSED: _Ramp = (0.18, 0.41), (0.35, 1)  # A codec's ripples pass for detail.
_BY_CONTRAST: _Ramp = (2, 5), (0.5, 1)
# The lower a JPEG's quality, the more of Lanczos's error is blocks and ripples, which a model surely removes.
_CAUTION_BY_QUALITY: _Ramp = (50, 85), (0, 1)
_USUAL_QUALITY = 80
# Strength is rounded to a multiple of 1 over this, since a mix that is nearly all model is not worth a second
# enlargement.
_STRENGTH_LEVELS = 20


def _along(ramp: _Ramp, value: float) -> float:
    ends, results = ramp
    return float(np.interp(math.log(max(value, ends[0])), np.log(ends), results))


def strength_for(detail: Detail, is_compressed: bool, jpeg_quality: int | None) -> float:
    """The model's share of the output, above 0 and up to 1."""
    by_sharpness = _along(_BY_SHARPNESS_IF_COMPRESSED if is_compressed else _BY_SHARPNESS, detail.sharpness)
    strength = min(by_sharpness, _along(_BY_CONTRAST, detail.contrast))
    caution = _along(_CAUTION_BY_QUALITY, jpeg_quality or _USUAL_QUALITY) if is_compressed else 1
    return round((1 - caution * (1 - strength)) * _STRENGTH_LEVELS) / _STRENGTH_LEVELS
