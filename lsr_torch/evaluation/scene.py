"""The natural image that models are timed and counted on."""

import torch
from skimage.data import astronaut
from torch import Tensor

from lsr_torch.imaging.colour import WHITE, round_to_8_bits
from lsr_torch.imaging.padding import mirror
from lsr_torch.imaging.resize import shrink

SCENE_NAME = "scikit-image's astronaut"


def scene(scale: int, size: tuple[int, int] | None = None) -> Tensor:
    """Return the RGB (1, 3, H, W) input that enlarges to `size`, as (height, width), by default the photo's own.

    The photo is mirrored to fill the size, not stretched: a smoother image would give the models less to do.
    """
    photo = torch.from_numpy(astronaut()).permute(2, 0, 1)[None] / WHITE
    for axis, length in enumerate(size or (), start=-2):
        photo = photo.index_select(axis, mirror(torch.arange(length), photo.shape[axis]))
    return round_to_8_bits(shrink(photo, scale))
