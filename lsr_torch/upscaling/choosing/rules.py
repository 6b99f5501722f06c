"""The rules that choose a model from the evidence about a picture or a clip."""

from enum import Enum
from typing import NamedTuple

from lsr_torch.models.shipped import DEFAULT_MODEL, DEFAULT_VIDEO_MODEL
from lsr_torch.upscaling.choosing.classifier import shipped_classifier
from lsr_torch.upscaling.choosing.detail import Detail, is_pattern, measure_detail
from lsr_torch.upscaling.choosing.jpeg_traces import has_jpeg_blocks
from lsr_torch.upscaling.choosing.patches import Patches
from lsr_torch.upscaling.choosing.strength import strength_for

# For each history, what `best` gains in dB over the model that the picture would otherwise get. Weighting these by the
# classifier's probabilities gives the expected gain.
_EXACT_GAIN = {"bicubic": 0.9, "lanczos": 0.3, "aliased": -1.3, "soft": -0.3, "noisy": -1.0, "lossy": -0.9}
_MARGIN = 0.1  # Only `best` can fall well below Lanczos on a clean picture, so it must win by this many dB.
# Repairing what was never compressed does more harm than leaving light compression alone.
_SURELY_LOSSY = 0.9
# From the first JPEG quality up, a drawing still gets `graphics`. From the second up, any picture counts as lossless.
_LIGHT_JPEG, _HARMLESS_JPEG = 80, 99
# In 8-bit levels. Under this, the classifier takes rounding for aliasing or compression, and faint detail is at risk.
_MIN_CONTRAST = 2
# Under this, a fine texture can pass for a drawing or for a codec's traces, and either model would flatten it.
_CLEAR_CONTRAST = 8
# Codecs and smooth kernels weaken the finest detail, so a picture that is sharper than this has been through neither.
_ALIASED_SHARPNESS = 0.75
# In fewer patches, one odd feature can pass for a codec's traces.
_FEWEST_LOSSY_PATCHES = 8
# `graphics` makes every edge crisp, but a drawing whose edges are not aliased may have been soft from the start.
_MAYBE_CRISP, _STRENGTH_ON_SOFT_EDGES = 0.25, 0.9
_LOOKS_DRAWN = "it looks like a screenshot, text or a drawing"


class Choice(NamedTuple):
    model: str
    reason: str
    strength: float = 1  # The model's share of the output. The rest is Lanczos's.


class Kind(Enum):
    """A kind of input, as its model for a picture and that for a clip."""

    DRAWN = "graphics", "graphics"
    EXACT = DEFAULT_MODEL, DEFAULT_VIDEO_MODEL  # Shrunk by bicubic, as in the papers.
    SOFT = "lossless", DEFAULT_VIDEO_MODEL
    ROUGH = "lossless", "video"  # Aliased or noisy.
    COMPRESSED = "photo", "video"


class Finding(NamedTuple):
    kind: Kind
    reason: str  # It completes "chose M, since".
    strength: float = 1

    def choice(self, is_clip: bool) -> Choice:
        return Choice(self.kind.value[is_clip], self.reason, 1 if is_clip else self.strength)


def _by_pixels(patches: Patches, detail: Detail, chances: dict[str, float]) -> Finding:
    """Judge a photograph that shows no sure sign of a codec."""
    if chances["soft"] > 0.5 or detail.contrast < _MIN_CONTRAST:
        return Finding(Kind.SOFT, "it looks clean and soft")
    is_aliased = detail.sharpness > _ALIASED_SHARPNESS
    if not is_aliased and sum(_EXACT_GAIN[history] * chance for history, chance in chances.items()) > _MARGIN:
        return Finding(Kind.EXACT, "it looks clean and smoothly shrunk")
    is_telling = detail.contrast >= _CLEAR_CONTRAST and len(patches.busy) >= _FEWEST_LOSSY_PATCHES
    if is_telling and not is_aliased and chances["lossy"] > _SURELY_LOSSY:
        return Finding(Kind.COMPRESSED, "it looks compressed")
    if chances["noisy"] > 0.5:
        return Finding(Kind.ROUGH, "it looks noisy")
    if is_aliased or chances["aliased"] > 0.5:
        return Finding(Kind.ROUGH, "it is sharper than bicubic shrinking leaves a picture")
    return Finding(Kind.ROUGH, "its pixels do not tell how it was made")


def _by_history(patches: Patches, detail: Detail, said: str | None, jpeg_quality: int | None) -> Finding:
    """Judge from the file and the classifier. `said` is the reason why the file counts as compressed, if it does."""
    if said and jpeg_quality is not None and jpeg_quality < _LIGHT_JPEG:
        return Finding(Kind.COMPRESSED, said)
    chances, is_drawn = shipped_classifier().verdict(patches)
    if not said and jpeg_quality is None and has_jpeg_blocks(patches.busy):
        said = "it was once a JPEG"
    if is_drawn and detail.contrast >= _CLEAR_CONTRAST and (jpeg_quality or not said or chances["lossy"] < 0.5):
        return Finding(Kind.DRAWN, _LOOKS_DRAWN, 1 if chances["aliased"] > _MAYBE_CRISP else _STRENGTH_ON_SOFT_EDGES)
    return Finding(Kind.COMPRESSED, said) if said else _by_pixels(patches, detail, chances)


def examine(patches: Patches | None, is_lossy: bool = False, jpeg_quality: int | None = None) -> Finding:
    """Judge pixels, given what their file says."""
    said = "its format is lossy" if is_lossy else None
    if jpeg_quality is not None:
        said = f"it is a JPEG of quality {jpeg_quality}" if jpeg_quality < _HARMLESS_JPEG else None
    if patches is None:
        return Finding(
            Kind.COMPRESSED if said else Kind.ROUGH, said or "it has too little detail to tell how it was made"
        )
    if not said and is_pattern(patches.busy):
        if shipped_classifier().verdict(patches).is_drawn:
            return Finding(Kind.DRAWN, _LOOKS_DRAWN)
        return Finding(Kind.ROUGH, "it looks like pixel art, dither or a code")
    detail = measure_detail(patches.busy)
    kind, reason, most = _by_history(patches, detail, said, jpeg_quality)
    return Finding(kind, reason, min(strength_for(detail, bool(said) or kind is Kind.COMPRESSED, jpeg_quality), most))
