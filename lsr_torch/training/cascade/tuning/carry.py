"""Giving a cascade its carry planes, and setting their scale once tuning has filled them."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lsr_torch.models.cascade import Cascade, reference
from lsr_torch.stages.spec import CARRY_WINDOW

_FIRST_NOISE = 0.03
# Each plane is scaled so that its largest value on the hard patterns is this. Dithered pictures then reach up to 5, and
# int16 holds up to 8.
_LARGEST_SEEN = 3
_PATTERN_SIDE = 48
# A plane is never scaled down so far that a weight which reads it exceeds this. That would cost photos their precision
# for the sake of a few diverging cells in a pattern, which may as well saturate.
_LARGEST_WEIGHT = 4


def with_carry(network: Cascade, carry: int, int16: bool, seed: int) -> Cascade:
    """Return a copy with `carry` planes.

    Stages write small random values to new planes, and read them with zero weights.
    """
    added = (carry - network.spec.carry) * CARRY_WINDOW**2
    state, random = {}, np.random.default_rng(seed)
    for index, stage in enumerate(network.stages):
        noise = torch.from_numpy(random.standard_normal((len(stage.decoder), added), np.float32) * _FIRST_NOISE)
        state[f"stages.{index}.basis"] = functional.pad(stage.basis, (0, 0, 0, added))
        state[f"stages.{index}.decoder"] = torch.cat([stage.decoder, noise.to(stage.decoder.device)], dim=1)
    return network.rebuilt(state, carry=carry, int16=int16)


def _hard_patterns() -> Tensor:
    """Random black and white blocks of 1 to 3 pixels, which drive a cascade far harder than photos do."""
    dots = torch.from_numpy(np.random.default_rng(0).integers(2, size=(_PATTERN_SIDE, _PATTERN_SIDE))).float()
    lines = (torch.arange(_PATTERN_SIDE) // side for side in (1, 2, 3))
    return torch.stack([dots[line][:, line] for line in lines])[:, None]


def set_carry_scale(network: Cascade) -> None:
    """Scale each carry plane to use the range of int16. The basis is scaled inversely, so the output is unchanged."""
    lr = _hard_patterns().to(network.settings.device)
    carried, stages = network.spec.stages[0].carry_pixels, [stage.tables() for stage in network.stages]
    states = reference.states(lr, network.start.weight, stages, network.spec)
    largest = torch.stack([carry.abs().amax((0, 2, 3)) for _, carry in states]).amax(0)
    reading = torch.stack([stage.basis[-carried:] for stage in network.stages], 1).view(network.spec.carry, -1)
    gains = torch.where(largest > 0, _LARGEST_SEEN / largest, 1).maximum(reading.abs().amax(1) / _LARGEST_WEIGHT)
    gains = gains.repeat_interleave(CARRY_WINDOW**2)
    for stage in network.stages:
        stage.decoder[:, -carried:] *= gains
        stage.basis[-carried:] /= gains[:, None]
