"""Mapping a frame's planes to windows of the output, for an ordinary picture or for a texture that tiles."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lsr_torch.media.picture import Size
from lsr_torch.models.layer import LSR
from lsr_torch.stages.lattices import PERIOD
from lsr_torch.upscaling import views
from lsr_torch.upscaling.gaps import fill_gaps
from lsr_torch.upscaling.views import View, Window

TILE = 2048  # The side of the largest float window, in the last model's output pixels.

_FILTER_REACH = 8  # Covers the final resize, and the searches among neighbours that limit ringing.


@dataclass(frozen=True)
class Canvas:
    """A frame's geometry. With `wrap`, it is the middle of a 3x3 tiling, of which only a margin is kept in memory."""

    size: Size
    new_size: Size
    models: list[LSR]
    wrap: bool = False
    strength: float = 1  # The models' share of the output. The rest is Lanczos's.

    @property
    def _margins(self) -> Size:
        reach = sum(model.reach + PERIOD for model in self.models)
        down, across = (
            min(reach + math.ceil(_FILTER_REACH * max(old / new, 1)), old) * self.wrap
            for old, new in zip(self.size, self.new_size, strict=True)
        )
        return down, across

    def plane(self, values: np.ndarray, unknown: np.ndarray | None = None) -> Tensor:
        """Turn float32 (H, W) into the (1, H', W') that the other methods take, with any gaps filled."""
        plane = torch.from_numpy(values)[None]
        known = None if unknown is None else torch.from_numpy(~unknown)[None]
        if not self.wrap:
            return plane if known is None else fill_gaps(plane, known)
        rows, columns = (
            torch.arange(side - margin, 2 * side + margin)
            for side, margin in zip(self.size, self._margins, strict=True)
        )
        if known is None:
            return plane[:, rows[:, None] % self.size[0], columns % self.size[1]]
        return fill_gaps(plane.repeat(1, 3, 3), known.repeat(1, 3, 3))[:, rows[:, None], columns]

    def _view(self, planes: Tensor) -> View:
        if not self.wrap:
            return views.whole(planes)
        (height, width), (down, across) = self.size, self._margins
        return views.shifted(views.whole(planes), (3 * height, 3 * width), (down - height, across - width))

    def _fitted(self, view: View, kernel: str) -> View:
        if not self.wrap:
            return views.resized(view, self.new_size, kernel)
        tiling = views.resized(view, (3 * self.new_size[0], 3 * self.new_size[1]), kernel)
        return views.shifted(tiling, self.new_size, self.new_size)

    def interpolated(self, planes: Tensor) -> View:
        """Enlarge with no model and no ringing."""
        return self._fitted(self._view(planes), "bilinear")

    def enlarged(self, planes: Tensor) -> Iterator[tuple[Window, Tensor]]:
        """Pass planes in [0, 1] through the models, and yield the output a window at a time."""
        view = self._view(planes)
        for model in self.models:
            view = views.enlarged(view, model)
        scale = math.prod(model.scale for model in self.models)
        shrinking = min(new / (old * scale) for old, new in zip(self.size, self.new_size, strict=True))
        view = self._fitted(view, "lanczos")
        if self.strength < 1:
            view = views.mixed(self._fitted(self._view(planes), "lanczos"), view, self.strength)
        for window in views.windows(self.new_size, max(int(TILE * shrinking), 1)):
            yield window, view.read(window).clamp(0, 1)

    def under(self, window: Window) -> tuple[np.ndarray, ...]:
        """Index the frame's pixel under each pixel of an output window."""
        axes = zip(window, self.size, self.new_size, strict=True)
        return np.ix_(*((2 * np.arange(span.start, span.stop) + 1) * old // (2 * new) for span, old, new in axes))

    def nearest(self, planes: Tensor, window: Window) -> Tensor:
        """Enlarge by repeating pixels."""
        (rows, columns), (down, across) = map(torch.from_numpy, self.under(window)), self._margins
        return planes[:, rows + down, columns + across]
