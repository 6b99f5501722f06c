"""Finding what follows a JPEG's picture: further views, previews, overlays, and data of other kinds.

The MPF index and XMP both give offsets, but editors often leave them stale. So an image is also looked for where the
previous one ends, and its own markers take priority in deciding what it is.
"""

import io
import re
from contextlib import suppress
from dataclasses import dataclass, field

from PIL.JpegImagePlugin import JpegImageFile

from lsr_torch.media.codecs.jpeg import multi_picture
from lsr_torch.media.codecs.jpeg.multi_picture import Entry
from lsr_torch.media.codecs.jpeg.overlays import Overlay, is_usable, marked_kind
from lsr_torch.media.codecs.jpeg.segments import ISO_GAIN_MAP, START, find_end, segment
from lsr_torch.media.codecs.jpeg.trailer import Trailer
from lsr_torch.media.metadata import xmp
from lsr_torch.media.metadata.attachments import CLIP, GAIN_MAP, OTHER_IMAGE, byte_count, container_items, item_kind
from lsr_torch.media.metadata.exif import MALFORMED

GAIN_MAP_MARKS = (ISO_GAIN_MAP, b"AROT\0")  # The second is Apple's curve for its gain map.

_FILL = re.compile(rb"(?:\0|\xff(?!\xd8))*+")
_VIEW, _PREVIEW = "view", "preview"


@dataclass
class Layout:
    views: list[JpegImageFile] = field(default_factory=list)
    trailer: Trailer | None = None
    unread: list[str] = field(default_factory=list)


class _Search:
    """One pass over the bytes after the picture."""

    def __init__(self, data: bytes, end: int, picture: JpegImageFile, packet: xmp.Packet) -> None:
        self.data, self.picture, self.position = data, picture, end
        self.layout, self.parts = Layout(), list[Overlay | bytes]()
        self.wants_gain_map = marked_kind(picture) == GAIN_MAP
        index = multi_picture.read_index(picture)
        self.listed = {each.start: each for each in index if each.start >= end and data.startswith(START, each.start)}
        self.stale = [(number, each) for number, each in enumerate(index, 2) if each.start not in self.listed]
        self.kinds_by_length: dict[int, str] = {}
        self.clip_bytes = byte_count(packet.schema("GCamera"), "MicroVideoOffset")
        starts = set(self.listed)
        for number, item in enumerate(container_items(packet)):
            kind, length = item_kind(item), byte_count(item, "Length") if number else 0
            if kind == CLIP:
                self.clip_bytes = length
            elif number and kind in (GAIN_MAP, OTHER_IMAGE):
                self.kinds_by_length[length] = kind
                starts.add(end)
            end += length + byte_count(item, "Padding")
        self.starts = sorted(start for start in starts if data.startswith(START, start))

    def _kind(self, image: JpegImageFile | None, length: int, entry: Entry | None) -> str | None:
        if entry and entry.is_preview:
            return _PREVIEW
        is_multi_frame = entry and entry.type not in (multi_picture.UNDEFINED, multi_picture.GAIN_MAP_TYPE)
        if kind := (image and not is_multi_frame and marked_kind(image)) or self.kinds_by_length.get(length):
            return kind
        if entry and not is_multi_frame and (self.wants_gain_map or entry.type == multi_picture.GAIN_MAP_TYPE):
            return GAIN_MAP
        return entry and _VIEW

    def _take(self, start: int) -> bool:
        """Record the image at `start`. Return False if nothing identifies it, so that it is kept as opaque data."""
        entry = self.listed.get(start) or (self.stale[0][1] if self.stale else None)
        end, image = find_end(self.data, start), None
        block = self.data[start : end or (start + entry.length if entry else None)]
        with suppress(*MALFORMED):
            image = JpegImageFile(io.BytesIO(block))
        kind = self._kind(image, len(block), entry)
        if kind is None or not (entry or self.wants_gain_map or len(block) in self.kinds_by_length):
            return False
        if self.stale and start not in self.listed:
            del self.stale[0]
        self.parts.append(self.data[self.position : start])
        self.position = start + max(len(block), 1)
        self.wants_gain_map &= kind != GAIN_MAP
        if kind == _VIEW and image and end:
            self.layout.views.append(image)
        elif kind in (GAIN_MAP, OTHER_IMAGE) and end and is_usable(block, self.picture):
            mp_type = entry.type if entry else multi_picture.UNDEFINED if kind == GAIN_MAP else None
            self.parts.append(Overlay(block, kind, mp_type, len(block)))
        elif kind != _PREVIEW:
            self.layout.unread.append(f"{'an MPO image' if kind == _VIEW else kind}, which is damaged,")
        return True

    def _take_adjacent(self) -> None:
        while fill := _FILL.match(self.data, self.position):
            if not (self.data.startswith(START, fill.end()) and self._take(fill.end())):
                return

    def run(self) -> Layout:
        self._take_adjacent()
        for start in self.starts:
            if start >= self.position and self._take(start):
                self._take_adjacent()
        missing = [number for number, entry in self.stale if not entry.is_preview]
        if self.wants_gain_map:
            self.layout.unread.append(f"{GAIN_MAP}, which the file announces but lacks,")
        self.layout.unread += [f"the missing MPO image {number}" for number in missing[self.wants_gain_map :]]
        parts = tuple(part for part in (*self.parts, self.data[self.position :]) if part)
        marks = b""
        if any(isinstance(part, Overlay) and part.kind == GAIN_MAP for part in parts):
            marks = b"".join(segment(*each) for each in self.picture.applist if each[1].startswith(GAIN_MAP_MARKS))
        trailer = Trailer(parts, marks, self.clip_bytes, len(self.data))
        self.layout.trailer = trailer if trailer.contents else None
        return self.layout


def find_layout(data: bytes, picture: JpegImageFile, packet: bytes) -> Layout:
    """`picture` is the first image of the file `data`, and `packet` is its XMP."""
    return _Search(data, find_end(data) or len(data), picture, xmp.parse(packet) or xmp.Packet()).run()
