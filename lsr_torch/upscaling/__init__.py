"""Enlarging files: what joins the readers and writers to a model."""

from lsr_torch.upscaling.image import upscale_image

__all__ = ["upscale_image"]
