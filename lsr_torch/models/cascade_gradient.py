"""The gradient of the cascade's operator, which is the reference's.

The layer itself turns to the reference when its input needs a gradient. An exported program made that choice when it
was traced, and so reaches the operator with such inputs too.
"""

from typing import Any

import torch
from torch import Tensor

from lsr_torch.devices import full_precision
from lsr_torch.models.cascade import reference_for

# An operator too, because the reference's tiles cannot be traced.
torch.library.define(
    "lsr_torch::cascade_backward",
    "(Tensor gradient, Tensor lr, Tensor start, Tensor[] tables, int scale, float flat) -> Tensor",
)


@torch.library.impl("lsr_torch::cascade_backward", ("cpu", "cuda"))
def _pull_back(gradient: Tensor, lr: Tensor, *weights: Any) -> Tensor:
    with full_precision(lr.device):
        pull = torch.func.vjp(reference_for(*weights), lr)[1]
        return pull(gradient)[0].contiguous()


@torch.library.register_fake("lsr_torch::cascade_backward")
def _gradient_shape(gradient: Tensor, lr: Tensor, *weights: Any) -> Tensor:
    return lr.new_empty(lr.shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    lr, start, tables, ctx.scale, ctx.flat, _ = inputs
    ctx.save_for_backward(lr, start, *tables)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    lr, start, *tables = ctx.saved_tensors
    to_lr = torch.ops.lsr_torch.cascade_backward(gradient, lr, start, tables, ctx.scale, ctx.flat)
    return (to_lr, None, [None] * len(tables), None, None, None)[: len(ctx.needs_input_grad)]


torch.library.register_autograd("lsr_torch::cascade", _backward, setup_context=_remember)
