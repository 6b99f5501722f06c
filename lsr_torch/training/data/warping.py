"""Seeing a picture turned and from the side, which gives its edges new angles and packs its lines closer."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

_MAX_TURN, _MAX_SHEAR = 0.5, 0.3  # In radians.
_MAX_FORESHORTENING = 1.8


def warped_crop(image: Tensor, top: int, left: int, height: int, width: int, random: np.random.Generator) -> Tensor:
    """Cut a turned and sheared piece of (1, C, H, W) around that box, mirroring the image where the piece leaves it.

    The piece is wider than the box, and its pixels are as far apart as the image's. Resizing it foreshortens it.
    """
    turn = random.uniform(-_MAX_TURN, _MAX_TURN) * random.random()  # Most edges stay nearly upright, as in photos.
    lean = turn + random.uniform(-_MAX_SHEAR, _MAX_SHEAR)
    columns = int(width * random.uniform(1, _MAX_FORESHORTENING))
    y, x = (torch.arange(size, device=image.device) - (size - 1) / 2 for size in (height, columns))
    across = left + width / 2 + x * math.cos(turn) - y[:, None] * math.sin(lean)
    down = top + height / 2 + x * math.sin(turn) + y[:, None] * math.cos(lean)
    grid = torch.stack([across * (2 / image.shape[-1]) - 1, down * (2 / image.shape[-2]) - 1], dim=-1)
    return functional.grid_sample(image, grid[None], "bicubic", "reflection", align_corners=False)
