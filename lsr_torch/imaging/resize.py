"""Separable resizing of float (..., H, W) tensors, equal to MATLAB's `imresize`, on any device."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lsr_torch.imaging.padding import mirror


def _cubic(x: Tensor) -> Tensor:
    """Keys' cubic with MATLAB's a = -0.5."""
    x = x.abs()
    return torch.where(x <= 1, (1.5 * x - 2.5) * x * x + 1, (((2.5 - 0.5 * x) * x - 4) * x + 2) * (x < 2))


def _lanczos(x: Tensor) -> Tensor:
    angle = math.pi * x.abs().clamp(min=1e-6)
    return 3 * angle.sin() * (angle / 3).sin() / (angle * angle) * (x.abs() < 3)


def _triangle(x: Tensor) -> Tensor:
    return (1 - x.abs()).clamp(min=0)


def _box(x: Tensor) -> Tensor:
    return ((x >= -0.5) & (x < 0.5)).to(x.dtype)


# Each kernel with its radius.
KERNELS: dict[str, tuple[Callable[[Tensor], Tensor], float]] = {
    "bicubic": (_cubic, 2),
    "lanczos": (_lanczos, 3),
    "bilinear": (_triangle, 1),
    "box": (_box, 0.5),
}


def resampling_taps(size: int, new_size: int, step: float, kernel: str, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the source indices and float64 weights, each (taps, new_size), for outputs `step` inputs apart."""
    function, radius = KERNELS[kernel]
    stretch = max(step, 1.0)  # Shrinking widens the kernel, which is the antialiasing.
    exact = torch.float32 if device.type == "mps" else torch.float64
    centres = (torch.arange(new_size, device=device, dtype=exact) + 0.5) * step - 0.5
    taps = torch.arange(math.ceil(2 * radius * stretch), device=device)[:, None]
    index = (centres - radius * stretch).floor() + 1 + taps
    weights = function((centres - index) / stretch)
    return mirror(index.long(), size), weights / weights.sum(0)


def _resample_rows(image: Tensor, rows: int, step: float, kernel: str) -> Tensor:
    # Plain sums rather than a convolution: the result then depends on neither the batch nor TF32.
    index, weights = resampling_taps(image.shape[-2], rows, step, kernel, image.device)
    weights = weights.to(image.dtype)[..., None]
    image = image.contiguous()
    total = image.index_select(-2, index[0]).mul_(weights[0])
    for tap in range(1, len(index)):
        total += image.index_select(-2, index[tap]).mul_(weights[tap])
    return total


def _resample(image: Tensor, size: tuple[int, int], strides: tuple[float, float], kernel: str) -> Tensor:
    # Columns need two transposes, so they are done while the image is small.
    if strides[0] > 1:
        return _resample_rows(_resample_rows(image, size[0], strides[0], kernel).mT, size[1], strides[1], kernel).mT
    return _resample_rows(_resample_rows(image.mT, size[1], strides[1], kernel).mT, size[0], strides[0], kernel)


def resize(image: Tensor, size: tuple[int, int], kernel: str = "bicubic") -> Tensor:
    """Resize to (height, width), with antialiasing when shrinking."""
    return _resample(image, size, (image.shape[-2] / size[0], image.shape[-1] / size[1]), kernel).contiguous()


def enlarge(image: Tensor, scale: int, kernel: str = "bicubic") -> Tensor:
    """Enlarge by a whole factor. With "lanczos" this is the paper's ILR, the interpolated low-resolution image."""
    return _resample(image, (image.shape[-2] * scale, image.shape[-1] * scale), (1 / scale, 1 / scale), kernel)


def crop_to_multiple(image: Tensor, scale: int) -> Tensor:
    """Drop the last rows and columns that do not fill a `scale` x `scale` cell."""
    return image[..., : image.shape[-2] // scale * scale, : image.shape[-1] // scale * scale]


def shrink(image: Tensor, scale: int, kernel: str = "bicubic") -> Tensor:
    """Crop to a multiple of `scale` and shrink by it, without rounding."""
    image = crop_to_multiple(image, scale)
    return resize(image, (image.shape[-2] // scale, image.shape[-1] // scale), kernel)
