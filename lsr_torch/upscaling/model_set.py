"""One model in all its scales, and the choice among them for any factor."""

import math
import os
from itertools import combinations_with_replacement
from typing import Any

import torch

from lsr_torch.models.files import load
from lsr_torch.models.layer import LSR
from lsr_torch.models.shipped import shipped_scales
from lsr_torch.upscaling.sizing import Sizing

ModelSource = str | os.PathLike[str] | LSR


def choose_scales(scales: tuple[int, ...], factor: float) -> tuple[int, ...]:
    """Return the shortest chain of scales with the smallest product that reaches `factor`, smallest scale first."""
    if factor <= 1:
        return ()
    longest = math.ceil(math.log(factor, min(scales))) + 1
    chains = (chain for n in range(1, longest + 1) for chain in combinations_with_replacement(sorted(scales), n))
    return min((chain for chain in chains if math.prod(chain) >= factor), key=math.prod)


class ModelSet:
    """A shipped model, whose scales are each loaded when first needed, or a file or object with its one scale."""

    def __init__(self, model: ModelSource, device: str | torch.device = "cpu", backend: str = "auto") -> None:
        self._load = lambda scale: load(model, scale, device, backend)  # type: ignore[arg-type]
        self._loaded: dict[int, LSR] = {}
        self.scales = shipped_scales(model)
        if not self.scales:
            only = model if isinstance(model, torch.nn.Module) else self._load(None)
            self.scales, self._loaded = (only.scale,), {only.scale: only}

    def __getitem__(self, scale: int) -> LSR:
        if scale not in self._loaded:
            self._loaded[scale] = self._load(scale)
        return self._loaded[scale]

    def sizing(self, **asked: Any) -> Sizing:
        """What was asked for, as the fields of `Sizing`, or else the model's own scale."""
        return Sizing(min(self.scales)) if all(value is None for value in asked.values()) else Sizing(**asked)

    def chain(self, factor: float) -> list[LSR]:
        """The models to apply in turn before a final resize."""
        return [self[scale] for scale in choose_scales(self.scales, factor)]

    def nearest(self, factor: float) -> LSR:
        """The one model that best reaches `factor`."""
        return self[min((scale for scale in self.scales if scale >= factor), default=max(self.scales))]
