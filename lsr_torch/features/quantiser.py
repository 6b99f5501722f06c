"""Features as uint8 codes, so that trees see the same values in training and in every kernel."""

import torch
from torch import Tensor

from lsr_torch.frozen import Frozen

# Codes run from 0 to twice this. 255 is left free, as the threshold that nothing reaches.
MIDDLE_CODE = 127
MIN_SPREAD = 1e-4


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
        offset = values - self.centre
        return (offset / (offset.abs() + self.spread) * MIDDLE_CODE + (MIDDLE_CODE + 0.5)).to(torch.uint8)
