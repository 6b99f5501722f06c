"""AVIF, still and animated. Pillow stops at 8 bits and knows nothing of looping, so a few boxes are read here."""

import math
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from lsr_torch.media.codecs import pillow
from lsr_torch.media.codecs.boxes import box, split, unread_attachments
from lsr_torch.media.metadata import unless_srgb
from lsr_torch.media.picture import Contents, Frame, Picture

DEFAULT_QUALITY = 85

_SPEED = 8
_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20
# Where a box keeps its duration, counted from the end of its name, in version 0 (32 bits) and version 1 (64 bits).
_DURATIONS = {b"mvhd": (16, 24), b"tkhd": (20, 28), b"elst": (8, 8)}


def _boxes(data: bytes | memoryview) -> bytes:
    """Return all boxes but the coded pixels, in which any box name could occur by chance."""
    return b"".join(box(name, bytes(content)) for name, content in split(data) if name != b"mdat")


def _duration_fields(boxes: bytes, name: bytes) -> Iterator[slice]:
    for match in re.finditer(name + rb"(?=[\0\1]\0\0)", boxes):
        version = boxes[match.end()]
        start = match.end() + _DURATIONS[name][version]
        yield slice(start, start + (8 if version else 4))


def _plays(boxes: bytes) -> int:
    """Return the number of plays, or 0 for endless. A repeating edit list repeats for the duration of its track."""
    once, track = (next(_duration_fields(boxes, name), None) for name in (b"elst", b"tkhd"))
    if once is None or track is None or set(boxes[track]) == {0xFF}:
        return 0
    return math.ceil(int.from_bytes(boxes[track]) / (int.from_bytes(boxes[once]) or 1))


def _set_plays(data: memoryview, plays: int) -> None:
    boxes = _boxes(data)  # The encoder puts the pixels last, so positions in the two agree.
    once = int.from_bytes(boxes[next(_duration_fields(boxes, b"elst"))])
    for field in (*_duration_fields(boxes, b"mvhd"), *_duration_fields(boxes, b"tkhd")):
        data[field] = (once * plays).to_bytes(field.stop - field.start)


def _cicp(boxes: bytes) -> tuple[int, int] | None:
    if (start := boxes.find(b"colrnclx")) < 0:
        return None
    return unless_srgb(*struct.unpack_from(">HH", boxes, start + 8))


def read(file: BinaryIO) -> Contents:
    image = AvifImageFile(file)
    file.seek(0)
    data = file.read()
    boxes = _boxes(data)
    flags = boxes[boxes.index(b"av1C") + 6]
    is_deep, is_animated = bool(flags & _HIGH_DEPTH), image.n_frames > 1
    unread = unread_attachments(data) + ("an animation's depth beyond 8 bits",) * (is_deep and is_animated)
    metadata = pillow.read_metadata(image, lossy=True, cicp=_cicp(boxes), unread=unread)
    contents = pillow.to_contents(image, metadata, _plays(boxes))

    def deep_still() -> Iterator[Frame]:
        import imagecodecs

        yield Frame.from_bits(imagecodecs.avif_decode(data), 12 if flags & _TWELVE_BITS else 10, metadata)

    return contents._replace(frames=deep_still()) if is_deep and not is_animated else contents


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    first, quality = picture.frames[0], quality or DEFAULT_QUALITY
    if first.white:
        import imagecodecs

        primaries, transfer = first.metadata.cicp or (None, None)
        pixels, depth = np.ascontiguousarray(first.pixels), first.white.bit_length()
        file.write(
            imagecodecs.avif_encode(
                pixels, quality, speed=_SPEED, bitspersample=depth, primaries=primaries, transfer=transfer
            )
        )
        return
    data = pillow.encode_frames(picture.frames, "AVIF", quality=quality, speed=_SPEED)
    if picture.plays and len(picture.frames) > 1:
        _set_plays(data, picture.plays)
    file.write(data)
