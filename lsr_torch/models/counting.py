"""The figures that a comparison table gives for a model."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode, flop_registry

from lsr_torch.torch_internals import dispatch_modes


class Counts(NamedTuple):
    operations: int
    values: int
    bytes: int


def count(model: nn.Module, lr: Tensor) -> Counts:
    """Count the operations of one call to a module, and the size of its state dict.

    It takes any module, so that every row of a comparison table can be counted alike. Operations are counted as by
    PyTorch's `FlopCounterMode`, for which a multiply-add is two.

    Args:
        model: Any module.
        lr: An input for it, such as float (N, C, H, W).

    Returns:
        A named tuple of the call's `operations`, and the state dict's number of `values` and `bytes`.

    Raises:
        UsageError: If `model` is an `LSR` that cannot take `lr`. Another module's errors are passed on as they are.

    Examples:
        >>> import torch, lsr_torch
        >>> lsr_torch.count(torch.nn.Conv2d(1, 4, 3, bias=False), torch.zeros(1, 1, 12, 12))
        Counts(operations=7200, values=36, bytes=144)
    """
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        model(lr)
    # Shared tensors count once.
    tensors = {id(tensor): tensor for tensor in model.state_dict(keep_vars=True).values()}.values()
    return Counts(counter.get_total_flops(), sum(t.numel() for t in tensors), sum(t.nbytes for t in tensors))


def _running_counters() -> list[FlopCounterMode]:
    if torch.compiler.is_compiling():
        return []
    counters = (getattr(mode, "counter", None) for mode in dispatch_modes())
    return [counter for counter in counters if isinstance(counter, FlopCounterMode)]


def update_counters() -> None:
    """Give the kernels' formulas to each running `FlopCounterMode`.

    A counter copies the formulas when it is made, which may be before the first `load` has registered them.
    """
    for counter in _running_counters():
        counter.flop_registry = flop_registry | counter.flop_registry


@contextmanager
def uncounted() -> Iterator[None]:
    """Keep work that is done once, while loading, out of the count of a call."""
    before = [(counter, deepcopy(counter.flop_counts)) for counter in _running_counters()]
    yield
    for counter, counts in before:
        counter.flop_counts = counts
