"""Coloured patterns, which teach the chroma model to stay consistent with its input.

Their colour changes from one pixel to the next. In a photo only noise does that, so a model that has seen only photos
averages such colour away. A pattern has no HR original, so the loss only asks that shrinking its enlargement gives the
pattern back.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from lsr_torch.imaging.activity import activities
from lsr_torch.imaging.chroma import full_range, split_planes, tint_of
from lsr_torch.imaging.colour import LUMA_WEIGHTS, WHITE, round_to_8_bits
from lsr_torch.imaging.resize import enlarge
from lsr_torch.training.data.patterns import draw_pattern

# In LR pixels: the side that is kept, the context around it while it is enlarged and measured, and the border that is
# left out of the loss.
PATTERN_SIDE, _CONTEXT, _BORDER = 24, 8, 2
_PURE_SHARE, _EQUAL_LUMA_SHARE, _SEPARATE_SHARE = 0.5, 0.25, 0.15
_PALETTE = 8


class Patterns(NamedTuple):
    planes: Tensor  # (N, 3, side, side) YCbCr
    activity: Tensor  # (N, ACTIVITIES, side, side)
    level: Tensor  # (N, 1, scale * side, scale * side): the network's luma, in full range
    rgb: Tensor  # (N, 3, side, side)
    allowed: Tensor  # (N,): the drift that is not penalised


def _palette(random: np.random.Generator) -> np.ndarray:
    """Return (_PALETTE, 3) RGB colours. A pattern of two shades uses the first and the last."""
    colours = random.integers(2, size=(_PALETTE, 3)) if random.random() < _PURE_SHARE else random.random((_PALETTE, 3))
    if random.random() < _EQUAL_LUMA_SHARE:
        lumas = colours @ LUMA_WEIGHTS
        return colours * (min(lumas[0], lumas[-1]) / lumas.clip(1e-6)).clip(max=1)[:, None]
    return colours


def draw_coloured(random: np.random.Generator, side: int) -> Tensor:
    """Return (1, 3, side, side) RGB: a pattern in each channel, or one whose shades stand for colours."""
    if random.random() < _SEPARATE_SHARE:
        channels = [draw_pattern(random, side) for _ in range(3)]
    else:
        shades = draw_pattern(random, side)
        stops = np.linspace(shades.min(), shades.max(), _PALETTE)
        channels = [np.interp(shades, stops, channel) for channel in _palette(random).T]
    return round_to_8_bits(torch.from_numpy(np.stack(channels)).float()[None])


def _drift(enlarged: Tensor, rgb: Tensor) -> Tensor:
    """How far each enlargement is from its input when it is shrunk back by box, as a mean of 8-bit levels."""
    error = avg_pool2d(enlarged.clamp(0, 1), enlarged.shape[-1] // rgb.shape[-1]) - rgb
    return error[..., _BORDER:-_BORDER, _BORDER:-_BORDER].abs().mean((1, 2, 3)) * WHITE


def _middle(image: Tensor, scale: int = 1) -> Tensor:
    kept = slice(_CONTEXT * scale, (_CONTEXT + PATTERN_SIDE) * scale)
    return image[..., kept, kept]


def draw_patterns(
    count: int, seed: tuple[int, ...], *, scale: int, network: Callable[[Tensor], Tensor], device: torch.device
) -> Patterns:
    random = np.random.default_rng(seed)
    rgb = torch.cat([draw_coloured(random, PATTERN_SIDE + 2 * _CONTEXT) for _ in range(count)]).to(device)
    luma, planes = split_planes(rgb, 1)
    level = _middle(full_range(network(luma)), scale)
    # Drift that comes from the luma is allowed, since the chroma could only make up for it with a wrong colour.
    interpolated = level + tint_of(_middle(enlarge(planes[:, 1:], scale, "lanczos"), scale))
    allowed = _drift(interpolated, _middle(rgb))
    return Patterns(
        *(part.contiguous() for part in (_middle(planes), _middle(activities(planes)), level, _middle(rgb), allowed))
    )


def excess_drift(chroma: Tensor, batch: Patterns) -> Tensor:
    """The levels of drift that each pattern has with this enlarged `chroma`, beyond what is allowed."""
    return (_drift(batch.level + tint_of(chroma), batch.rgb) - batch.allowed).relu()
