"""Reading and writing images and video. Nothing else touches a codec."""

from lsr_torch.media.finding import find_images
from lsr_torch.media.tensors import image_size, read_image, read_luma, write_image

__all__ = ["find_images", "image_size", "read_image", "read_luma", "write_image"]
