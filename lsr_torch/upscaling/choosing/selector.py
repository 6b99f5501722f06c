"""Giving each file its model: the one that was named, or one that is chosen for it."""

import logging
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import torch

from lsr_torch.media.memory_file import ImageFile
from lsr_torch.media.picture import Frame
from lsr_torch.media.video.clip import Clip
from lsr_torch.models.layer import LSR
from lsr_torch.models.shipped import AUTO, DEFAULT_MODEL
from lsr_torch.upscaling.choosing.rules import Choice
from lsr_torch.upscaling.choosing.sources import choose_for_clip, choose_for_picture, choose_for_stream
from lsr_torch.upscaling.model_set import ModelSet, ModelSource

log = logging.getLogger(__name__)


class Selector:
    """Loads each model once, however many files it serves."""

    def __init__(self, model: ModelSource, device: str | torch.device = "cpu", backend: str = "auto") -> None:
        self._is_auto = model == AUTO
        self._shipped = cache(lambda name: ModelSet(name, device, backend))
        # This model sets the default scale, which is needed to name the outputs before any file is read.
        self.default = self._shipped(DEFAULT_MODEL) if self._is_auto else ModelSet(model, device, backend)

    def _announced(self, path: object, choice: Choice) -> ModelSet:
        mixed = f"; it is soft or faint, so {1 - choice.strength:.0%} of the output is Lanczos's"
        log.info("%s: chose %s, since %s%s", path, choice.model, choice.reason, mixed if choice.strength < 1 else "")
        return self._shipped(choice.model)

    def for_picture(self, path: ImageFile, frames: Sequence[Frame]) -> tuple[ModelSet, float]:
        """Return the model and its share of the output."""
        if not self._is_auto:
            return self.default, 1
        choice = choose_for_picture(frames, path)
        return self._announced(path, choice), choice.strength

    def for_clip(self, path: Path, factor: float, max_pixels: int) -> LSR:
        models = self._announced(path, choose_for_clip(path, max_pixels)) if self._is_auto else self.default
        return models.nearest(factor)

    def for_stream(self, name: object, first_luma: np.ndarray, clip: Clip, factor: float) -> LSR:
        models = self._announced(name, choose_for_stream(first_luma, clip)) if self._is_auto else self.default
        return models.nearest(factor)
