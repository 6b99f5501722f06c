"""BMP. Pillow reads the usual layouts. For the others, the header read here says where the pixels are."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile

from lsr_torch.media.codecs import UnsupportedVariantError, jpeg, masks, pillow, png
from lsr_torch.media.metadata import Metadata, valid_resolution
from lsr_torch.media.picture import Contents, Frame, Picture

_INCH = 0.0254  # metres
_FILE_HEADER_BYTES = 14
_CORE, _INFO, _V5 = 12, 40, 124  # lengths of headers
_WINDOWS_HEADERS = (_INFO, 52, 56, 108, _V5)
_PLAIN, _RLE8, _RLE4, _MASKS, _JPEG, _PNG, _ALPHA_MASKS = range(7)
_PLAIN_MASKS = {16: (0x7C00, 0x3E0, 0x1F), 24: (0xFF0000, 0xFF00, 0xFF), 32: (0xFF0000, 0xFF00, 0xFF)}
_PALETTE_MODES = {1: "P;1", 2: "P;2", 4: "P;4", 8: "P"}


class _Header(NamedTuple):
    start: int  # The offset of the pixels.
    length: int
    width: int
    height: int  # negative if the rows run downward
    bits: int
    compression: int
    metadata: Metadata


def _read_header(file: BinaryIO) -> _Header:
    start, length = struct.unpack("<10xII", file.read(_FILE_HEADER_BYTES + 4))
    fields = file.read(length - 4)
    if len(fields) < length - 4:
        raise ValueError("its header is incomplete")
    if length == _CORE:
        width, height, bits = struct.unpack("<HH2xH", fields)
        return _Header(start, length, width, height, bits, _PLAIN, Metadata())
    # OS/2 may leave out any number of the last fields.
    width, height, bits, compression, across, down = struct.unpack_from("<ii2xHI4xii", fields.ljust(_INFO, b"\0"))
    icc = b""
    if length == _V5 and fields[52:56] == b"DEBM":
        icc_start, icc_length = struct.unpack_from("<II", fields, 108)
        file.seek(_FILE_HEADER_BYTES + icc_start)
        icc = file.read(icc_length)
    metadata = Metadata(icc=icc, resolution=valid_resolution((across * _INCH, down * _INCH)))
    return _Header(start, length, width, height, bits, compression, metadata)


def _rows(file: BinaryIO, header: _Header) -> np.ndarray:
    """The bytes of each row, from the top."""
    stride, height = (header.width * header.bits + 31) // 32 * 4, abs(header.height)
    file.seek(header.start)
    if len(data := file.read(stride * height)) < stride * height:
        raise ValueError("its last rows are missing")
    return np.frombuffer(data, np.uint8).reshape(height, stride)[:: -1 if header.height > 0 else 1]


def _decode(file: BinaryIO, header: _Header) -> Frame:
    rows = _rows(file, header)
    if header.bits in _PALETTE_MODES:
        size = header.width, len(rows)
        image = Image.frombytes("P", size, rows.tobytes(), "raw", _PALETTE_MODES[header.bits], rows.shape[1])
        file.seek(_FILE_HEADER_BYTES + header.length)
        image.putpalette(file.read(4 << header.bits), "BGRX")
        return pillow.to_frame(image, header.metadata)
    if header.compression == _PLAIN:
        layout = _PLAIN_MASKS[header.bits]
    else:
        file.seek(_FILE_HEADER_BYTES + _INFO)
        *colours, alpha = struct.unpack("<4I", file.read(16))
        has_alpha = alpha and (header.length >= 56 or header.compression == _ALPHA_MASKS)
        layout = (*colours, alpha) if has_alpha else (*colours,)
    pixels = rows[:, : header.width * header.bits // 8].reshape(len(rows), header.width, -1)
    return Frame.from_array(masks.unpack(pixels, layout), header.metadata)


def _open_with_pillow(file: BinaryIO, header: _Header) -> Image.Image | None:
    file.seek(0)
    try:
        image = BmpImageFile(file)
    except OSError:
        return None
    # Pillow drops a palette of greys, and then misreads indices of another width than it expects.
    is_misread = header.compression == _PLAIN and {"1": 1, "L": 8}.get(image.mode, header.bits) != header.bits
    return None if is_misread and header.length != _CORE else image


def read(file: BinaryIO) -> Contents:
    header = _read_header(file)
    if header.compression > _RLE4 and header.length not in _WINDOWS_HEADERS:
        raise UnsupportedVariantError("it has OS/2's Huffman or 24-bit run-length compression")
    if header.compression in (_JPEG, _PNG):
        file.seek(header.start)
        return (jpeg if header.compression == _JPEG else png).read(io.BytesIO(file.read()))
    if image := _open_with_pillow(file, header):
        return pillow.to_contents(image, header.metadata)
    if header.bits not in (*_PALETTE_MODES, *_PLAIN_MASKS, 64):
        raise ValueError(f"it claims {header.bits} bits a pixel")
    if header.bits == 64 or header.compression not in (_PLAIN, _MASKS, _ALPHA_MASKS):
        raise UnsupportedVariantError(f"it has {header.bits} bits a pixel and compression {header.compression}")

    def frames() -> Iterator[Frame]:
        yield _decode(file, header)

    return Contents([(abs(header.height), header.width)], frames())


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    frame = picture.frames[0]
    dpi = frame.metadata.dpi or (0, 0)
    if frame.has_alpha:  # Pillow writes the old header, under which readers ignore alpha.
        import imagecodecs

        file.write(imagecodecs.bmp_encode(np.ascontiguousarray(frame.pixels), ppm=round(dpi[0] / _INCH)))
    else:
        file.write(pillow.encode(pillow.to_image(frame), "BMP", dpi=dpi))
