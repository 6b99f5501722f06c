"""EXIF as a plain dict of tags, in which a sub-directory is a dict too."""

import struct
from typing import Any

from PIL import Image
from PIL.ExifTags import IFD, Base
from PIL.TiffTags import BYTE, UNDEFINED

Tags = dict[int, Any]

PREFIX = b"Exif\0\0"
SUBDIRECTORIES = (IFD.Exif, IFD.GPSInfo)
MALFORMED = (SyntaxError, ValueError, TypeError, OSError, struct.error, AttributeError, ArithmeticError)
_INCHES, _CENTIMETRES = 2, 3


def to_tags(exif: Image.Exif) -> Tags:
    """Follow the pointers to sub-directories, which mean nothing outside their file."""
    tags = {tag: dict(exif.get_ifd(tag)) if tag in SUBDIRECTORIES else value for tag, value in exif.items()}
    if IFD.Interop in tags.get(IFD.Exif, ()):
        tags[IFD.Exif][IFD.Interop] = dict(exif.get_ifd(IFD.Interop))
    return tags


def parse(block: bytes) -> Tags:
    """Read an EXIF block. Raises one of `MALFORMED` if it is damaged."""
    exif = Image.Exif()
    exif.load(block)
    return to_tags(exif)


def _dump(tags: Tags) -> bytes:
    exif = Image.Exif()
    exif.update(tags)
    return exif.tobytes()


def writable(tags: Tags, directories: tuple[int, ...] = ()) -> Tags:
    """Leave out the tags whose values do not suit their types, which some cameras write."""
    kept = {}
    for tag, value in tags.items():
        if isinstance(value, dict):
            value = writable(value, (tag, *directories))
        elif isinstance(value, str) and not value.isascii():
            value = value.encode("latin-1", "replace")  # The bytes that were read; as text, Pillow would write "?".
        trial = {tag: value}
        for directory in directories:
            trial = {directory: trial}
        try:
            _dump(trial)
        except MALFORMED:
            continue
        kept[tag] = value
    return kept


def with_undefined_types(directory: bytes, header: bytes) -> bytes:
    """Correct the types in an EXIF sub-directory, given the header of the TIFF structure around it.

    Pillow gives a user's comment and a maker's note the type BYTE, which no tag there has and some readers refuse.
    """
    order, is_big = "<" if header.startswith(b"II") else ">", b"+" in header[2:4]
    count, entry_bytes = struct.Struct(order + ("Q" if is_big else "H")), 20 if is_big else 12
    corrected = bytearray(directory)
    for index in range(count.unpack_from(directory)[0]):
        position = count.size + index * entry_bytes + 2
        if struct.unpack_from(order + "H", directory, position)[0] == BYTE:
            struct.pack_into(order + "H", corrected, position, UNDEFINED)
    return bytes(corrected)


def serialise(tags: Tags) -> bytes:
    """Return an EXIF block, which starts with `PREFIX`, or nothing if there are no tags."""
    block = _dump(writable(tags)) if tags else b""
    if not isinstance(tags.get(IFD.Exif), dict):
        return block
    written = Image.Exif()
    written.load(block)
    start = len(PREFIX) + written[IFD.Exif]
    return block[:start] + with_undefined_types(block[start:], block.removeprefix(PREFIX))


def read_dpi(tags: Tags) -> tuple[float, float] | None:
    """Return the resolution across and down, if the tags give one in a real unit."""
    try:
        units_per_inch = {_INCHES: 1, _CENTIMETRES: 2.54}[tags.get(Base.ResolutionUnit, _INCHES)]
        return float(tags[Base.XResolution]) * units_per_inch, float(tags[Base.YResolution]) * units_per_inch
    except (KeyError, *MALFORMED):
        return None


def dpi_tags(dpi: tuple[float, float]) -> Tags:
    return {Base.XResolution: dpi[0], Base.YResolution: dpi[1], Base.ResolutionUnit: _INCHES}
