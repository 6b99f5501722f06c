"""What lenses, sensors and resizing programs do to float (N, 1 or 3, H, W) pictures in [0, 1]."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from lsr_torch.imaging.colour import LUMA_WEIGHTS, WHITE
from lsr_torch.imaging.resize import KERNELS, crop_to_multiple, shrink

# The kernels that are not widened for shrinking, as in OpenCV, PyTorch and a GPU's texture unit.
_ALIASED = {"aliased_bicubic": "bicubic", "aliased_bilinear": "bilinear", "nearest": "nearest-exact"}
# The linear light of a mid-grey pixel, and the slope of sRGB's curve there.
_MID_GREY, _MID_GREY_SLOPE = 0.214, 1.08


def to_light(image: Tensor) -> Tensor:
    """Undo sRGB's curve."""
    return torch.where(image > 0.04045, ((image.clamp(min=0.04045) + 0.055) / 1.055) ** 2.4, image / 12.92)


def from_light(light: Tensor) -> Tensor:
    return torch.where(light > 0.0031308, 1.055 * light.clamp(min=0.0031308) ** (1 / 2.4) - 0.055, light * 12.92)


def _filter(image: Tensor, weights: np.ndarray) -> Tensor:
    """Correlate with a small odd kernel. On one channel, sums of slices are faster than a convolution."""
    (rows, columns), (height, width) = weights.shape, image.shape[-2:]
    padded = pad(image, (columns // 2, columns // 2, rows // 2, rows // 2), mode="replicate")
    total = torch.zeros_like(image)
    for row, column in np.argwhere(weights):
        total.add_(padded[..., row : row + height, column : column + width], alpha=weights[row, column])
    return total


def _three_taps(image: Tensor, side: float, centre: float) -> Tensor:
    taps = np.array([[side, centre, side]])
    return _filter(_filter(image, taps), taps.T)


def blur(image: Tensor, sigma: float) -> Tensor:
    from kornia.filters import gaussian_blur2d

    sigma = max(sigma, 1e-3)
    return gaussian_blur2d(image, 2 * math.ceil(3 * sigma) + 1, (sigma, sigma), border_type="replicate")


def defocus(image: Tensor, radius: float, random: np.random.Generator) -> Tensor:
    """Spread each point over an ellipse at any angle: round for a lens out of focus, thin for a shaken camera."""
    reach, fine = math.ceil(radius), 8
    side = 2 * reach + 1
    offsets = (np.arange(side * fine) + 0.5) / fine - side / 2
    points = (offsets + 1j * offsets[:, None]) * np.exp(1j * random.uniform(0, math.pi))
    inside = np.hypot(points.real, points.imag / random.uniform(0.4, 1)) <= max(radius, 0.25)
    cover = inside.reshape(side, fine, side, fine).sum((1, 3))
    return _filter(image, cover / cover.sum())


def shrink_by(image: Tensor, scale: int, kernel: str) -> Tensor:
    """`shrink`, with the aliased kernels too."""
    if kernel in KERNELS:
        return shrink(image, scale, kernel)
    size = image.shape[-2] // scale, image.shape[-1] // scale
    return interpolate(crop_to_multiple(image, scale), size, mode=_ALIASED[kernel])


def white_noise(like: Tensor, random: np.random.Generator) -> Tensor:
    return torch.from_numpy(random.standard_normal(like.shape, np.float32)).to(like.device)


def add_sensor_noise(image: Tensor, sigma: float, random: np.random.Generator) -> Tensor:
    """Add shot and read noise to the light, such that mid-grey luma varies by `sigma` 8-bit levels."""
    grain, read_share = random.uniform(0, 0.5), random.uniform(0, 0.1)
    norm = math.sqrt(1 + 2 * grain**2)
    # Demosaicing correlates the noise of neighbouring pixels.
    noise = _three_taps(white_noise(image, random), grain / norm, 1 / norm)
    if image.shape[-3] == 3:
        noise /= math.hypot(*LUMA_WEIGHTS)
    light = to_light(image).clamp(min=0)
    deviation = (light * ((1 - read_share) / _MID_GREY) + read_share).sqrt()
    return from_light(light + noise * deviation * (sigma / WHITE / _MID_GREY_SLOPE))


def sharpen(image: Tensor, amount: float) -> Tensor:
    """An unsharp mask, as cameras and makers of thumbnails apply."""
    return image + amount * (image - _three_taps(image, 0.25, 0.5))
