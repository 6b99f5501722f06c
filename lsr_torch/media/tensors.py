"""Image files as float tensors, for training and scoring."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lsr_torch.errors import UsageError
from lsr_torch.imaging.colour import WHITE, round_to_8_bits, to_luma
from lsr_torch.media.conversion import cmyk_to_rgb, fit_to_format
from lsr_torch.media.formats import FORMAT_NAMES, format_by_suffix
from lsr_torch.media.levels import working_levels
from lsr_torch.media.light import for_display
from lsr_torch.media.metadata import Metadata
from lsr_torch.media.picture import Frame, Picture, Space
from lsr_torch.media.reading import MAX_PIXELS, check_pixel_count, open_image
from lsr_torch.media.writing import check_size, write_picture


def first_frame(path: Path) -> Frame:
    with open_image(path) as contents:
        check_pixel_count(path, contents.sizes[:1], MAX_PIXELS)
        frame = next(contents.frames)
    frame = for_display(frame) if frame.metadata.linear else frame
    return cmyk_to_rgb(frame) if frame.space is Space.CMYK else frame


def _to_tensor(frame: Frame) -> Tensor:
    planes = np.ascontiguousarray(frame.colour.transpose(2, 0, 1))
    image = torch.from_numpy(working_levels(frame.colour, frame).normalise(planes))
    return image if planes.dtype == np.uint8 else image.nan_to_num_().clamp_(0, 1)


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """Return the first frame, upright and without alpha, as float32 (1 or 3, H, W) in [0, 1].

    Samples of more than 8 bits are scaled by the range that they use, as they are for enlarging. Linear
    light is encoded as sRGB.
    """
    return _to_tensor(first_frame(Path(path)))


def read_luma(path: str | os.PathLike[str]) -> Tensor:
    """Return float32 (1, H, W): a grey file as it is, and colour as limited-range Y, rounded if it has 8 bits."""
    frame = first_frame(Path(path))
    luma = to_luma(_to_tensor(frame))
    return round_to_8_bits(luma) if frame.space is Space.RGB and frame.pixels.dtype == np.uint8 else luma


def image_size(path: str | os.PathLike[str]) -> tuple[int, int]:
    """Return the upright (height, width) of the first frame, without decoding it."""
    with open_image(Path(path)) as contents:
        return contents.sizes[0]


def write_image(path: str | os.PathLike[str], image: Tensor) -> None:
    """Write float (1 or 3, H, W) in [0, 1] with 8 bits, whole or not at all, in the format of the extension."""
    target = Path(path)
    if (kind := format_by_suffix(target)) is None:
        raise UsageError(f"{target}: the extension names no image format; use one of {FORMAT_NAMES}")
    if image.ndim != 3 or len(image) not in (1, 3) or not image.numel():
        raise UsageError(f"{target}: an image has the shape (1 or 3, H, W), not {tuple(image.shape)}")
    levels = round_to_8_bits(image.detach().cpu().float().nan_to_num()) * WHITE
    frame = Frame.from_array(levels.round().byte().permute(1, 2, 0).numpy(), Metadata())
    check_size(target, kind, frame.size, len(image))
    write_picture(target, fit_to_format(Picture([frame]), kind, kind)[0], kind)
