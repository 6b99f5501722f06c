"""Giving a Matroska file its pixel aspect.

FFmpeg cannot be made to do this from PyAV 18. Its muxer reads the aspect only from `AVStream.sample_aspect_ratio`,
which PyAV neither sets nor copies from a template, and which no option or tag reaches. The codec's own aspect is no way
out: VP9 and AV1 have none. A test fails once PyAV can set the field, and this file should then go.

The muxer does write a display size for side-by-side stereo. So the writer asks for that, and the elements are
overwritten in place once the file is closed.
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
