"""Features as uint8 codes, so that trees see the same values in training and in every kernel."""

import torch
from torch import Tensor

from lsr_torch.frozen import Frozen

# Codes run from 0 to twice this. No code reaches 255, so that threshold sends every sample left.
MIDDLE_CODE = 127
NEVER = 255
MIN_SPREAD = 1e-4


def exact_codes(values: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    """The codes before they are rounded down."""
    offset = values - centre
    return offset / (offset.abs() + spread) * MIDDLE_CODE + (MIDDLE_CODE + 0.5)


class Quantiser(Frozen):
    """Maps (..., features) through z / (|z| + spread), which spends most codes where most samples are."""

    centre: Tensor
    spread: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))

    def fit(self, mean: Tensor, deviation: Tensor) -> None:
        self.centre.copy_(mean)
        self.spread.copy_(deviation.clamp(min=MIN_SPREAD))

    def forward(self, values: Tensor) -> Tensor:
        return exact_codes(values, self.centre, self.spread).to(torch.uint8)
