"""The boxes that AVIF, HEIC and JPEG 2000 files are built of."""

import struct
from collections.abc import Iterator

_TO_THE_END, _LONG = 0, 1  # in place of a length


def split(data: bytes | memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Yield the name and content of each box. That of the last may be cut short."""
    rest = memoryview(data)
    while len(rest) >= 8:
        (length, name), start = struct.unpack_from(">I4s", rest), 8
        if length == _LONG:
            length, start = int.from_bytes(rest[8:16]), 16
        elif length == _TO_THE_END:
            length = len(rest)
        if length < start:
            return
        yield name, rest[start:length]
        rest = rest[length:]


def box(name: bytes, content: bytes) -> bytes:
    return struct.pack(">I4s", len(content) + 8, name) + content
