"""Radiance HDR. imagecodecs does the pixels, but knows one orientation and keeps none of the header."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL.ExifTags import Base

from lsr_torch.media.codecs import UnsupportedVariantError
from lsr_torch.media.metadata import Annotation, Metadata
from lsr_torch.media.picture import Contents, Frame, Picture

_HEADER = re.compile(rb"#\?.*\n((?:.+\n)*?)\r?\n([-+][XY]) +(\d+) +([-+][XY]) +(\d+) *\r?\n")
_HEADER_BYTES = 2**16
_ORIENTATIONS = (b"-Y+X", b"-Y-X", b"+Y-X", b"+Y+X", b"+X-Y", b"-X-Y", b"-X+Y", b"+X+Y")  # in EXIF's order
_ABOUT_THE_LIGHT = (b"EXPOSURE=", b"PRIMARIES=", b"COLORCORR=")
_LARGEST = 1e38


@dataclass(frozen=True)
class Header(Annotation):
    """Exposure, primaries, the view and comments."""

    lines: tuple[bytes, ...]

    feature = "radiance"

    @property
    def description(self) -> str:
        return "the Radiance header" * any(line.startswith(_ABOUT_THE_LIGHT) for line in self.lines)


def read(file: BinaryIO) -> Contents:
    if (header := _HEADER.match(file.read(_HEADER_BYTES))) is None:
        raise ValueError("its header is incomplete")
    if b"\nFORMAT=32-bit_rle_xyze" in header[0]:
        raise UnsupportedVariantError("its colours are XYZ")
    lines = tuple(line for line in header[1].splitlines() if not line.startswith(b"FORMAT="))
    orientation = _ORIENTATIONS.index(header[2] + header[4]) + 1
    comment = b"\n".join(re.sub(rb"^# ?", b"", line) for line in lines if not line.startswith(_ABOUT_THE_LIGHT))
    metadata = Metadata(
        exif={Base.Orientation: orientation}, comment=comment, linear=True, annotations=(Header(lines),)
    )
    rows, columns = int(header[3]), int(header[5])

    def frames() -> Iterator[Frame]:
        file.seek(header.end())
        pixels = np.empty((rows, columns, 3), np.float32)
        imagecodecs.rgbe_decode(file.read(), header=False, rle=True, out=pixels)
        yield Frame.from_array(pixels, metadata)

    return Contents([metadata.upright_size(rows, columns)], frames())


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    frame = picture.frames[0]
    header = frame.metadata.find(Header) or Header(tuple(b"# " + line for line in frame.metadata.comment.splitlines()))
    lines = [b"#?RADIANCE", *header.lines, b"FORMAT=32-bit_rle_rgbe", b"", b"-Y %d +X %d" % frame.size, b""]
    file.write(b"\n".join(lines))
    pixels = np.ascontiguousarray(np.nan_to_num(frame.pixels).clip(0, _LARGEST))
    # Run-length coding can make noise larger than the library's default buffer.
    room = 5 * frame.size[0] * (frame.size[1] + 2) + 1024
    file.write(imagecodecs.rgbe_encode(pixels, header=False, rle=True, out=room))
