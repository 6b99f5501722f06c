"""Statistics and samples of sliding windows."""

import torch
from torch import Tensor
from torch.nn import functional


def box_mean(image: Tensor, size: int) -> Tensor:
    """Average each size x size window of (N, C, H, W), with no padding."""
    return functional.avg_pool2d(functional.avg_pool2d(image, (size, 1), 1), (1, size), 1)


def box_variance(image: Tensor, size: int) -> Tensor:
    """The variance of each window of an image on the 0-255 scale."""
    centred = image - 128  # Smaller squares lose less to rounding.
    return box_mean(centred * centred, size) - box_mean(centred, size).square()


def is_concrete(tensor: Tensor) -> bool:
    """Say whether this is a plain tensor in eager mode, rather than one that is being traced or faked."""
    traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return not traced and type(tensor) is Tensor and not tensor.is_meta


def rows_to_compute(needed: Tensor) -> Tensor:
    """Return the indices where a flat mask is set, or all of them where shapes may not depend on values."""
    if not is_concrete(needed) and not torch.onnx.is_in_onnx_export():
        return torch.arange(needed.shape[0], device=needed.device)
    return needed.nonzero()[:, 0]
