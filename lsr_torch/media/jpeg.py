"""What saving as JPEG or lossy WebP does to an image, for training and scoring on such input."""

from io import BytesIO
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from lsr_torch.errors import UsageError
from lsr_torch.imaging.colour import WHITE, round_to_8_bits

# libwebp's effort, from 0 to 6. Its default of 4 takes over twice as long, and mostly saves bytes.
_WEBP_METHOD = 2


def _through_codec(pixels: np.ndarray, codec: str, **options: Any) -> np.ndarray:
    picture, buffer = Image.fromarray(pixels.squeeze(2) if pixels.shape[2] == 1 else pixels), BytesIO()
    picture.save(buffer, codec, **options)
    with Image.open(buffer) as decoded:
        return np.asarray(decoded.convert(picture.mode)).reshape(pixels.shape)


def _round_trip(image: Tensor, codec: str, quality: int, **options: Any) -> Tensor:
    if not 1 <= quality <= 100:
        raise UsageError(f"a {codec} quality is from 1 to 100, not {quality}")
    if image.ndim < 3 or image.shape[-3] not in (1, 3) or not image.numel():
        raise UsageError(f"expected luma or RGB of shape (..., 1 or 3, H, W), not {tuple(image.shape)}")
    levels = (round_to_8_bits(image.detach().cpu().float()) * WHITE).round().byte()
    pictures = levels.reshape(-1, *image.shape[-3:]).permute(0, 2, 3, 1).numpy()
    decoded = np.stack([_through_codec(pixels, codec, quality=quality, **options) for pixels in pictures])
    return torch.from_numpy(decoded).permute(0, 3, 1, 2).contiguous().view(image.shape).to(image) / WHITE


def jpeg_round_trip(image: Tensor, quality: int, full_chroma: bool = False) -> Tensor:
    """Save (..., 1 or 3, H, W) in [0, 1] as JPEGs in memory and read them back, to the same device and dtype.

    Colour is saved as 4:2:0, which is Pillow's default, or with `full_chroma` as 4:4:4.
    """
    return _round_trip(image, "JPEG", quality, **({"subsampling": "4:4:4"} if full_chroma else {}))


def webp_round_trip(image: Tensor, quality: int) -> Tensor:
    """The same for lossy WebP, which is always 4:2:0."""
    return _round_trip(image, "WebP", quality, method=_WEBP_METHOD)
