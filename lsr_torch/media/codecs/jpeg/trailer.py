"""The data after a JPEG's picture that is kept, and the offsets that point to it.

The parts keep their order and the bytes between them. An offset that counts from the end of the file, as Samsung's and
most others do, then stays valid even if this code does not know about it.
"""

import re
import struct
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Self

from lsr_torch.media.codecs.jpeg.overlays import Overlay
from lsr_torch.media.metadata import xmp
from lsr_torch.media.metadata.attachments import (
    CLIP,
    GAIN_MAP,
    OTHER_DATA,
    Attachments,
    byte_count,
    container_items,
    item_kind,
)
from lsr_torch.media.metadata.xmp import Fields
from lsr_torch.media.picture import Size

PADDING = b"\0\xff\r\n "

_CLIP_START = re.compile(rb"\0\0\0.ftyp", re.DOTALL)
# Samsung's "Sound & shot" ends with the start and end of its sound, counted from the start of the file.
_SOUND = re.compile(rb"QDIO.{8}(.{8})\x14\0\0\0QDIOBS\Z", re.DOTALL)
_SOUND_BYTES = 30


@dataclass(frozen=True)
class Trailer(Attachments):
    parts: tuple[Overlay | bytes, ...]
    marks: bytes  # the picture's own segments that belong with its gain map
    stated_clip_bytes: int  # The clip's length according to XMP, or 0.
    first_file_bytes: int

    @property
    def contents(self) -> list[str]:
        kinds = [part.kind for part in self.parts if isinstance(part, Overlay)]
        opaque = [part for part in self.parts if isinstance(part, bytes) and part.strip(PADDING)]
        if any(_CLIP_START.search(part) or 0 < self.stated_clip_bytes <= len(part) for part in opaque):
            kinds.append(CLIP)
        elif opaque:
            kinds.append(OTHER_DATA)
        return list(dict.fromkeys(kinds))

    def turned(self, orientation: int) -> Self:
        """A clip states its own rotation, so it stays as it is."""
        parts = (part.turned(orientation) if isinstance(part, Overlay) else part for part in self.parts)
        return replace(self, parts=tuple(parts))

    def resized(self, old: Size, new: Size) -> Self:
        parts = (part.resized(old, new) if isinstance(part, Overlay) else part for part in self.parts)
        return replace(self, parts=tuple(parts))

    def _blocks(self) -> list[bytes]:
        return [part.data if isinstance(part, Overlay) else part for part in self.parts]

    def overlays(self) -> list[tuple[int, Overlay]]:
        """Each with its offset from the trailer's start."""
        starts = accumulate(map(len, self._blocks()), initial=0)
        return [(start, part) for start, part in zip(starts, self.parts, strict=False) if isinstance(part, Overlay)]

    def serialise(self, position: int) -> bytes:
        """The bytes to write at this position of a file."""
        data = b"".join(self._blocks())
        if sound := _SOUND.search(data, max(len(data) - _SOUND_BYTES, 0)):
            shift = position + len(data) - self.first_file_bytes
            span = ((offset + shift) % 2**32 for offset in struct.unpack("<2I", sound[1]))
            return data[: sound.start(1)] + struct.pack("<2I", *span) + data[sound.end(1) :]
        return data

    def _clip_starts(self) -> list[int]:
        """The distances from the end of the file at which a clip starts, the longest first."""
        data = b"".join(bytes(len(part.data)) if isinstance(part, Overlay) else part for part in self.parts)
        return [len(data) - match.start() for match in _CLIP_START.finditer(data)]

    def _update_item(self, item: Fields, waiting: list[tuple[int, Overlay]], clips: list[int]) -> int | None:
        """Give an item its new length, and return its offset in the trailer if that is known."""
        kind, length = item_kind(item), byte_count(item, "Length")
        if kind == CLIP:
            if clips and not 0 < length <= clips[0]:
                _set_count(item, "Length", length := clips[0])
            return sum(map(len, self._blocks())) - length if length in clips else None
        for start, overlay in waiting:
            if overlay.kind == kind and (kind == GAIN_MAP or overlay.first_length == length):
                waiting.remove((start, overlay))
                _set_count(item, "Length", len(overlay.data))
                return start
        return None

    def with_offsets(self, data: bytes, gap: int) -> bytes:
        """Return XMP that leads to the parts, if they are written `gap` bytes after the picture."""
        if not data or (packet := xmp.parse(data)) is None:
            return data
        camera, clips, waiting = packet.schema("GCamera"), self._clip_starts(), self.overlays()
        if clips and "MicroVideoOffset" in camera and byte_count(camera, "MicroVideoOffset") not in clips:
            _set_count(camera, "MicroVideoOffset", clips[0])
        if items := container_items(packet):
            starts = [self._update_item(item, waiting, clips) for item in items[1:]]
            _set_count(items[0], "Length", 0)  # The picture's length is found by reading it.
            if starts and starts[0] is not None:
                _set_count(items[0], "Padding", gap + starts[0])
        return packet.serialise()


def _set_count(fields: Fields, name: str, count: int) -> None:
    if byte_count(fields, name) == count:
        return
    if name in fields:
        fields[name].set(count)
    else:
        (fields.get("Mime") or fields["Semantic"]).add_field(name, str(count))
