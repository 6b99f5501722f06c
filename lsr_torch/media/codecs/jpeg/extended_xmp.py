"""XMP that is too long for one segment. Its longest properties go into a second packet, which is cut into pieces."""

import hashlib
import struct
from bisect import bisect_left
from itertools import accumulate

from lxml import etree
from PIL.JpegImagePlugin import JpegImageFile

from lsr_torch.media.codecs.jpeg.segments import MAX_SEGMENT_BYTES, segment, starting_with
from lsr_torch.media.metadata import xmp
from lsr_torch.media.metadata.xmp import Packet, Property

STANDARD, EXTENSION = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"

_PIECE = struct.Struct(">32sII")  # the extension's digest, its length, and where this piece belongs
_POINTER = "xmpNote:HasExtendedXMP"
_ROOM = MAX_SEGMENT_BYTES - len(STANDARD)
_PIECE_BYTES, _POINTER_BYTES = 65_400, 1000
_READ_BY_VIEWERS = ("Container:", "GCamera:", "GPano:", "hdrgm:")  # Viewers look for these in the first packet alone.


def _join(pieces: list[bytes], digest: bytes) -> Packet:
    """Raises `ValueError` if a piece is missing or damaged."""
    own = [piece for piece in pieces if piece.startswith(digest) and len(piece) >= _PIECE.size]
    by_offset = {_PIECE.unpack_from(piece)[2]: piece[_PIECE.size :] for piece in own}
    data = b"".join(by_offset[offset] for offset in sorted(by_offset))
    if not data or len(data) != _PIECE.unpack_from(own[0])[1]:
        raise ValueError("a piece is missing")
    return Packet(data)


def read_xmp(image: JpegImageFile) -> tuple[bytes, list[str]]:
    """Return all of an image's XMP as one packet, and the names of what cannot be read."""
    first, *others = starting_with(image, STANDARD) or [b""]
    pieces = starting_with(image, EXTENSION)
    if not (others or pieces or b"HasExtendedXMP" in first):
        return first, []
    if (packet := xmp.parse(first)) is None:
        return first, ["the continuation of damaged XMP"]
    unread = []
    try:
        for other in others:  # Some programs add a packet of their own to one that is there.
            names = {each.attribute or each.element.tag for each in packet.find()}
            packet.take([each for each in Packet(other).find() if (each.attribute or each.element.tag) not in names])
    except ValueError:
        unread.append("a second, damaged XMP packet")
    digests = [pointer.text.encode() for pointer in packet.find(_POINTER)]
    packet.remove(_POINTER)
    try:
        if digests or pieces:
            packet.take(_join(pieces, digests[0] if digests else pieces[0][:32]).find())
    except ValueError:
        unread.append("extended XMP, which is damaged or incomplete,")
    return packet.serialise(), unread


def _length(each: Property) -> int:
    return len(each.local_name + each.text) if each.attribute else len(etree.tostring(each.element))


def xmp_segments(data: bytes) -> bytes:
    if len(data) <= _ROOM:
        return segment("APP1", STANDARD + data) if data else b""
    packet, extension = Packet(data), Packet()
    waiting = sorted(packet.find(), key=lambda each: (each.name.startswith(_READ_BY_VIEWERS), -_length(each)))
    while waiting and (excess := len(packet.serialise()) + _POINTER_BYTES - _ROOM) > 0:
        count = bisect_left(list(accumulate(map(_length, waiting))), excess) + 1
        extension.take(waiting[:count])
        waiting = waiting[count:]
    if len(packet.serialise()) + _POINTER_BYTES > _ROOM:  # Only padding is left, so drop it.
        packet = Packet()
    rest = extension.serialise(wrapped=False)
    digest = hashlib.md5(rest, usedforsecurity=False).hexdigest().upper()
    packet.add_description({"xmpNote": xmp.NAMESPACES["xmpNote"]}).set(xmp.qualified(_POINTER), digest)
    pieces = (
        EXTENSION + _PIECE.pack(digest.encode(), len(rest), offset) + rest[offset : offset + _PIECE_BYTES]
        for offset in range(0, len(rest), _PIECE_BYTES)
    )
    return b"".join(segment("APP1", each) for each in (STANDARD + packet.serialise(), *pieces))
