"""Every call to PyTorch's private API, so that a release of PyTorch that changes it needs a fix in one place only.

`torch.compile` traces through the callers, so each function must stay a plain wrapper. Apart from these calls, `Frozen`
and `Forest` override `nn.Module._apply`, which they can only do in their own classes.
"""

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode, _get_current_dispatch_mode_stack


def has_storage(tensor: Tensor) -> bool:
    """Say whether `tensor` has memory that a kernel can read. A tensor that `vmap` has batched does not."""
    return torch._C._has_storage(tensor)


def in_func_transform() -> bool:
    """Say whether the caller runs inside a transform of `torch.func`, such as `grad` or `vmap`."""
    return torch._C._are_functorch_transforms_active()


def in_forward_ad() -> bool:
    """Say whether the caller runs inside `forward_ad.dual_level`, which is forward-mode differentiation."""
    return forward_ad._current_level >= 0


def in_dispatch_mode() -> bool:
    """Say whether a dispatch mode, such as `FlopCounterMode`, is watching the operators that run."""
    return _get_current_dispatch_mode() is not None


def dispatch_modes() -> list[TorchDispatchMode]:
    """Return the dispatch modes that are active, with the outermost first."""
    return _get_current_dispatch_mode_stack()
