"""The base of every fitted module."""

from collections.abc import Callable
from typing import Self

from torch import Tensor, nn


class Frozen(nn.Module):
    """A module whose tensors follow `.to()` to another device but never to another dtype.

    Rounding a threshold or a filter to half precision would permanently send samples down the wrong branches.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_dtype(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            # Kernels read these tensors as flat arrays, so channels-last is undone too. A channels-last tensor with one
            # channel counts as contiguous, but its strides still select a convolution that rounds differently.
            alike = converted.dtype == tensor.dtype and converted.stride() == tensor.stride()
            return (converted if alike else tensor.to(converted.device)).contiguous()

        return super()._apply(keep_dtype, recurse)
