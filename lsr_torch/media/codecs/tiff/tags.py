"""The metadata of a TIFF page, where EXIF is mixed with the tags that lay out the pixels."""

import io
import struct
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from tifffile import DATATYPE, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from lsr_torch.media.codecs.tiff.geo import Georeference
from lsr_torch.media.codecs.tiff.stacks import Stack, read_stack
from lsr_torch.media.codecs.tiff.values import raw_value
from lsr_torch.media.metadata import Annotation, Metadata, exif, valid_resolution
from lsr_torch.media.picture import Size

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
_WINDOWS_TEXTS = (Base.XPTitle, Base.XPComment, Base.XPAuthor, Base.XPKeywords, Base.XPSubject)  # in UTF-16
_RATINGS = (Base.Rating, Base.RatingPercent)
_XMP, _IPTC, _ICC, _NO_DATA = 700, 33723, 34675, 42113
_PHOTOSHOP_LAYERS = 37724
_UNITS_PER_INCH: dict[int, float] = {
    RESUNIT.INCH: 1,
    RESUNIT.CENTIMETER: 2.54,
    RESUNIT.MILLIMETER: 25.4,
    RESUNIT.MICROMETER: 25_400,
}
_RAMP_SWINGS = 8  # A rainbow crosses its range a few times, and the palette of a picture dozens of times.
# tifffile refuses to write the tags that point to EXIF. It is given unused tags that sort in the same place, which
# `append_subdirectories` then overwrites.
_PLACEHOLDERS = {IFD.Exif: IFD.Exif - 1, IFD.GPSInfo: IFD.GPSInfo - 1}


@dataclass(frozen=True)
class Layout(Annotation):
    """How a page is stored. It is kept because a stack's description or a map's reader can depend on it."""

    is_planar: bool = False
    is_mask: bool = False
    unit: int = RESUNIT.INCH
    colour_table: np.ndarray | None = None  # that tints grey samples

    feature = "stack"

    @property
    def description(self) -> str:
        return "the colour table" * (self.colour_table is not None)


def _subdirectories(file: BinaryIO, page: TiffPage) -> exif.Tags:
    if not any(code in page.tags for code in exif.SUBDIRECTORIES):
        return {}
    directory = Image.Exif()
    directory.endian, directory.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    directory.load_from_fp(file, page.offset)
    return {code: value for code, value in exif.to_tags(directory).items() if code in exif.SUBDIRECTORIES}


def _is_ramp(table: np.ndarray) -> bool:
    """Whether a palette only tints intensities, so that the index between two others has a colour between theirs."""
    return bool(np.abs(np.diff(table.astype(float))).sum(1).max() <= _RAMP_SWINGS * float(table.max()))


def _annotations(page: TiffPage, sizes: list[Size], is_stack: bool) -> tuple[list[Annotation], list[str]]:
    stack, unread = read_stack(page, sizes)
    table = page.colormap if page.photometric == PHOTOMETRIC.PALETTE else None
    if table is not None and not (is_stack and _is_ramp(table)):  # The page becomes RGB.
        unread += [stack.description] if stack and stack.description else []
        stack = table = None
    layout = Layout(is_mask=page.photometric == PHOTOMETRIC.MASK)
    if is_stack:
        layout = Layout(page.shaped[0] > 1, unit=page.resolutionunit, colour_table=table)
    if page.is_lsm or page.is_stk or page.is_fluoview:
        unread.append("the microscope maker's description")
    if _PHOTOSHOP_LAYERS in page.tags:
        unread.append("each Photoshop layer")
    return [found for found in (layout, stack, Georeference.read(page)) if found], unread


def read_metadata(file: BinaryIO, page: TiffPage, sizes: list[Size], is_stack: bool) -> Metadata:
    """`sizes` are those of all the file's pages, and `is_stack` says that one of them describes the others."""
    tags: exif.Tags = {code: text.decode("latin-1") for code in _TEXTS if (text := raw_value(page, code).rstrip(b"\0"))}
    tags |= {code: text for code in _WINDOWS_TEXTS if (text := raw_value(page, code))}
    tags |= {code: page.tags.valueof(code) for code in _RATINGS if code in page.tags}
    annotations, unread = _annotations(page, sizes, is_stack)
    # Maps and stacks are described in their stored orientation, and their readers ignore the orientation tag.
    is_fixed = is_stack or any(isinstance(annotation, Georeference) for annotation in annotations)
    tags[Base.Orientation] = 1 if is_fixed else int(page.tags.valueof(Base.Orientation, 1))
    if tags[Base.Orientation] == 1 and not is_fixed:  # XMP may yet give one.
        del tags[Base.Orientation]
    if page.is_ome or page.is_shaped or page.is_imagej:
        tags.pop(Base.ImageDescription, None)
    if tags.get(Base.Software) == "tifffile.py":
        del tags[Base.Software]
    try:
        tags |= _subdirectories(file, page)
    except exif.MALFORMED:
        unread.append("damaged EXIF")
    ratios = [page.tags.valueof(code, (0, 0)) for code in (Base.XResolution, Base.YResolution)]
    across, down = (ratio[1] and ratio[0] / ratio[1] * _UNITS_PER_INCH.get(page.resolutionunit, 1) for ratio in ratios)
    no_data = raw_value(page, _NO_DATA).strip(b"\0 ")
    return Metadata(
        icc=raw_value(page, _ICC),
        exif=tags,
        xmp=raw_value(page, _XMP),
        iptc=raw_value(page, _IPTC),
        resolution=valid_resolution((across, down)),
        in_inches=page.resolutionunit in _UNITS_PER_INCH,
        no_data=float(no_data) if no_data else None,
        annotations=tuple(annotations),
        unread=tuple(unread),
    )


def write_options(metadata: Metadata, sizes: list[Size]) -> dict[str, Any]:
    """Arguments for `TiffWriter.write`, after which `append_subdirectories` must run."""
    texts: dict[int, str] = {code: text for code in _TEXTS if isinstance(text := metadata.exif.get(code), str)}
    if metadata.no_data is not None:
        texts[_NO_DATA] = f"{metadata.no_data:.17g}"
    tags: list[tuple] = [(code, DATATYPE.ASCII, 0, text.encode("latin-1", "replace")) for code, text in texts.items()]
    blocks = (
        (_ICC, DATATYPE.UNDEFINED, metadata.icc),
        (_XMP, DATATYPE.BYTE, metadata.xmp),
        (_IPTC, DATATYPE.UNDEFINED, metadata.iptc),
        *((code, DATATYPE.BYTE, text) for code in _WINDOWS_TEXTS if isinstance(text := metadata.exif.get(code), bytes)),
    )
    ratings = {code: metadata.exif.get(code) for code in _RATINGS}
    tags += [(code, DATATYPE.SHORT, 1, stars) for code, stars in ratings.items() if stars in range(101)]
    tags += [(code, kind, len(block), block) for code, kind, block in blocks if block]
    tags += [(unused, DATATYPE.LONG, 1, 0) for code, unused in _PLACEHOLDERS.items() if metadata.exif.get(code)]
    tags = [(int(code), *rest, False) for code, *rest in tags]
    if stack := metadata.find(Stack):  # type: ignore[type-abstract]
        tags += stack.tags(sizes)
    if place := metadata.find(Georeference):
        tags += place.tags()
    unit = (metadata.find(Layout) or Layout()).unit if metadata.dpi else RESUNIT.NONE
    return {
        "extratags": tags,
        "resolution": metadata.resolution and [value / _UNITS_PER_INCH.get(unit, 1) for value in metadata.resolution],
        "resolutionunit": unit,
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
            data = directory.tobytes(start)
            file.write(bytes(end % 2) + (exif.with_undefined_types(data, header) if code == IFD.Exif else data))
            file.seek(page.aspage().tags[unused].offset)
            kind = DATATYPE.LONG8 if tiff.is_bigtiff else DATATYPE.LONG
            file.write(struct.pack("<HH" + 2 * layout.offsetformat[1:], code, kind, 1, start))
