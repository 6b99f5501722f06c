"""The figures that a comparison table gives for a model."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode


class Counts(NamedTuple):
    operations: int
    values: int
    bytes: int


def count(model: nn.Module, lr: Tensor) -> Counts:
    """Count the operations of `model(lr)`, as `FlopCounterMode` does, and the values and bytes of its state dict.

    It takes any module, so that every row of a table can be counted alike.

    >>> import torch, lsr_torch
    >>> lsr_torch.count(torch.nn.Conv2d(1, 4, 3, bias=False), torch.zeros(1, 1, 12, 12))
    Counts(operations=7200, values=36, bytes=144)
    """
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        model(lr)
    tensors = {id(tensor): tensor for tensor in model.state_dict(keep_vars=True).values()}.values()  # Shared ones once.
    return Counts(counter.get_total_flops(), sum(t.numel() for t in tensors), sum(t.nbytes for t in tensors))
