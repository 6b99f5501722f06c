"""Truevision TGA."""

import io
from collections.abc import Iterator
from typing import BinaryIO

from PIL import Image
from PIL.TgaImagePlugin import TgaImageFile

from lsr_torch.media.alpha import straighten, without_blank_alpha
from lsr_torch.media.codecs import UnsupportedVariantError, pillow
from lsr_torch.media.metadata import COMMENT, Metadata, Text
from lsr_torch.media.picture import Contents, Frame, Picture

_TYPE, _MAP_DEPTH, _DEPTH, _DESCRIPTOR = 2, 7, 16, 17  # places in the header
_ALPHA_BITS, _INTERLEAVED = 0x0F, 0xC0  # in the descriptor
_RUN_LENGTHS = 8  # in the type
_BYTE_MODES = {8: "L", 16: "LA", 24: "RGB", 32: "RGBA"}
_FOOTER = b"TRUEVISION-XFILE.\0"
_ALPHA_KIND, _PREMULTIPLIED = 494, b"\4"  # a place in the extension, and a value there
_TEXTS = {"Author": slice(2, 43), COMMENT: slice(43, 367)}  # in the extension


def _extension(data: bytearray) -> bytes:
    start = int.from_bytes(data[-26:-22], "little") if data.endswith(_FOOTER) else 0
    return bytes(data[start : start + _ALPHA_KIND + 1]) if start else b""


def _texts(extension: bytes) -> Iterator[Text]:
    for key, place in _TEXTS.items():
        if value := b"\n".join(filter(None, (line.strip() for line in extension[place].split(b"\0")))):
            yield Text(key, value.decode("latin-1"))


def _loaded(image: TgaImageFile, data: bytearray) -> Image.Image:
    """Load the image. Pillow refuses runs that cross the end of a row, so those are decoded as one long row."""
    start, depth = image.tile[0].offset, data[_DEPTH]
    try:
        image.load()
    except OSError:
        if not data[_TYPE] & _RUN_LENGTHS:
            raise
        mode = _BYTE_MODES[depth]
        row = Image.frombytes(mode, (image.width * image.height, 1), data[start:], "tga_rle", mode, 1, depth)
        header = data[:start]
        header[_TYPE] -= _RUN_LENGTHS
        return TgaImageFile(io.BytesIO(header + row.tobytes() + bytes(len(_FOOTER) + 8)))
    return image


def read(file: BinaryIO) -> Contents:
    data = bytearray(file.read())
    if len(data) <= _DESCRIPTOR:
        raise ValueError("its header is incomplete")
    for place in (_MAP_DEPTH, _DEPTH):
        data[place] += data[place] == 15  # 15-bit pixels also take 16 bits, and Pillow accepts only 16.
    image = TgaImageFile(io.BytesIO(data))
    if data[_DESCRIPTOR] & _INTERLEAVED or not image.tile:
        raise UnsupportedVariantError("its rows are interleaved, or its depth is unusual for its type")
    extension = _extension(data)
    metadata = Metadata(comment=image.info.get("id_section", b"").rstrip(b"\0"), texts=tuple(_texts(extension)))
    declares_alpha = data[_DESCRIPTOR] & _ALPHA_BITS
    has_spare_bit = not declares_alpha and image.mode != "LA" and 16 in (data[_MAP_DEPTH], data[_DEPTH])

    def frames() -> Iterator[Frame]:
        loaded = _loaded(image, data)
        frame = pillow.to_frame(loaded.convert("RGB") if has_spare_bit else loaded, metadata)
        frame = frame if declares_alpha else without_blank_alpha(frame)
        yield straighten(frame) if extension[_ALPHA_KIND:] == _PREMULTIPLIED else frame

    return Contents([(image.height, image.width)], frames())


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    frame = picture.frames[0]
    file.write(pillow.encode(pillow.to_image(frame), "TGA", rle=True, id_section=frame.metadata.comment))
