"""From what is known of a picture or a clip to a model."""

from typing import NamedTuple

from lsr_torch.models.shipped import shipped_scales
from lsr_torch.upscaling.choosing.classifier import shipped_classifier
from lsr_torch.upscaling.choosing.jpeg_traces import has_jpeg_blocks
from lsr_torch.upscaling.choosing.patches import Patches

# What a model for exact input gains over one for real files, in dB, for each history of a picture. Weighed by the
# classifier's chances, this is the gain to expect. Soft pictures are mostly real ones, so they count against it.
_EXACT_GAIN = {"bicubic": 0.7, "lanczos": 0.2, "aliased": -0.9, "soft": -0.2, "noisy": -0.5, "lossy": -0.9}
_MARGIN = 0.1  # Only the model for exact input can fall well below Lanczos, so a near tie goes to the other.
_DOUBTS = {
    "aliased": "it is sharper than bicubic shrinking leaves a picture",
    "soft": "it looks soft",
    "noisy": "it looks noisy",
    "lossy": "it looks compressed",
}
# From these JPEG qualities up, a drawing is still for `graphics`, and any picture counts as lossless.
_LIGHT_JPEG, _HARMLESS_JPEG = 80, 99


class Choice(NamedTuple):
    model: str
    reason: str


class Finding(NamedTuple):
    reason: str
    is_exact: bool = False  # clean, and shrunk as in the papers
    is_drawn: bool = False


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
    is_exact = not said and sum(_EXACT_GAIN[history] * chance for history, chance in chances.items()) > _MARGIN
    if jpeg_quality is None and has_jpeg_blocks(patches.busy):
        said, is_exact = said or "it was once a JPEG", False
    if is_drawn and (jpeg_quality or not said or chances["lossy"] < 0.5):
        return Finding("it looks like a screenshot, text or a drawing", is_exact, is_drawn)
    if is_exact:
        return Finding("it looks clean and smoothly shrunk", is_exact)
    return Finding(said or _DOUBTS[max(_DOUBTS, key=lambda history: -_EXACT_GAIN[history] * chances[history])])


def choose(finding: Finding, exact: str, real: tuple[str, ...], scale: int | None = None) -> Choice:
    """Take the first suitable model that is shipped at `scale`, or with None at any. `exact` is the last resort."""
    suitable = [*["graphics"] * finding.is_drawn, *(() if finding.is_exact else real)]
    shipped = (name for name in suitable if (scale in shipped_scales(name) if scale else shipped_scales(name)))
    return Choice(next(shipped, exact), finding.reason)
