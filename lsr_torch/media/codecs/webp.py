"""WebP, still and animated."""

import io
import struct
from typing import BinaryIO

from PIL.WebPImagePlugin import WebPImageFile

from lsr_torch.media.codecs import pillow
from lsr_torch.media.picture import Contents, Picture

DEFAULT_QUALITY = 90

_RIFF_HEADER_BYTES, _FRAME_HEADER_BYTES = 12, 16
_LOSSLESS_EFFORT = 25


def _is_lossy(file: BinaryIO) -> bool:
    """Look for lossy pixels among the chunks, since Pillow does not tell."""
    file.seek(_RIFF_HEADER_BYTES)
    while len(header := file.read(8)) == 8:
        name, length = struct.unpack("<4sI", header)
        if name == b"VP8 ":
            return True
        file.seek(_FRAME_HEADER_BYTES if name == b"ANMF" else length + length % 2, io.SEEK_CUR)
    return False


def read(file: BinaryIO) -> Contents:
    image = WebPImageFile(file)
    return pillow.to_contents(image, pillow.read_metadata(image, lossy=_is_lossy(file)), image.info["loop"])


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    lossless = quality is None and not picture.frames[0].metadata.lossy
    quality = _LOSSLESS_EFFORT if lossless else quality or DEFAULT_QUALITY
    loop = min(picture.plays or 0, 0xFFFF)
    file.write(pillow.encode_frames(picture.frames, "WEBP", lossless=lossless, quality=quality, loop=loop))
