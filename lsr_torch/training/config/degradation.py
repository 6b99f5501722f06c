"""The `degradation` section of a config."""

from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from lsr_torch.training.config.values import Amount, Count, Qualities, Section, Share, Span

MAX_CRF = 51


def _within_crf(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] < 1 or span[1] > MAX_CRF:
        raise ValueError(f"a CRF is from 1 to {MAX_CRF}")
    return span


class Weights(Section):
    """How often each of several choices is made, as relative weights."""

    @model_validator(mode="after")
    def _any(self) -> Self:
        if not any(self.model_dump().values()):
            raise ValueError("at least one needs a weight above 0")
        return self

    def draw(self, random: np.random.Generator) -> str:
        names, weights = zip(*self.model_dump().items(), strict=True)
        return str(random.choice(names, p=np.divide(weights, sum(weights))))


class ShrinkKernels(Weights):
    # New kernels must go last, so that a config that does not use them draws the same samples as before.
    bicubic: Amount = 1
    lanczos: Amount = 0
    bilinear: Amount = 0
    box: Amount = 0
    aliased_bicubic: Amount = 0
    aliased_bilinear: Amount = 0
    nearest: Amount = 0


class VideoCodecs(Weights):
    h264: Amount = 1
    hevc: Amount = 0
    vp9: Amount = 0


class Degradation(Section):
    """How an LR image is made from an HR one. The default is the papers' protocol."""

    soft_share: Share = 0
    soft_sigma: Span = (0.15, 1.3)
    faint_share: Share = 0
    faint_contrast: Span = (0.08, 0.4)
    as_colour: bool = False
    blur_share: Share = 0
    blur_sigma: Span = (0.1, 0.4)
    defocus_share: Share = 0
    defocus_radius: Span = (0.3, 0.8)
    kernels: ShrinkKernels = ShrinkKernels()
    lossless_kernels: ShrinkKernels | None = None
    linear_light_share: Share = 0
    sensor_share: Share = 0
    sensor_sigma: Span = (0.5, 5.0)
    noise_share: Share = 0
    noise_sigma: Span = (0.5, 3.0)
    sharpen_share: Share = 0
    sharpen_amount: Span = (0.2, 0.8)
    jpeg_share: Share = 0
    jpeg_quality: Qualities = (60, 95)
    jpeg_full_chroma_share: Share = 0.2
    webp_share: Share = 0
    webp_quality: Qualities = (50, 95)
    video_share: Share = 0
    video_codecs: VideoCodecs = VideoCodecs()
    video_crf: Annotated[Span, AfterValidator(_within_crf)] = (18.0, 32.0)
    video_frames: Annotated[Count, Field(le=32)] = 4

    @model_validator(mode="after")
    def _one_codec(self) -> Self:
        if self.jpeg_share + self.webp_share + self.video_share > 1 + 1e-9:
            raise ValueError("a crop gets one codec, so jpeg_share, webp_share and video_share add up to 1 at most")
        return self
