"""Giving a Matroska file its pixel aspect.

FFmpeg's muxer reads the aspect from a field that PyAV cannot set. But it writes a display size for side-by-side
stereo, so the writer asks for that, and the elements are overwritten in place once the file is closed.
"""

import re
from fractions import Fraction
from pathlib import Path

from lsr_torch.media.picture import Size

PLACEHOLDER_TAGS = {"stereo_mode": "left_right"}
PLACEHOLDER_OPTIONS = {"write_crc32": "0"}

_STEREO_MODE, _DISPLAY_WIDTH, _DISPLAY_HEIGHT = b"\x53\xb8\x81\x01", b"\x54\xb0", b"\x54\xba"
_NUMBER = rb"(?:\x81.|\x82..|\x83...)"
_PLACEHOLDER = re.compile(
    re.escape(_STEREO_MODE + _DISPLAY_WIDTH) + _NUMBER + re.escape(_DISPLAY_HEIGHT) + _NUMBER, re.DOTALL
)
_HEAD_BYTES = 1 << 20
_ELEMENT_HEADER_BYTES = 3


def _element(identifier: bytes, number: int, length: int) -> bytes:
    return identifier + bytes([0x80 | length]) + number.to_bytes(length)


def set_pixel_aspect(path: Path, size: Size, aspect: Fraction) -> bool:
    """Replace the placeholder, and return whether it was found."""
    with path.open("rb+") as file:
        if (found := _PLACEHOLDER.search(file.read(_HEAD_BYTES))) is None:
            return False
        # Players use only the ratio. Multiplying it up keeps it exact, and near the size in pixels.
        shape = (aspect * size[1] / size[0]).limit_denominator(1 << 16)
        times = -(-size[0] // shape.denominator)
        room = len(found[0]) - 2 * _ELEMENT_HEADER_BYTES
        file.seek(found.start())
        file.write(_element(_DISPLAY_WIDTH, shape.numerator * times, room - room // 2))
        file.write(_element(_DISPLAY_HEIGHT, shape.denominator * times, room // 2))
    return True
