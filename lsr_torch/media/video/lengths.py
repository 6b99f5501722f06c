"""The size that a clip's container claims. It detects truncation, which FFmpeg accepts silently.

Each function takes the open file, its first bytes and its size, and returns the least size that the whole file has,
or 0 if it does not say.
"""

from collections.abc import Callable, Iterator
from typing import BinaryIO
from uuid import UUID

from lsr_torch.media.video.y4m import Header

_HEADER_BYTES = 16
_SEGMENT = b"\x18\x53\x80\x67"
_ASF_FILE_PROPERTIES = UUID("8cabdca1-a947-11cf-8ee4-00c00c205365").bytes_le
_PACK, _OGG_PAGE = b"\0\0\1\xba", b"OggS\0"
_TAIL_BYTES = 1 << 17  # more than the longest pack or page
# A transport packet has 188 bytes, with 4 before it from a camera or 16 after it from a broadcast.
TRANSPORT_STRIDES = {188: 0, 192: 4, 204: 0}
_DV_FRAME_BYTES = (120_000, 144_000)  # at 60 and at 50 fields a second


def _chunks(file: BinaryIO, at: int, size: int, length: Callable[[bytes], int]) -> Iterator[tuple[bytes, int]]:
    """Yield the header and the end of each chunk from `at` on, until `length` of a header is 0."""
    while at < size:
        file.seek(at)
        header = file.read(_HEADER_BYTES)
        if not (step := length(header)):
            return
        at += step
        yield header, at


def _last_end(file: BinaryIO, at: int, size: int, length: Callable[[bytes], int]) -> int:
    return max((end for _, end in _chunks(file, at, size, length)), default=0)


def _last_start(file: BinaryIO, size: int, mark: bytes) -> int:
    """Where the last `mark` near the end lies, or the end if there is none."""
    start = file.seek(max(size - _TAIL_BYTES, 0))
    found = file.read().rfind(mark)
    return size if found < 0 else start + found


def matroska(file: BinaryIO, head: bytes, size: int) -> int:
    """The end of the one top-level element. A live recording does not give it."""
    before, _, after = head.partition(_SEGMENT)
    if not after:
        return 0
    length = 9 - after[0].bit_length()
    unknown = (1 << 7 * length) - 1
    content = int.from_bytes(after[:length]) & unknown
    return 0 if content == unknown else len(before) + len(_SEGMENT) + length + content


def mov(file: BinaryIO, head: bytes, size: int) -> int:
    """The end of the last box of media. Cameras append trailers of their own, which do not count."""

    def length(header: bytes) -> int:
        short = int.from_bytes(header[:4])
        whole = int.from_bytes(header[8:]) if short == 1 else short
        return whole if whole >= 8 else 0

    boxes = _chunks(file, 0, size, length)
    return max((end for header, end in boxes if header[4:8] in (b"mdat", b"moov", b"moof")), default=0)


def avi(file: BinaryIO, head: bytes, size: int) -> int:
    def length(header: bytes) -> int:
        content = int.from_bytes(header[4:8], "little")
        # A recording to a pipe leaves the size at its largest.
        return 8 + content if header.startswith(b"RIFF") and content != 0xFFFF_FFFF else 0

    return _last_end(file, 0, size, length)


def asf(file: BinaryIO, head: bytes, size: int) -> int:
    properties = head.partition(_ASF_FILE_PROPERTIES)[2][:76]
    is_broadcast = len(properties) < 76 or properties[72] & 1
    return 0 if is_broadcast else int.from_bytes(properties[24:32], "little")


def flv(file: BinaryIO, head: bytes, size: int) -> int:
    """The end of the last tag of sound, picture or script."""

    def length(header: bytes) -> int:
        # Each tag comes after the size of the one before.
        is_tag = len(header) > 4 and header[4] in (8, 9, 18)
        return 15 + int.from_bytes(header[5:8]) if is_tag else 0

    return _last_end(file, int.from_bytes(head[5:9]), size, length)


def program_stream(file: BinaryIO, head: bytes, size: int) -> int:
    """The end of the last pack's last packet."""

    def length(header: bytes) -> int:
        header = header.ljust(_HEADER_BYTES, b"\0")
        if header.startswith(_PACK):
            return 14 + (header[13] & 7) if header[4] >> 6 == 1 else 12  # MPEG-2, or MPEG-1
        return 6 + int.from_bytes(header[4:6]) if header.startswith(_PACK[:3]) and header[3] > _PACK[3] else 0

    return _last_end(file, _last_start(file, size, _PACK), size, length)


def transport_stream(file: BinaryIO, head: bytes, size: int) -> int:
    """The end of the last packet. A recording may begin within one, so they are found from the end."""
    start = file.seek(max(size - 8 * max(TRANSPORT_STRIDES), 0))
    tail = file.read()
    ends = [
        size + (start + first - before - size) % stride
        for stride, lead in TRANSPORT_STRIDES.items()
        for first in range(stride)
        if set(tail[first::stride]) == {0x47}
        for before in {0, lead}  # A file that ends with a whole time stamp may keep them after its packets.
    ]
    return size if size in ends else max(ends, default=0)


def ogg(file: BinaryIO, head: bytes, size: int) -> int:
    file.seek(start := _last_start(file, size, _OGG_PAGE))
    header = file.read(27)
    return start + 27 + header[-1] + sum(file.read(header[-1])) if header else 0


def real_media(file: BinaryIO, head: bytes, size: int) -> int:
    """The end of the data, less the header that FFmpeg's muxer counts twice."""
    chunks = _chunks(file, 0, size, lambda header: int.from_bytes(header[4:8]))
    return next((end - 18 for header, end in chunks if header.startswith(b"DATA")), 0)


def ivf(file: BinaryIO, head: bytes, size: int) -> int:
    return _last_end(file, 32, size, lambda header: 12 + int.from_bytes(header[:4], "little"))


def dv(file: BinaryIO, head: bytes, size: int) -> int:
    return size + -size % _DV_FRAME_BYTES[head[3] >> 7]


def y4m(file: BinaryIO, head: bytes, size: int) -> int:
    """The end of the last frame. Each is a line that begins with FRAME, and then planes that the header sizes."""
    line = head.partition(b"\n")[0]
    try:
        frame_bytes = Header.parse(line).frame_bytes
    except ValueError:
        return 0

    def length(header: bytes) -> int:
        rest = b"" if b"\n" in header else file.readline(256)
        return len((header + rest).partition(b"\n")[0]) + 1 + frame_bytes if header[:1] == b"F" else 0

    return _last_end(file, len(line) + 1, size, length)


def mxf(file: BinaryIO, head: bytes, size: int) -> int:
    """Past the start of the footer, which the header of a finished file gives."""
    fields = 17 + (head[16] & 0x7F if head[16] & 0x80 else 0)
    return int.from_bytes(head[fields + 24 : fields + 32]) + 1
