"""From what is known of a picture or a clip to a model."""

from typing import NamedTuple

import numpy as np

from lsr_torch.upscaling.choosing.classifier import shipped_classifier
from lsr_torch.upscaling.choosing.jpeg_traces import has_jpeg_blocks
from lsr_torch.upscaling.choosing.patches import Patches

# What a model for exact input gains over one for real files, in dB, for each history of a picture. Weighed by the
# classifier's chances, this is the gain to expect. A soft but clean picture has nothing to repair.
_EXACT_GAIN = {"bicubic": 0.7, "lanczos": 0.2, "aliased": -0.9, "soft": 0.5, "noisy": -0.5, "lossy": -0.9}
_MARGIN = 0.1  # Only the model for exact input can fall well below Lanczos, so a near tie goes to the other.
_DOUBTS = {
    "aliased": "it is sharper than bicubic shrinking leaves a picture",
    "noisy": "it looks noisy",
    "lossy": "it looks compressed",
}
# From these JPEG qualities up, a drawing is still for `graphics`, and any picture counts as lossless.
_LIGHT_JPEG, _HARMLESS_JPEG = 80, 99
# In 8-bit levels. Under this, the classifier takes rounding for aliasing or compression, and faint detail is at risk.
_LEAST_CURVATURE = 5
_CURVED_PATCHES = 8


class Choice(NamedTuple):
    model: str
    reason: str


class Finding(NamedTuple):
    reason: str
    is_exact: bool = False  # clean, and no sharper than the papers' shrinking leaves it
    is_drawn: bool = False


def _is_smooth(patches: Patches) -> bool:
    return all(np.diff(patches.busy[:_CURVED_PATCHES], 2, axis).std() < _LEAST_CURVATURE for axis in (1, 2))


def examine(patches: Patches | None, is_lossy: bool = False, jpeg_quality: int | None = None) -> Finding:
    """Judge pixels, given what their file says. The reason completes "chose M, since"."""
    said = "its format is lossy" if is_lossy else None
    if jpeg_quality is not None:
        said = f"it is a JPEG of quality {jpeg_quality}" if jpeg_quality < _HARMLESS_JPEG else None
        if said and jpeg_quality < _LIGHT_JPEG:
            return Finding(said)
    if patches is None:
        return Finding(said or "it has too little detail to tell how it was made")
    chances, is_drawn = shipped_classifier().verdict(patches)
    is_smooth = _is_smooth(patches)
    gain = sum(_EXACT_GAIN[history] * chance for history, chance in chances.items())
    is_exact = not said and (is_smooth or gain > _MARGIN)
    if jpeg_quality is None and has_jpeg_blocks(patches.busy):
        said, is_exact = said or "it was once a JPEG", False
    if is_drawn and (jpeg_quality or not said or chances["lossy"] < 0.5):
        return Finding("it looks like a screenshot, text or a drawing", is_drawn=True)
    if is_exact:
        is_soft = is_smooth or chances["soft"] > 0.5
        return Finding("it looks clean and " + ("soft" if is_soft else "smoothly shrunk"), is_exact)
    return Finding(said or _DOUBTS[max(_DOUBTS, key=lambda history: -_EXACT_GAIN[history] * chances[history])])


def choose(finding: Finding, exact: str, real: str) -> Choice:
    """Drawings go to `graphics`, and the rest to the model for exact input or the one for real files."""
    return Choice("graphics" if finding.is_drawn else exact if finding.is_exact else real, finding.reason)
