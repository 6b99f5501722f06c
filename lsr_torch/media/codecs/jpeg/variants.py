"""The JPEGs that Pillow refuses: those of other depths than 8 bits, and JPEG-LS."""

import io
import struct
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

import numpy as np

from lsr_torch.media.codecs import UnsupportedVariantError

_BASELINE, _JPEG_LS, _SCAN = 0xC0, 0xF7, 0xDA
_READABLE = (_BASELINE, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA, _JPEG_LS)
_UNREADABLE = {0xCB: "lossless with arithmetic coding"} | dict.fromkeys(
    (0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF, 0xDE), "hierarchical"
)


class Variant(NamedTuple):
    bits: int
    disguised: BinaryIO  # the file, marked as an ordinary one so that Pillow reads its metadata
    decode: Callable[[], np.ndarray]


def _find_frame_header(file: BinaryIO) -> int | None:
    """Return the marker that starts the frame, and leave the file just after it."""
    file.seek(2)
    while byte := file.read(1):
        if byte != b"\xff":
            continue
        while (byte := file.read(1)) == b"\xff":
            pass
        if (marker := int.from_bytes(byte)) in (*_READABLE, *_UNREADABLE):
            return marker
        if marker == _SCAN:
            break
        if marker:
            file.seek(max(int.from_bytes(file.read(2)) - 2, 0), io.SEEK_CUR)
    return None


def find_variant(file: BinaryIO) -> Variant | None:
    """Return None for an ordinary or a damaged file, both of which are left to Pillow."""
    if (marker := _find_frame_header(file)) is None:
        return None
    if marker in _UNREADABLE:
        raise UnsupportedVariantError(f"it is {_UNREADABLE[marker]}")
    start = file.tell()
    bits, height, channels = struct.unpack(">2xBH2xB", file.read(8))
    if height == 0:
        raise UnsupportedVariantError("it states its height only after the pixels")
    is_ordinary = bits == 8 and marker != _JPEG_LS
    if channels not in ((1, 3, 4) if is_ordinary else (1, 3)):
        raise UnsupportedVariantError(f"it has {channels} channels of {bits} bits")
    if is_ordinary:
        return None
    file.seek(0)
    data = file.read()
    disguised = bytearray(data)
    disguised[start - 1], disguised[start + 2] = _BASELINE, 8

    def decode() -> np.ndarray:
        import imagecodecs

        if data.find(b"\xff\xd9", start) < 0:  # libjpeg would make up the rest.
            raise ValueError("its end is missing")
        return imagecodecs.jpegls_decode(data) if marker == _JPEG_LS else imagecodecs.jpeg8_decode(data)

    return Variant(bits, io.BytesIO(disguised), decode)
