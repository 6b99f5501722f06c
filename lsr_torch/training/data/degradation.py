"""Making an LR image from an HR one."""

import math

import numpy as np
import torch
from torch import Tensor

from lsr_torch.imaging.colour import WHITE, round_to_8_bits
from lsr_torch.imaging.resize import shrink
from lsr_torch.media.jpeg import jpeg_round_trip
from lsr_torch.training.config.degradation import Degradation


def degrade(hr: Tensor, scale: int, mix: Degradation, random: np.random.Generator) -> Tensor:
    """Shrink (1, 1, H, W) luma in one of the ways of `mix`, drawn from `random`."""
    if random.random() < mix.blur_share:
        from kornia.filters import gaussian_blur2d

        sigma = max(random.uniform(*mix.blur_sigma) * scale, 1e-3)
        hr = gaussian_blur2d(hr, 2 * math.ceil(3 * sigma) + 1, (sigma, sigma), border_type="replicate")
    kernels, weights = zip(*mix.kernels.model_dump().items(), strict=True)
    lr = shrink(hr, scale, str(random.choice(kernels, p=np.divide(weights, sum(weights)))))
    if random.random() < mix.noise_share:
        noise = torch.from_numpy(random.standard_normal(lr.shape, np.float32)).to(lr.device)
        lr = lr + noise * (random.uniform(*mix.noise_sigma) / WHITE)
    lr = round_to_8_bits(lr)
    if random.random() < mix.jpeg_share:
        lr = jpeg_round_trip(lr, int(random.integers(*mix.jpeg_quality, endpoint=True))).to(hr.device)
    return lr
