"""A JPEG 2000 codestream with no boxes around it."""

from typing import BinaryIO

from lsr_torch.media.codecs.jpeg2000 import encode, read
from lsr_torch.media.picture import Picture

__all__ = ["read", "write"]


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    file.write(encode(picture.frames[0], quality))
