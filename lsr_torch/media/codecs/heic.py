"""HEIC, and other HEIF files that libheif decodes."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import pillow_heif

from lsr_torch.media.alpha import straighten
from lsr_torch.media.codecs import UnsupportedVariantError, boxes
from lsr_torch.media.metadata import Metadata, unless_srgb, with_exif
from lsr_torch.media.picture import Contents, Frame, Picture

DEFAULT_QUALITY = 85

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_BT601 = 6  # The code of BT.601's colour matrix.
_LIGHT_LEVELS = ("content_light_level", "mastering_display_colour_volume")
# Phones decode a large picture only as a grid of tiles.
_LARGEST_WHOLE, _TILE = 4096, 1024


def _metadata(image: pillow_heif.HeifImage, unread: tuple[str, ...]) -> Metadata:
    info = image.info
    tag = info.get("nclx_profile")
    extras = {
        "the depth map": info.get("depth_images"),
        "each auxiliary image, such as an HDR gain map,": info.get("aux"),
        "the HDR brightness metadata": any(key in info for key in _LIGHT_LEVELS),
        "each block of metadata other than EXIF and XMP": info.get("metadata"),
    }
    metadata = Metadata(
        icc=info.get("icc_profile") or b"",
        xmp=info.get("xmp") or b"",
        cicp=tag and unless_srgb(tag["color_primaries"], tag["transfer_characteristics"]),
        lossy=True,
        unread=unread + tuple(what for what, present in extras.items() if present),
    )
    return with_exif(metadata, info["exif"] or b"").turned_by_decoder(*image.size[::-1])


def read(file: BinaryIO) -> Contents:
    data = file.read()
    if any(name == b"moov" for name, _ in boxes.split(data)):
        raise UnsupportedVariantError("it is an image sequence")
    heif = pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    images = sorted(heif, key=lambda image: not image.info["primary"])
    unread = boxes.unread_attachments(data)

    def frames() -> Iterator[Frame]:
        for image in images:
            frame = Frame.from_bits(np.asarray(image), image.info["bit_depth"], _metadata(image, unread))
            yield straighten(frame) if image.premultiplied_alpha else frame

    return Contents([(image.size[1], image.size[0]) for image in images], frames())


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    heif = pillow_heif.HeifFile()
    for frame in picture.frames:
        metadata, bits = frame.metadata, (frame.white or 0xFF).bit_length()
        mode = _MODES[frame.pixels.shape[2]] + f";{bits}" * (bits > 8)
        info = heif.add_frombytes(mode, frame.size[::-1], frame.pixels.tobytes()).info
        blocks = {"icc_profile": metadata.icc, "exif": metadata.exif_with_dpi(), "xmp": metadata.xmp}
        info.update({name: block for name, block in blocks.items() if block})
        info["tile_size"] = _TILE if max(frame.size) > _LARGEST_WHOLE else 0
        if metadata.cicp:
            primaries, transfer = metadata.cicp
            info.update(
                color_primaries=primaries,
                transfer_characteristics=transfer,
                matrix_coefficients=_BT601,
                full_range_flag=1,
            )
    heif.save(file, quality=quality or DEFAULT_QUALITY)
