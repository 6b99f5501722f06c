"""PNG and animated PNG.

Pillow and libpng decode the pixels, and the chunks around them are handled here. Neither library writes a 16-bit
animation with its timing, and both wrongly give a translucent result for a translucent frame over an opaque one.
"""

import io
import itertools
import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL.PngImagePlugin import Blend, Disposal, PngImageFile, putchunk

from lsr_torch.media.codecs import UnsupportedVariantError, pillow
from lsr_torch.media.levels import full_scale
from lsr_torch.media.metadata import Metadata, exif, valid_resolution, with_exif
from lsr_torch.media.metadata.attachments import CONTENT_CREDENTIALS, GAIN_MAP, OTHER_DATA
from lsr_torch.media.metadata.png_text import TEXT_CHUNKS, chunk_value, inflate, to_chunk
from lsr_torch.media.picture import Contents, Frame, Picture

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_FRAME_CONTROL = struct.Struct(">5I2H2B")
_KEPT = (b"gAMA", b"cHRM", b"sRGB", b"mDCV", b"cLLI", *TEXT_CHUNKS)
_UNREAD = {
    b"caBX": CONTENT_CREDENTIALS,
    b"gdAT": GAIN_MAP,
    b"oFFs": "the position on the page (oFFs)",
    b"pCAL": "the calibration of the samples (pCAL)",
    b"sCAL": "the size of a pixel in the subject (sCAL)",
}
_RAW_XMP_KEY = b"Raw profile type xmp\0"
_XMP_KEY, _EXIF_KEYS = b"XML:com.adobe.xmp\0", (b"Raw profile type exif\0", b"Raw profile type APP1\0")
_SRGB_CICP = (1, 13)
_INCH = 0.0254  # metres
_GREY = 0  # a colour type
_COMPRESSION = 3  # Higher levels would take longer than the enlargement.


class _Chunk(NamedTuple):
    file: BinaryIO
    name: bytes
    start: int
    length: int

    def read(self) -> bytes:
        self.file.seek(self.start)
        data = self.file.read(self.length)
        checksum = self.file.read(4)
        is_needed = self.name[:1].isupper() or self.name == b"fdAT"
        if is_needed and checksum != zlib.crc32(data, zlib.crc32(self.name)).to_bytes(4):
            raise ValueError(f"its {self.name.decode()} chunk fails its checksum")
        return data


def _chunks(file: BinaryIO) -> Iterator[_Chunk]:
    position, end = len(_SIGNATURE), file.seek(0, io.SEEK_END)
    while position + 12 <= end:
        file.seek(position)
        length, name = struct.unpack(">I4s", file.read(8))
        if position + length + 12 > end:
            return
        yield _Chunk(file, name, position + 8, length)
        if name == b"IEND":
            return
        position += length + 12


def _write_chunks(file: BinaryIO, chunks: Iterable[tuple[bytes, bytes]]) -> None:
    file.write(_SIGNATURE)
    for name, data in chunks:
        putchunk(file, name, data)
    putchunk(file, b"IEND")


def _raw_profile(name: bytes, data: bytes) -> bytes:
    """Read a block in ImageMagick's form: three lines, then hexadecimal."""
    return bytes.fromhex(chunk_value(name, data).split(b"\n", 3)[3].decode())


def _add_chunk(metadata: Metadata, name: bytes, data: bytes) -> Metadata:
    if name == b"iCCP":
        return replace(metadata, icc=inflate(data.partition(b"\0")[2][1:]))
    if name == b"eXIf":
        return with_exif(metadata, data)
    if name == b"cICP":
        return replace(metadata, cicp=None if (data[0], data[1]) == _SRGB_CICP else (data[0], data[1]))
    if name == b"pHYs":
        across, down, in_metres = struct.unpack(">II?", data)
        unit = _INCH if in_metres else 1
        return replace(metadata, resolution=valid_resolution((across * unit, down * unit)), in_inches=in_metres)
    if data.startswith(_XMP_KEY):
        return replace(metadata, xmp=chunk_value(name, data))
    if data.startswith(_EXIF_KEYS):
        return with_exif(metadata, _raw_profile(name, data))
    if data.startswith(_RAW_XMP_KEY):
        return replace(metadata, xmp=metadata.xmp or _raw_profile(name, data))
    return replace(metadata, png_chunks=(*metadata.png_chunks, (name, data)))


def _read_metadata(chunks: list[_Chunk]) -> Metadata:
    unread, last = [_UNREAD[chunk.name] for chunk in chunks if chunk.name in _UNREAD], chunks[-1]
    last.file.seek(last.start + last.length + 4)
    metadata = Metadata(unread=(*unread, *[OTHER_DATA] * bool(last.file.read(256).strip(b"\0\r\n "))))
    for chunk in chunks:
        if chunk.name in (b"iCCP", b"eXIf", b"cICP", b"pHYs", *_KEPT):
            try:
                metadata = _add_chunk(metadata, chunk.name, chunk.read())
            except (ValueError, IndexError, struct.error, zlib.error):
                metadata = replace(metadata, unread=(*metadata.unread, f"a damaged {chunk.name.decode()} chunk"))
    return metadata


def _metadata_chunks(metadata: Metadata) -> Iterator[tuple[bytes, bytes]]:
    if metadata.cicp:
        yield b"cICP", bytes([*metadata.cicp, 0, 1])
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.resolution:
        unit = _INCH if metadata.in_inches else 1
        across, down = (min(round(value / unit), 2**31 - 1) for value in metadata.resolution)
        yield b"pHYs", struct.pack(">II?", across, down, metadata.in_inches)
    if metadata.exif:
        yield b"eXIf", exif.serialise(metadata.exif).removeprefix(exif.PREFIX)
    if metadata.xmp:
        yield b"iTXt", _XMP_KEY + bytes(4) + metadata.xmp
    yield from metadata.png_chunks
    yield from map(to_chunk, metadata.texts)


def _decode(header: bytes, tables: dict[bytes, bytes], compressed: Iterable[bytes]) -> np.ndarray:
    """Decode one image to (H, W, C), given the palette and transparency chunks in `tables`."""
    still = io.BytesIO()
    _write_chunks(still, [(b"IHDR", header), *tables.items(), *((b"IDAT", data) for data in compressed)])
    depth, colour_type = header[8:10]
    # Pillow reads 16 bits as 8, and misses the key colour of 2-bit and 4-bit grey.
    if depth == 16 or (colour_type == _GREY and b"tRNS" in tables):
        import imagecodecs

        return np.atleast_3d(imagecodecs.png_decode(still.getvalue()))
    still.seek(0)
    return pillow.to_frame(PngImageFile(still), Metadata()).pixels


def _over(front: np.ndarray, back: np.ndarray) -> np.ndarray:
    """Lay one image with straight alpha on another."""
    scale = full_scale(front.dtype)
    upper, lower = scale.normalise(front), scale.normalise(back)
    showing = lower[..., -1:] * (1 - upper[..., -1:])
    alpha = upper[..., -1:] + showing
    colour = (upper[..., :-1] * upper[..., -1:] + lower[..., :-1] * showing) / np.where(alpha > 0, alpha, 1)
    return scale.restore(np.dstack([colour, alpha]), front.dtype)


def _animate(header: bytes, tables: dict[bytes, bytes], chunks: list[_Chunk], metadata: Metadata) -> Iterator[Frame]:
    """Yield each frame as it is shown."""
    starts = [index for index, chunk in enumerate(chunks) if chunk.name == b"fcTL"]
    canvas = None
    for start, stop in zip(starts, [*starts[1:], len(chunks)], strict=True):
        _, width, height, left, top, delay, rate, disposal, blend = _FRAME_CONTROL.unpack(chunks[start].read())
        canvas_width, canvas_height = struct.unpack_from(">II", header)
        if left + width > canvas_width or top + height > canvas_height:
            raise ValueError("a frame lies outside the canvas")
        compressed = (
            chunk.read()[4 if chunk.name == b"fdAT" else 0 :]
            for chunk in chunks[start:stop]
            if chunk.name in (b"IDAT", b"fdAT")
        )
        patch = _decode(struct.pack(">II", width, height) + header[8:], tables, compressed)
        if canvas is None:
            canvas = np.zeros((canvas_height, canvas_width, patch.shape[2]), patch.dtype)
        shown, area = canvas.copy(), np.s_[top : top + height, left : left + width]
        shown[area] = _over(patch, canvas[area]) if blend == Blend.OP_OVER and patch.shape[2] % 2 == 0 else patch
        yield Frame.from_array(shown, metadata, 1000 * delay / (rate or 100))
        if disposal != Disposal.OP_PREVIOUS:
            canvas[area] = 0 if disposal == Disposal.OP_BACKGROUND else shown[area]


def read(file: BinaryIO) -> Contents:
    chunks = list(_chunks(file))
    by_name = {chunk.name: chunk for chunk in chunks}
    if b"IHDR" not in by_name:
        raise ValueError("it has no header")
    if b"CgBI" in by_name:
        raise UnsupportedVariantError("it is Apple's CgBI, from inside an iOS app")
    header, metadata = by_name[b"IHDR"].read(), _read_metadata(chunks)
    width, height = struct.unpack_from(">II", header)
    count = sum(chunk.name == b"fcTL" for chunk in chunks)
    plays = int.from_bytes(by_name[b"acTL"].read()[4:]) if count and b"acTL" in by_name else None

    def frames() -> Iterator[Frame]:
        if b"IEND" not in by_name:
            raise ValueError("its end is missing")
        tables: dict[bytes, bytes] = {name: by_name[name].read() for name in (b"PLTE", b"tRNS") if name in by_name}
        if plays is None:
            compressed = (chunk.read() for chunk in chunks if chunk.name == b"IDAT")
            yield Frame.from_array(_decode(header, tables, compressed), metadata)
        else:
            yield from _animate(header, tables, chunks, metadata)

    return Contents([metadata.upright_size(height, width)] * (1 if plays is None else count), frames(), plays)


def _encode(frame: Frame) -> list[_Chunk]:
    """Return the header chunk of one image, then its data chunks."""
    if frame.pixels.dtype == np.uint16:
        import imagecodecs

        still = io.BytesIO(imagecodecs.png_encode(np.ascontiguousarray(frame.pixels), _COMPRESSION))
    else:
        still = io.BytesIO()
        pillow.to_image(frame).save(still, "PNG", compress_level=_COMPRESSION)
    return [chunk for chunk in _chunks(still) if chunk.name in (b"IHDR", b"IDAT")]


def _picture_chunks(picture: Picture) -> Iterator[tuple[bytes, bytes]]:
    sequence = itertools.count()
    for index, frame in enumerate(picture.frames):
        header, *compressed = _encode(frame)
        if index == 0:
            yield b"IHDR", header.read()
            yield from _metadata_chunks(frame.metadata)
        if picture.plays is not None:
            if index == 0:
                yield b"acTL", struct.pack(">II", len(picture.frames), picture.plays)
            seconds = min(frame.duration / 1000, 0xFFFF)
            delay = Fraction(seconds).limit_denominator(int(0xFFFF / max(seconds, 1))).as_integer_ratio()
            place = (*frame.size[::-1], 0, 0)
            yield b"fcTL", _FRAME_CONTROL.pack(next(sequence), *place, *delay, Disposal.OP_NONE, Blend.OP_SOURCE)
        for chunk in compressed:
            yield (b"fdAT", next(sequence).to_bytes(4) + chunk.read()) if index else (b"IDAT", chunk.read())


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    _write_chunks(file, _picture_chunks(picture))
