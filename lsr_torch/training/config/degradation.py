"""The `degradation` section of a config."""

from typing import Self

from pydantic import model_validator

from lsr_torch.training.config.values import (
    Amount,
    Qualities,
    Section,
    Share,
    Span,
)


class Kernels(Section):
    """How often each kernel does the shrinking, as relative weights."""

    bicubic: Amount = 1
    lanczos: Amount = 0
    bilinear: Amount = 0
    box: Amount = 0

    @model_validator(mode="after")
    def _any(self) -> Self:
        if not any(self.model_dump().values()):
            raise ValueError("at least one kernel needs a weight above 0")
        return self


class Degradation(Section):
    """How an LR image is made from an HR one: blur, shrink, noise, JPEG. The default is the papers' protocol."""

    kernels: Kernels = Kernels()
    blur_share: Share = 0
    blur_sigma: Span = (0.1, 0.4)
    noise_share: Share = 0
    noise_sigma: Span = (0.5, 3.0)
    jpeg_share: Share = 0
    jpeg_quality: Qualities = (60, 95)
