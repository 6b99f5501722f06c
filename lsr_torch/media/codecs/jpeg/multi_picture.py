"""The Multi-Picture Format (MPF): an index in the first image of a file, which lists the others."""

import io
import struct
from typing import NamedTuple

from PIL.JpegImagePlugin import JpegImageFile
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from lsr_torch.media.codecs.jpeg.segments import segment
from lsr_torch.media.metadata.exif import MALFORMED

NAME = b"MPF\0"
UNDEFINED, PRIMARY, GAIN_MAP_TYPE = 0, 0x030000, 0x050000  # types of image

_PREVIEWS = range(0x010000, 0x020000)
_TYPE_BITS = 0xFFFFFF
_VERSION, _COUNT, _ENTRIES = 0xB000, 0xB001, 0xB002
_HEADER = b"II*\0\x08\0\0\0"
_ENTRY = "3I4x"


class Entry(NamedTuple):
    type: int
    length: int
    start: int  # in the file

    @property
    def is_preview(self) -> bool:
        return self.type in _PREVIEWS


def read_index(image: JpegImageFile) -> list[Entry]:
    """List the images after the first. The index is parsed here, since Pillow omits it for a file with a gain map."""
    try:
        block = io.BytesIO(image.info["mp"])
        directory = ImageFileDirectory_v2(block.read(8))
        block.seek(directory.next)
        directory.load(block)
        entries = list(struct.iter_unpack((">" if directory.prefix == b"MM" else "<") + _ENTRY, directory[_ENTRIES]))
    except (KeyError, *MALFORMED):
        return []
    return [Entry(kind & _TYPE_BITS, length, image.info["mpoffset"] + offset) for kind, length, offset in entries[1:]]


def index_segment(entries: list[Entry], position: int = 0) -> bytes:
    """The index of all images, for a segment at `position`. Pillow's own goes wrong from the third image on."""
    origin = position + len(segment("APP2", NAME))
    table = b"".join(
        struct.pack(f"<{_ENTRY}", kind, length, start and start - origin) for kind, length, start in entries
    )
    directory = ImageFileDirectory_v2()
    directory.update({_VERSION: b"0100", _COUNT: len(entries), _ENTRIES: table})
    return segment("APP2", NAME + _HEADER + directory.tobytes(len(_HEADER)))
