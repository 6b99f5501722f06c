"""The pixels and metadata of a JPEG, or of each view in an MPO, which is several JPEGs in one file."""

import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import BinaryIO

from PIL.JpegImagePlugin import JpegImageFile, get_sampling

from lsr_torch.media.codecs import pillow
from lsr_torch.media.codecs.jpeg import extended_xmp, multi_picture
from lsr_torch.media.codecs.jpeg.layout import GAIN_MAP_MARKS, Layout, find_layout
from lsr_torch.media.codecs.jpeg.multi_picture import Entry
from lsr_torch.media.codecs.jpeg.segments import segment
from lsr_torch.media.codecs.jpeg.trailer import Trailer
from lsr_torch.media.codecs.jpeg.variants import find_variant
from lsr_torch.media.metadata import Metadata, exif
from lsr_torch.media.metadata.attachments import CONTENT_CREDENTIALS
from lsr_torch.media.picture import Contents, Frame, Picture

DEFAULT_QUALITY = 95

_MAX_PROGRESSIVE_PIXELS = 64_000_000  # That encoder holds every coefficient, which nearly doubles the memory.
_PHOTOSHOP = b"Photoshop 3.0\0"
_IPTC, _PATHS = 0x0404, range(2000, 2998)  # Photoshop's resources
_READ = (exif.PREFIX, b"ICC_PROFILE\0", _PHOTOSHOP, extended_xmp.STANDARD, extended_xmp.EXTENSION, multi_picture.NAME)
_ABOUT_THE_CODING = (b"JFIF", b"JFXX", b"AVI1", b"Adobe", b"Ducky", b"SPIFF", b"FPXR")


def _unread_segments(image: JpegImageFile) -> list[str]:
    """Makers' own segments may count pixels or bytes in ways that are not known here, so they are not copied."""
    known = (*_READ, *_ABOUT_THE_CODING, *GAIN_MAP_MARKS)
    others = [(name, data) for name, data in image.applist if name != "COM" and not data.startswith(known)]
    names = dict.fromkeys(name for name, data in others if data.strip(b"\0"))
    unread = []
    if any(name == "APP11" and b"c2pa" in data for name, data in others):
        del names["APP11"]
        unread.append(CONTENT_CREDENTIALS)
    if names:
        unread.append(f"a camera's or program's own data ({', '.join(names)})")
    return unread + ["each Photoshop path"] * any(code in _PATHS for code in image.info.get("photoshop", ()))


def _metadata(image: JpegImageFile) -> Metadata:
    packet, unread = extended_xmp.read_xmp(image)
    metadata = pillow.read_metadata(
        image,
        iptc=image.info.get("photoshop", {}).get(_IPTC, b""),
        lossy=True,
        progressive=bool(image.info.get("progressive")),
        subsampling=max(get_sampling(image), 0),
        unread=(*unread, *_unread_segments(image)),
    )
    comments = [data for name, data in image.applist if name == "COM"]
    return replace(metadata, xmp=packet, comment=b"\n".join(comment.rstrip(b"\0") for comment in comments))


def read(file: BinaryIO) -> Contents:
    variant = find_variant(file)
    file.seek(0)
    image = JpegImageFile(variant.disguised if variant else file)
    metadata = _metadata(image)

    @cache
    def layout() -> Layout:
        file.seek(0)
        return find_layout(file.read(), image, metadata.xmp)

    # Only an MPF index can add views, so without one the header gives the whole size.
    views = [(view, _metadata(view)) for view in layout().views] if "mp" in image.info else []

    def frames() -> Iterator[Frame]:
        trailer, unread = layout().trailer, (*metadata.unread, *layout().unread)
        first = replace(metadata, annotations=(trailer,) if trailer else (), unread=unread)
        yield Frame.from_bits(variant.decode(), variant.bits, first) if variant else pillow.to_frame(image, first)
        for view in views:
            yield pillow.to_frame(*view)

    return Contents([own.upright_size(each.height, each.width) for each, own in ((image, metadata), *views)], frames())


def _encode(frame: Frame, quality: int | None, segments: bytes = b"") -> memoryview:
    metadata = frame.metadata
    if iptc := metadata.iptc:
        resource = struct.pack(">4sHHI", b"8BIM", _IPTC, 0, len(iptc)) + iptc + bytes(len(iptc) % 2)
        segments += segment("APP13", _PHOTOSHOP + resource)
    encode = partial(
        pillow.encode,
        pillow.to_image(frame),
        "JPEG",
        quality=quality or DEFAULT_QUALITY,
        subsampling=metadata.subsampling,
        dpi=[min(value, 0xFFFF) for value in metadata.dpi or (0, 0)],
        icc_profile=metadata.icc,
        exif=exif.serialise(metadata.exif),
        comment=metadata.comment,
        extra=extended_xmp.xmp_segments(metadata.xmp) + segments,
    )
    if metadata.progressive and math.prod(frame.size) <= _MAX_PROGRESSIVE_PIXELS:
        with suppress(OSError):  # Pillow guesses the size of a progressive file, and noise can exceed the guess.
            return encode(progressive=True)
    return encode()


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    first, *others = picture.frames
    views, trailer = [_encode(frame, quality) for frame in others], first.metadata.find(Trailer)
    # Until the first image has been encoded, these entries count from its end.
    entries, gap = [], 0
    for view in views:
        entries.append(Entry(multi_picture.UNDEFINED, len(view), gap))
        gap += len(view)
    if trailer:
        first = replace(first, metadata=replace(first.metadata, xmp=trailer.with_offsets(first.metadata.xmp, gap)))
        for start, overlay in trailer.overlays():
            if overlay.mp_type is not None:
                entries.append(Entry(overlay.mp_type, len(overlay.data), gap + start))
    blank = multi_picture.index_segment([Entry(0, 0, 0)] * (len(entries) + 1)) if entries else b""
    image = _encode(first, quality, (trailer.marks if trailer else b"") + blank)
    if entries:
        position = bytes(image).index(blank)
        entries = [entry._replace(start=len(image) + entry.start) for entry in entries]
        index = multi_picture.index_segment([Entry(multi_picture.PRIMARY, len(image), 0), *entries], position)
        image[position : position + len(index)] = index
    file.writelines([image, *views, trailer.serialise(len(image) + gap) if trailer else b""])
