"""JPEG, and MPO, which is several JPEGs in one file."""

import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import BinaryIO

from PIL import Image
from PIL.JpegImagePlugin import get_sampling, jpeg_factory
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from lsr_torch.media import exif
from lsr_torch.media.codecs import pillow
from lsr_torch.media.codecs.jpeg_variants import Variant, find_variant
from lsr_torch.media.metadata import Metadata
from lsr_torch.media.picture import Contents, Frame, Picture

DEFAULT_QUALITY = 95

_MAX_PROGRESSIVE_PIXELS = 64_000_000  # That encoder holds every coefficient, which nearly doubles the memory.
_APP2, _APP13 = b"\xff\xe2", b"\xff\xed"
_IPTC = 0x0404  # a Photoshop resource
_MP_VERSION, _MP_COUNT, _MP_ENTRIES = 0xB000, 0xB001, 0xB002
_MP_PRIMARY = 0x030000
_MP_NAME, _MP_HEADER = b"MPF\0", b"II*\0\x08\0\0\0"


def _metadata(image: Image.Image) -> Metadata:
    metadata = pillow.read_metadata(
        image,
        iptc=image.info.get("photoshop", {}).get(_IPTC, b""),
        lossy=True,
        progressive=bool(image.info.get("progressive")),
        subsampling=max(get_sampling(image), 0),
    )
    if b"hdrgm:Version" in metadata.xmp:
        return replace(metadata, unread=(*metadata.unread, "the HDR gain map"))
    return metadata


def _read_variant(variant: Variant) -> Contents:
    image = jpeg_factory(variant.disguised)
    metadata = _metadata(image)

    def frames() -> Iterator[Frame]:
        yield Frame.from_bits(variant.decode(), variant.bits, metadata)

    return Contents([metadata.upright_size(image.height, image.width)], frames())


def read(file: BinaryIO) -> Contents:
    if variant := find_variant(file):
        return _read_variant(variant)
    file.seek(0)
    image = jpeg_factory(file)
    entries = getattr(image, "mpinfo", {}).get(_MP_ENTRIES, [])
    # Cameras add previews, and editors often cut off the later images but leave their index.
    views = [index for index, entry in enumerate(entries) if index and "Thumbnail" not in entry["Attribute"]["MPType"]]
    pages = {0: (_metadata(image), image.size)}
    for index in views:
        try:
            image.seek(index)
        except (ValueError, SyntaxError):
            first, size = pages[0]
            pages[0] = replace(first, unread=(*first.unread, f"the missing MPO image {index + 1}")), size
        else:
            pages[index] = _metadata(image), image.size

    def frames() -> Iterator[Frame]:
        for index, (metadata, _) in pages.items():
            file.seek(0)
            page = jpeg_factory(file) if views else image  # A failed seek leaves an image unusable.
            page.seek(index)
            yield pillow.to_frame(page, metadata)

    return Contents([metadata.upright_size(height, width) for metadata, (width, height) in pages.values()], frames())


def _segment(marker: bytes, data: bytes) -> bytes:
    return marker + struct.pack(">H", len(data) + 2) + data


def _encode(frame: Frame, quality: int | None, segments: bytes = b"") -> memoryview:
    metadata = frame.metadata
    if iptc := metadata.iptc:
        resource = struct.pack(">4sHHI", b"8BIM", _IPTC, 0, len(iptc)) + iptc + bytes(len(iptc) % 2)
        segments += _segment(_APP13, b"Photoshop 3.0\0" + resource)
    encode = partial(
        pillow.encode,
        pillow.to_image(frame),
        "JPEG",
        quality=quality or DEFAULT_QUALITY,
        subsampling=metadata.subsampling,
        dpi=[min(value, 0xFFFF) for value in metadata.dpi or (0, 0)],
        icc_profile=metadata.icc,
        exif=exif.serialise(metadata.exif),
        xmp=metadata.xmp,
        comment=metadata.comment,
        extra=segments,
    )
    if metadata.progressive and math.prod(frame.size) <= _MAX_PROGRESSIVE_PIXELS:
        with suppress(OSError):  # Pillow guesses the size of a progressive file, and noise can exceed the guess.
            return encode(progressive=True)
    return encode()


def _mp_index(lengths: list[int], header_position: int) -> bytes:
    """The segment that lists an MPO's images. Pillow's own goes wrong from the third image on."""
    entries, position = b"", 0
    for length in lengths:
        kind, offset = (0, position - header_position) if position else (_MP_PRIMARY, 0)
        entries += struct.pack("<3I2H", kind, length, offset, 0, 0)
        position += length
    directory = ImageFileDirectory_v2()
    directory.update({_MP_VERSION: b"0100", _MP_COUNT: len(lengths), _MP_ENTRIES: entries})
    return _segment(_APP2, _MP_NAME + _MP_HEADER + directory.tobytes(len(_MP_HEADER)))


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    first, *others = picture.frames
    blank = _mp_index([0] * len(picture.frames), 0) if others else b""
    images = [_encode(first, quality, blank), *(_encode(frame, quality) for frame in others)]
    if others:
        start = bytes(images[0]).index(blank)
        index = _mp_index([len(image) for image in images], start + blank.index(_MP_HEADER))
        images[0][start : start + len(index)] = index
    file.writelines(images)
