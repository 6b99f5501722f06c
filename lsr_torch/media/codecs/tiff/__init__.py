"""TIFF, and the dialects that maps, microscopes and cameras write."""

from lsr_torch.media.codecs.tiff.pages import read, write

__all__ = ["read", "write"]
