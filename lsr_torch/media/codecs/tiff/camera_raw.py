"""Telling DNG, NEF, ARW and the like from ordinary TIFFs. Their first page is often a thumbnail that reads well."""

from collections.abc import Iterator
from contextlib import suppress

from PIL.ExifTags import Base
from tifffile import PHOTOMETRIC, TiffFileError, TiffPage

_SENSOR_PHOTOMETRICS = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
# Kodak's two, Sony's, Epson's, Samsung's two, Nikon's and Pentax's.
_SENSOR_COMPRESSIONS = (262, 65000, 32767, 32769, 32770, 32772, 34713, 65535)
_RAW_TAGS = (Base.DNGVersion, 50752)  # The second lays out Canon's sensor data.


def _with_sub_pages(page: TiffPage) -> Iterator[TiffPage]:
    yield page
    for index, offset in enumerate(page.subifds or ()):
        with suppress(TiffFileError, ValueError):  # Makers keep data of their own there too.
            page.parent.filehandle.seek(offset)
            yield TiffPage(page.parent, (page.index, index))


def _holds_sensor_data(page: TiffPage) -> bool:
    return (
        page.photometric in _SENSOR_PHOTOMETRICS
        or page.compression in _SENSOR_COMPRESSIONS
        or any(code in page.tags for code in _RAW_TAGS)
        or (Base.CFARepeatPatternDim in page.tags and page.samplesperpixel == 1)
    )


def is_camera_raw(pages: list[TiffPage]) -> bool:
    first = pages[0]
    is_cameras_preview = Base.Make in first.tags and all(page.is_reduced for page in pages)
    return is_cameras_preview or any(_holds_sensor_data(part) for page in pages[:8] for part in _with_sub_pages(page))
