"""What saving as JPEG does to an image, for training and scoring on such input."""

from io import BytesIO

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from lsr_torch.errors import UsageError
from lsr_torch.imaging.colour import WHITE, round_to_8_bits


def _through_codec(plane: np.ndarray, quality: int) -> np.ndarray:
    buffer = BytesIO()
    Image.fromarray(plane).save(buffer, "JPEG", quality=quality)
    with Image.open(buffer) as decoded:
        return np.asarray(decoded)


def jpeg_round_trip(image: Tensor, quality: int) -> Tensor:
    """Save (..., 1, H, W) in [0, 1] as grey JPEGs in memory and read them back, to the same device and dtype."""
    if not 1 <= quality <= 100:
        raise UsageError(f"a JPEG quality is from 1 to 100, not {quality}")
    if image.ndim < 3 or image.shape[-3] != 1 or not image.numel():
        raise UsageError(f"expected luma of shape (..., 1, H, W), not {tuple(image.shape)}")
    planes = (round_to_8_bits(image.detach().cpu().float()) * WHITE).round().byte().flatten(end_dim=-3).numpy()
    decoded = torch.from_numpy(np.stack([_through_codec(plane, quality) for plane in planes]))
    return decoded.view(image.shape).to(image) / WHITE
