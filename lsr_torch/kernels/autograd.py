"""A forward kernel and its backward kernel, as one differentiable call in eager mode."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lsr_torch.torch_internals import has_storage, in_func_transform


class _KernelFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, functions: tuple[Callable[..., Any], ...], *inputs: Tensor) -> Any:
        run, ctx.backward_kernel, ctx.reference = functions
        ctx.save_for_backward(*inputs)
        return run(*inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        gradient = gradients[0] if len(gradients) == 1 else gradients
        # The kernel cannot give a gradient that is differentiable (`create_graph`) or batched (`vmap`), so the
        # reference does.
        if torch.is_grad_enabled() or not all(map(has_storage, gradients)):
            return None, *torch.func.vjp(ctx.reference, *ctx.saved_tensors)[1](gradient)
        return None, *ctx.backward_kernel(gradient, *ctx.saved_tensors)


def with_backward(
    run: Callable[..., Any], backward: Callable[..., Any], reference: Callable[..., Any], *inputs: Tensor
) -> Any:
    """Return `run(*inputs)`, which `reference` defines. `backward(gradient, *inputs)` gives each input's gradient.

    The result, and so `gradient`, is a tensor or a tuple of them.
    """
    if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)):
        return run(*inputs)
    if in_func_transform():
        return reference(*inputs)
    return _KernelFunction.apply((run, backward, reference), *inputs)
