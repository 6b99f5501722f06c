"""The generated patterns that join each step, with the drift that each is allowed."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsr_torch.imaging.colour import LUMA_FLOOR, LUMA_SPAN, round_to_8_bits
from lsr_torch.imaging.resize import enlarge
from lsr_torch.training.cascade.tuning.loss import drift
from lsr_torch.training.cascade.weighting import local_means
from lsr_torch.training.config.schema import CascadeConfig
from lsr_torch.training.config.tuning import Tuning
from lsr_torch.training.data.degradation import save_still
from lsr_torch.training.data.patterns import draw_pattern

_MAX_CELLS = 2**22  # A run that needs more patterns than fit in this many cells reuses them.
_MOSAIC_SHARE = 0.7
_GREY_SHARE = 0.5  # The others have the limited range of a colour picture's luma.
_BEYOND_LANCZOS = 1  # A pattern may drift this many 8-bit levels more than it does with Lanczos.


class PatternCrops(NamedTuple):
    """Each is (crops, 1, side, side)."""

    lr: Tensor
    patterns: Tensor
    allowed: Tensor

    def of_step(self, step: int, count: int) -> "PatternCrops":
        chosen = [index % len(self.lr) for index in range(step * count, (step + 1) * count)]
        return PatternCrops(*(part[chosen] for part in self))


def _draw(config: CascadeConfig, side: int, random: np.random.Generator) -> PatternCrops:
    across = 2 if random.random() < _MOSAIC_SHARE else 1
    mosaic = np.block([[draw_pattern(random, -(-side // across)) for _ in range(across)] for _ in range(across)])
    pattern = round_to_8_bits(torch.from_numpy(mosaic[:side, :side])[None, None])
    black, span = (0, 1) if random.random() < _GREY_SHARE else (LUMA_FLOOR, LUMA_SPAN)
    lr, pattern = (black + span * image for image in (save_still(pattern, config.degradation, random), pattern))
    lanczos_drift = local_means(drift(enlarge(lr, config.scale, "lanczos"), pattern).abs())
    return PatternCrops(lr, pattern, lanczos_drift + _BEYOND_LANCZOS)


def pattern_crops(config: CascadeConfig, tuning: Tuning) -> PatternCrops:
    """Generate all the patterns that a run needs."""
    side, random = tuning.crop_side, np.random.default_rng([config.seed, *b"patterns"])
    drawn = [_draw(config, side, random) for _ in range(min(tuning.steps * tuning.patterns, _MAX_CELLS // side**2))]
    none = PatternCrops(*[torch.empty(0, 1, side, side)] * 3)
    return PatternCrops(*(torch.cat(parts) for parts in zip(none, *drawn, strict=True)))
