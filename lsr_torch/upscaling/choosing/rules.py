"""From what is known of a picture or a clip to a model."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from lsr_torch.models.shipped import DEFAULT_MODEL, VIDEO_MODEL
from lsr_torch.upscaling.choosing.classifier import shipped_classifier
from lsr_torch.upscaling.choosing.jpeg_traces import has_jpeg_blocks
from lsr_torch.upscaling.choosing.patches import Patches

# What `best` gains over the model that a picture would else get, in dB, for each history. Weighed by the classifier's
# chances, this is the gain to expect.
_EXACT_GAIN = {"bicubic": 0.9, "lanczos": 0.3, "aliased": -1.3, "soft": -0.3, "noisy": -1.0, "lossy": -0.9}
_MARGIN = 0.1  # Of the two, only `best` can fall well below Lanczos on a clean picture, so it loses a near tie.
# Repairing what was never compressed does more harm than leaving light compression alone.
_SURELY_LOSSY = 0.9
# From these JPEG qualities up, a drawing is still for `graphics`, and any picture counts as lossless.
_LIGHT_JPEG, _HARMLESS_JPEG = 80, 99
# In 8-bit levels. Under this, the classifier takes rounding for aliasing or compression, and faint detail is at risk.
_LEAST_CURVATURE = 5
_CURVED_PATCHES = 8


class Choice(NamedTuple):
    model: str
    reason: str


class Kind(Enum):
    """A kind of input, as its model for a picture and that for a clip."""

    DRAWN = "graphics", "graphics"
    EXACT = DEFAULT_MODEL, VIDEO_MODEL  # As the papers' shrinking leaves it.
    SOFT = "lossless", VIDEO_MODEL
    ROUGH = "lossless", "video"  # Aliased or noisy.
    COMPRESSED = "photo", "video"


class Finding(NamedTuple):
    kind: Kind
    reason: str  # It completes "chose M, since".

    def choice(self, is_clip: bool) -> Choice:
        return Choice(self.kind.value[is_clip], self.reason)


def _is_smooth(patches: Patches) -> bool:
    return all(np.diff(patches.busy[:_CURVED_PATCHES], 2, axis).std() < _LEAST_CURVATURE for axis in (1, 2))


def _by_pixels(patches: Patches, chances: dict[str, float]) -> Finding:
    """Judge a photograph that shows no sure sign of a codec."""
    if chances["soft"] > 0.5 or _is_smooth(patches):
        return Finding(Kind.SOFT, "it looks clean and soft")
    if sum(_EXACT_GAIN[history] * chance for history, chance in chances.items()) > _MARGIN:
        return Finding(Kind.EXACT, "it looks clean and smoothly shrunk")
    if chances["lossy"] > _SURELY_LOSSY:
        return Finding(Kind.COMPRESSED, "it looks compressed")
    if chances["noisy"] > 0.5:
        return Finding(Kind.ROUGH, "it looks noisy")
    if chances["aliased"] > 0.5:
        return Finding(Kind.ROUGH, "it is sharper than bicubic shrinking leaves a picture")
    return Finding(Kind.ROUGH, "its pixels do not tell how it was made")


def examine(patches: Patches | None, is_lossy: bool = False, jpeg_quality: int | None = None) -> Finding:
    """Judge pixels, given what their file says."""
    said = "its format is lossy" if is_lossy else None
    if jpeg_quality is not None:
        said = f"it is a JPEG of quality {jpeg_quality}" if jpeg_quality < _HARMLESS_JPEG else None
        if said and jpeg_quality < _LIGHT_JPEG:
            return Finding(Kind.COMPRESSED, said)
    if patches is None:
        return Finding(
            Kind.COMPRESSED if said else Kind.ROUGH, said or "it has too little detail to tell how it was made"
        )
    chances, is_drawn = shipped_classifier().verdict(patches)
    if not said and jpeg_quality is None and has_jpeg_blocks(patches.busy):
        said = "it was once a JPEG"
    if is_drawn and (jpeg_quality or not said or chances["lossy"] < 0.5):
        return Finding(Kind.DRAWN, "it looks like a screenshot, text or a drawing")
    return Finding(Kind.COMPRESSED, said) if said else _by_pixels(patches, chances)
