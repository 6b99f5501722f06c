"""The colour crops that the chroma model is fitted to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsr_torch.datasets.pairs import read_counterpart
from lsr_torch.imaging.activity import ACTIVITIES, activities
from lsr_torch.imaging.chroma import full_range, split_planes
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.padding import mirror
from lsr_torch.imaging.resize import enlarge
from lsr_torch.media import read_image
from lsr_torch.training.config.degradation import Degradation
from lsr_torch.training.data.corpus import Source
from lsr_torch.training.data.degradation import degrade, vary_truth

# A crop keeps SIDE LR pixels per side. It has CONTEXT more on each side while it is degraded, enlarged and measured.
SIDE = 40
CONTEXT = 12
# Keeps a crop with next to no error from outweighing the others.
_MIN_ERROR = 0.5 / WHITE**2


class Crops(NamedTuple):
    planes: Tensor  # (N, 3, SIDE, SIDE) YCbCr
    activity: Tensor  # (N, ACTIVITIES, SIDE, SIDE)
    level: Tensor  # (N, 1, scale * SIDE, scale * SIDE): the network's luma, in full range
    chroma: Tensor  # (N, 2, scale * SIDE, scale * SIDE): the truth
    weight: Tensor  # (N,): 1 over the error with interpolated chroma, so that the loss is relative, as decibels are


def crop_bytes(scale: int) -> int:
    return 4 * SIDE**2 * (3 + ACTIVITIES + 3 * scale**2)


def has_colour(source: Source) -> bool:
    """Say whether an image has colour. Grey that was saved as RGB has none, and both images of a pair must have it."""
    images = (read_image(path) for path in (source.hr, source.lr) if path)
    return all(bool((image != image[:1]).any()) for image in images)


def _window(image: Tensor, top: int, left: int, side: int) -> Tensor:
    """Cut a square from (C, H, W), mirrored where the image is too small."""
    rows, columns = (
        mirror(torch.arange(side) + at, size) for at, size in zip((top, left), image.shape[1:], strict=True)
    )
    return image[:, rows[:, None], columns][None]


def _middle(image: Tensor, scale: int = 1) -> Tensor:
    kept = slice(CONTEXT * scale, (CONTEXT + SIDE) * scale)
    return image[..., kept, kept]


def draw_crops(
    source: Source,
    count: int,
    seed: tuple[int, ...],
    *,
    scale: int,
    degradation: Degradation,
    network: Callable[[Tensor], Tensor],
    device: torch.device,
) -> Crops:
    """Cut `count` crops at random, each degraded in its own way or taken from the user's LR image."""
    random, side = np.random.default_rng(seed), SIDE + 2 * CONTEXT
    height, width = source.height // scale, source.width // scale
    image = read_image(source.hr)[:, : height * scale, : width * scale]
    own = read_counterpart(source.lr, source.hr) if source.lr else None
    parts = []
    for _ in range(count):
        top, left = (int(random.integers(-CONTEXT, max(size - SIDE, 0) - CONTEXT + 1)) for size in (height, width))
        hr = _window(image, top * scale, left * scale, side * scale)
        if own is None:
            hr = vary_truth(hr, scale, degradation, random)
            lr = degrade(hr, scale, degradation, random)
        else:
            lr = _window(own, top, left, side)
        (luma, planes), (_, truth) = split_planes(lr.to(device), 1), split_planes(hr.to(device), 1)
        level = full_range(network(luma))
        plain = torch.cat([level, enlarge(planes[:, 1:], scale)], dim=1)
        weight = 1 / (_middle(plain - truth, scale).square().mean((2, 3)).sum(1) + _MIN_ERROR)
        targets = _middle(level, scale), _middle(truth[:, 1:], scale)
        parts.append((_middle(planes), _middle(activities(planes)), *targets, weight))
    return Crops(*map(torch.cat, zip(*parts, strict=True)))
