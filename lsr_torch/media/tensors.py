"""Image files as float tensors, for training and scoring."""

import os

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import MediaError
from lsr_torch.imaging.colour import WHITE, round_to_8_bits, to_luma


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """Return the first frame, upright, as float32 (1 or 3, H, W) in [0, 1]."""
    try:
        with Image.open(path) as image:
            upright = ImageOps.exif_transpose(image).convert("L" if image.mode in ("1", "L", "LA") else "RGB")
    except OSError as error:
        raise MediaError(f"{path}: {error}") from error
    return torch.from_numpy(np.atleast_3d(np.array(upright))).permute(2, 0, 1).contiguous() / WHITE


def read_luma(path: str | os.PathLike[str]) -> Tensor:
    """Return float32 (1, H, W): a grey file as it is, and colour as limited-range Y."""
    return round_to_8_bits(to_luma(read_image(path)))


def image_size(path: str | os.PathLike[str]) -> tuple[int, int]:
    """Return the upright (height, width)."""
    try:
        with Image.open(path) as image:
            turned = Image.Image.getexif(image).get(274, 1) > 4
            return image.size if turned else (image.height, image.width)
    except OSError as error:
        raise MediaError(f"{path}: {error}") from error


def write_image(path: str | os.PathLike[str], image: Tensor) -> None:
    """Write (1 or 3, H, W) in [0, 1] with 8 bits, in the format of the extension."""
    pixels = (round_to_8_bits(image.detach().cpu()) * WHITE).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    with atomic_path(path) as partial:
        Image.fromarray(pixels).save(partial, Image.registered_extensions()[os.path.splitext(path)[1].lower()])
