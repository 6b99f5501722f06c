"""JPEG XL. imagecodecs decodes every type of sample, but only pyjpegxl reads the header and handles profiles."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO

import imagecodecs
import numpy as np
import pyjpegxl

from lsr_torch.media.codecs.boxes import unread_attachments
from lsr_torch.media.metadata import Metadata, exif, with_exif
from lsr_torch.media.picture import Contents, Frame, Picture, Space

DEFAULT_QUALITY = 90

_MARK = 0x5A
_LIBJXL = b"jxl "  # the maker of a profile that stands for a file's colour tag


def _is_named(icc: bytes, *names: str) -> bool:
    """libjxl names its profiles for their colour space, white, primaries, intent and transfer function."""
    return icc[4:8] == _LIBJXL and any(name.encode("utf-16-be") in icc for name in names)


def _with_profile(metadata: Metadata, icc: bytes, is_float: bool) -> Metadata:
    """Keep the profile, unless it is what the writer assumes anyway: sRGB, linear if the samples are floats."""
    if is_float:
        is_assumed = _is_named(icc, "D65_SRG_Rel_Lin", "D65_SRG_Per_Lin", "Gra_D65_Rel_Lin", "Gra_D65_Per_Lin")
    else:
        is_assumed = _is_named(icc, "sRGB", "D65_SRG_Rel_SRG", "D65_SRG_Per_SRG", "Gra_D65_Rel_SRG", "Gra_D65_Per_SRG")
    return replace(metadata, icc=b"" if is_assumed else icc, linear=is_float and _is_named(icc, "_Lin"))


def _has_second_frame(data: bytes, first: np.ndarray) -> bool:
    """Neither library counts frames. But decoding a frame that does not exist leaves a marked buffer unchanged."""
    marked = np.full(first.nbytes, _MARK, np.uint8)
    with suppress(IndexError):
        imagecodecs.jpegxl_decode(data, index=1, out=marked.view(first.dtype).reshape(first.shape))
    return bool((marked != _MARK).any())


def read(file: BinaryIO) -> Contents:
    data = file.read()
    header = pyjpegxl.probe(data)
    size, block = (header.height, header.width), header.exif or b""
    if not block.startswith((b"II", b"MM", exif.PREFIX)):  # It should start with an offset, which some leave out.
        block = block[4 + int.from_bytes(block[:4]) :]

    def frames() -> Iterator[Frame]:
        pixels, bits, icc = imagecodecs.jpegxl_decode(data, index=0), header.bits_per_sample, header.icc or b""
        is_animated = _has_second_frame(data, pixels)
        if pixels.dtype == np.uint8 and _is_named(icc, "_Lin") and not is_animated:
            # A lossy file with an unusual profile decodes as linear light, for which 8 bits are too few.
            pixels, bits = pyjpegxl.decode_to_numpy(data, dtype="uint16")[1], 16
        unread = unread_attachments(data) + ("every frame of the animation but the first",) * is_animated
        metadata = with_exif(Metadata(xmp=header.xmp or b"", unread=unread), block).turned_by_decoder(*size)
        metadata = _with_profile(metadata, icc, pixels.dtype.kind == "f")
        if pixels.shape == size or pixels.shape == (*size, header.num_color_channels + header.has_alpha):
            yield Frame.from_bits(pixels, bits, metadata)
        else:  # Further channels make the decoder return planes.
            frame = Frame.from_bits(np.moveaxis(pixels, 0, -1), bits, metadata)
            yield replace(frame, space=Space(header.num_color_channels), has_alpha=header.has_alpha)

    return Contents([size], frames())


def _distance(quality: int) -> float:
    """The scale of libjxl's own tools, on which qualities match JPEG's."""
    return 0.1 + (100 - quality) * 0.09 if quality >= 30 else 53 / 3000 * quality**2 - 23 / 20 * quality + 25


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    frame = picture.frames[0]
    metadata, block = frame.metadata, frame.metadata.exif_with_dpi()
    data = pyjpegxl.encode_from_numpy(
        np.ascontiguousarray(frame.pixels),
        lossless=quality == 100 or (quality is None and not metadata.lossy),
        quality=_distance(quality or DEFAULT_QUALITY),
        speed=pyjpegxl.EncoderSpeed.Falcon,  # Slower settings would take longer than the enlargement.
        icc=metadata.icc or None,
        exif=bytes(4) + block.removeprefix(exif.PREFIX) if block else None,
        xmp=metadata.xmp or None,
    )
    file.write(data)
