"""The metadata of a TIFF page, where EXIF is mixed with the tags that lay out the pixels."""

import io
import struct
from typing import Any, BinaryIO

from PIL import Image
from PIL.ExifTags import IFD, Base
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from tifffile import DATATYPE, RESUNIT, TiffFile, TiffPage

from lsr_torch.media import exif
from lsr_torch.media.metadata import Metadata, valid_resolution

_TEXTS = (
    Base.DocumentName,
    Base.ImageDescription,
    Base.Make,
    Base.Model,
    Base.PageName,
    Base.Software,
    Base.DateTime,
    Base.Artist,
    Base.HostComputer,
    Base.Copyright,
)
_XMP, _IPTC, _ICC, _NO_DATA = 700, 33723, 34675, 42113
_UNITS_AN_INCH: dict[int, float] = {
    RESUNIT.INCH: 1,
    RESUNIT.CENTIMETER: 2.54,
    RESUNIT.MILLIMETER: 25.4,
    RESUNIT.MICROMETER: 25_400,
}
# tifffile will not write the tags that point to EXIF, so it is given unused ones that sort in the same place.
_PLACEHOLDERS = {IFD.Exif: IFD.Exif - 1, IFD.GPSInfo: IFD.GPSInfo - 1}


def _raw(file: BinaryIO, page: TiffPage, code: int) -> bytes:
    if (tag := page.tags.get(code)) is None:
        return b""
    file.seek(tag.valueoffset)
    return file.read(tag.valuebytecount)


def _subdirectories(file: BinaryIO, page: TiffPage) -> exif.Tags:
    if not any(code in page.tags for code in exif.SUBDIRECTORIES):
        return {}
    directory = Image.Exif()
    directory.endian, directory.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    directory.load_from_fp(file, page.offset)
    return {code: value for code, value in exif.to_tags(directory).items() if code in exif.SUBDIRECTORIES}


def read_metadata(file: BinaryIO, page: TiffPage) -> Metadata:
    tags: exif.Tags = {
        code: text.decode("latin-1") for code in _TEXTS if (text := _raw(file, page, code).rstrip(b"\0"))
    }
    if (orientation := int(page.tags.valueof(Base.Orientation, 1))) != 1:
        tags[Base.Orientation] = orientation
    unread = ["the GeoTIFF position"] * page.is_geotiff + ["the OME description"] * page.is_ome
    if page.is_ome or page.is_shaped:  # Both descriptions state the old size.
        tags.pop(Base.ImageDescription, None)
    if tags.get(Base.Software) == "tifffile.py":
        del tags[Base.Software]
    try:
        tags |= _subdirectories(file, page)
    except exif.MALFORMED:
        unread.append("damaged EXIF")
    ratios = [page.tags.valueof(code, (0, 0)) for code in (Base.XResolution, Base.YResolution)]
    across, down = (ratio[1] and ratio[0] / ratio[1] * _UNITS_AN_INCH.get(page.resolutionunit, 1) for ratio in ratios)
    no_data = _raw(file, page, _NO_DATA).strip(b"\0 ")
    return Metadata(
        icc=_raw(file, page, _ICC),
        exif=tags,
        xmp=_raw(file, page, _XMP),
        iptc=_raw(file, page, _IPTC),
        resolution=valid_resolution((across, down)),
        in_inches=page.resolutionunit in _UNITS_AN_INCH,
        no_data=float(no_data) if no_data else None,
        unread=tuple(unread),
    )


def write_options(metadata: Metadata) -> dict[str, Any]:
    """Arguments for `TiffWriter.write`, after which `append_subdirectories` must run."""
    texts: dict[int, str] = {code: text for code in _TEXTS if isinstance(text := metadata.exif.get(code), str)}
    if metadata.no_data is not None:
        texts[_NO_DATA] = f"{metadata.no_data:.17g}"
    tags: list[tuple] = [(code, DATATYPE.ASCII, 0, text.encode("latin-1", "replace")) for code, text in texts.items()]
    blocks = (
        (_ICC, DATATYPE.UNDEFINED, metadata.icc),
        (_XMP, DATATYPE.BYTE, metadata.xmp),
        (_IPTC, DATATYPE.UNDEFINED, metadata.iptc),
    )
    tags += [(code, kind, len(block), block) for code, kind, block in blocks if block]
    tags += [(unused, DATATYPE.LONG, 1, 0) for code, unused in _PLACEHOLDERS.items() if metadata.exif.get(code)]
    return {
        "extratags": [(int(code), *rest, False) for code, *rest in tags],
        "resolution": metadata.resolution,
        "resolutionunit": RESUNIT.INCH if metadata.dpi else RESUNIT.NONE,
        "software": False,
        "metadata": None,
    }


def append_subdirectories(file: BinaryIO, pages: list[Metadata]) -> None:
    """Add each page's EXIF and GPS directories to a little-endian file, and point its placeholders at them."""
    file.seek(0)
    tiff = TiffFile(file)
    layout = tiff.tiff
    file.seek(0)
    header = file.read(16 if tiff.is_bigtiff else 8)
    for page, metadata in zip(tiff.pages, pages, strict=True):
        for code, unused in _PLACEHOLDERS.items():
            if not metadata.exif.get(code):
                continue
            directory = ImageFileDirectory_v2(header, group=code)
            directory.update(exif.writable(metadata.exif[code], (code,)))
            end = file.seek(0, io.SEEK_END)
            start = end + end % 2
            file.write(bytes(end % 2) + directory.tobytes(start))
            file.seek(page.aspage().tags[unused].offset)
            kind = DATATYPE.LONG8 if tiff.is_bigtiff else DATATYPE.LONG
            file.write(struct.pack("<HH" + 2 * layout.offsetformat[1:], code, kind, 1, start))
