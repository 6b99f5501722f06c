"""Windows icons. One holds a picture in several sizes, so the largest is read, and smaller ones are made from it."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO

from PIL.IcoImagePlugin import IcoFile

from lsr_torch.media.alpha import without_blank_alpha
from lsr_torch.media.codecs import pillow, png
from lsr_torch.media.metadata import Metadata
from lsr_torch.media.picture import Contents, Frame, Picture

_USUAL_SIDES = (16, 24, 32, 48, 64, 128)


def read(file: BinaryIO) -> Contents:
    icon = IcoFile(file)
    entry = max(icon.entry, key=lambda entry: (entry.square, entry.color_depth))
    if max(other.offset + other.size for other in icon.entry) > file.seek(0, io.SEEK_END):
        raise ValueError("an image runs past the end")
    file.seek(entry.offset)
    data = file.read(entry.size)
    if data.startswith(b"\x89PNG"):
        return png.read(io.BytesIO(data))
    # The bitmap's own header is what gets decoded, whatever the index says. Its height counts the mask too.
    width, height, bits = struct.unpack_from("<4xII2xH", data)
    icon.entry = [entry._replace(bpp=bits)]

    def frames() -> Iterator[Frame]:
        yield without_blank_alpha(pillow.to_frame(icon.frame(0), Metadata()))

    return Contents([(height // 2, width)], frames())


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    image = pillow.to_image(picture.frames[0]).convert("RGBA")  # Windows takes no other kind of PNG.
    smaller = [(side, side) for side in _USUAL_SIDES if side < min(image.size)]
    file.write(pillow.encode(image, "ICO", sizes=[image.size, *smaller]))
