"""Taking an image apart into the luma that a model enlarges and the chroma that is interpolated, and back."""

from torch import Tensor

from lsr_torch.imaging.colour import LUMA_SPAN, to_luma
from lsr_torch.imaging.resize import enlarge

# Pixels are held within this many times the range, so that no square overflows.
PIXEL_BOUND = 1000.0


def split(image: Tensor, pixel_range: float) -> tuple[Tensor, Tensor | None]:
    """Return finite luma in [0, 1] and, for RGB, what it leaves of each channel.

    That remainder is a sum of Cb and Cr, so `merge` equals a trip through YCbCr.
    """
    image = (image / pixel_range).nan_to_num(0.0, 1.0, 0.0).clamp(-PIXEL_BOUND, PIXEL_BOUND)
    luma = to_luma(image)
    return luma, image - luma / LUMA_SPAN if image.shape[1] == 3 else None


def merge(luma: Tensor, chroma: Tensor | None, scale: int, pixel_range: float) -> Tensor:
    """Join enlarged luma with the chroma's bicubic enlargement, within [0, pixel_range]."""
    image = luma if chroma is None else enlarge(chroma, scale) + luma / LUMA_SPAN
    return image.clamp(0, 1) * pixel_range
