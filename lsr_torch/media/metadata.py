"""What a file says about its pixels, and how that changes when they are turned or enlarged."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

from PIL.ExifTags import IFD, Base

from lsr_torch.media import exif
from lsr_torch.media.exif import Tags

_XMP_ORIENTATION = re.compile(rb"tiff:Orientation(?:=[\"']|>)([1-8])")
_XMP_GEOMETRY = re.compile(
    rb"(<)?((?:tiff:(?:Orientation|[XY]Resolution|ImageWidth|ImageLength)|exif:Pixel[XY]Dimension))"
    rb"(?(1)>[^<]*</\2>|=[\"'][^\"']*[\"'])"
)
# Pairs of EXIF tags that give one quantity across and down.
_RESOLUTIONS = ((Base.XResolution, Base.YResolution), (Base.FocalPlaneXResolution, Base.FocalPlaneYResolution))
_DIMENSIONS = ((Base.ImageWidth, Base.ImageLength), (Base.ExifImageWidth, Base.ExifImageHeight))
_SRGB_PRIMARIES, _SRGB_TRANSFERS = (1, 2), (1, 2, 6, 13)  # 2 is "unspecified"


class Annotation:
    """What only some formats say about their pixels, such as a place on a map. Their codecs define each kind."""

    feature = ""  # that a format needs in order to hold it

    @property
    def description(self) -> str:
        """What to call it when it is left out, if that is worth a warning."""
        return ""

    def resized(self, old: tuple[int, int], new: tuple[int, int]) -> Self:
        return self


_Kind = TypeVar("_Kind", bound=Annotation)


@dataclass(frozen=True)
class Metadata:
    icc: bytes = b""
    exif: Tags = field(default_factory=dict)
    xmp: bytes = b""
    iptc: bytes = b""
    comment: bytes = b""
    resolution: tuple[float, float] | None = None  # pixels a unit, across and down
    in_inches: bool = True  # otherwise the unit is unknown
    cicp: tuple[int, int] | None = None  # colour primaries and transfer function, where they are not sRGB's
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()  # gamma, chromaticities and text
    no_data: float | None = None  # the sample value that marks a missing pixel
    linear: bool = False  # The samples are amounts of light, in which 1 is a display's white.
    labels: tuple[int, ...] = ()  # the channels that hold IDs, between which nothing lies
    annotations: tuple[Annotation, ...] = ()
    lossy: bool = False
    progressive: bool = False
    subsampling: int = 0  # of JPEG chroma, as Pillow numbers it
    unread: tuple[str, ...] = ()  # what else the file holds, which no output will

    @property
    def dpi(self) -> tuple[float, float] | None:
        return self.resolution if self.in_inches else None

    @property
    def orientation(self) -> int:
        """The EXIF orientation, 1 to 8."""
        if (stated := self.exif.get(Base.Orientation)) is None and (match := _XMP_ORIENTATION.search(self.xmp)):
            stated = int(match[1])
        return int(stated) if stated in range(1, 9) else 1  # type: ignore[arg-type]

    @property
    def transposed(self) -> bool:
        """Whether the stored rows are the picture's columns."""
        return self.orientation > 4

    def find(self, kind: type[_Kind]) -> _Kind | None:
        return next((annotation for annotation in self.annotations if isinstance(annotation, kind)), None)

    def already_turned(self) -> "Metadata":
        """Overrule EXIF and XMP, for a format whose own orientation counts and whose decoder applies it."""
        return replace(self, exif=self.exif | {Base.Orientation: 1})

    def upright_size(self, height: int, width: int) -> tuple[int, int]:
        return (width, height) if self.transposed else (height, width)

    def upright(self) -> "Metadata":
        """Describe the pixels once they have been turned, so that no viewer turns them again."""
        tags, resolution = self._copy_exif(), self.resolution
        tags.pop(Base.Orientation, None)
        if self.transposed:
            resolution = resolution and (resolution[1], resolution[0])
            for directory in (tags, tags.get(IFD.Exif, {})):
                for across, down in _RESOLUTIONS:
                    if across in directory and down in directory:
                        directory[across], directory[down] = directory[down], directory[across]
        return replace(self, exif=tags, resolution=resolution, xmp=_XMP_GEOMETRY.sub(b"", self.xmp))

    def resized(self, old: tuple[int, int], new: tuple[int, int]) -> "Metadata":
        """Describe the same print at a new (height, width) in pixels."""
        tags, factors = self._copy_exif(), (new[1] / old[1], new[0] / old[0])
        for directory in (tags, tags.get(IFD.Exif, {})):
            for pair in _DIMENSIONS:
                directory.update({tag: side for tag, side in zip(pair, new[::-1], strict=True) if tag in directory})
            for pair in _RESOLUTIONS:
                for tag, factor in zip(pair, factors, strict=True):
                    if _is_positive(directory.get(tag)):
                        directory[tag] = float(directory[tag]) * factor
        resolution = self.resolution and (self.resolution[0] * factors[0], self.resolution[1] * factors[1])
        annotations = tuple(annotation.resized(old, new) for annotation in self.annotations)
        return replace(self, exif=tags, resolution=resolution, annotations=annotations)

    def exif_with_dpi(self) -> bytes:
        """The EXIF block for a format that has no other place for the resolution."""
        return exif.serialise(self.exif | (exif.dpi_tags(self.dpi) if self.dpi else {}))

    def _copy_exif(self) -> Tags:
        return {tag: dict(value) if isinstance(value, dict) else value for tag, value in self.exif.items()}


def _is_positive(value: object) -> bool:
    try:
        return 0 < float(value) < math.inf  # type: ignore[arg-type]
    except exif.MALFORMED:
        return False


def valid_resolution(pair: tuple[float, float] | None) -> tuple[float, float] | None:
    """Files say "unknown" with zeros, or with 0/0."""
    return (float(pair[0]), float(pair[1])) if pair and all(map(_is_positive, pair)) else None


def unless_srgb(primaries: int, transfer: int) -> tuple[int, int] | None:
    """A colour tag, if it says more than every reader assumes."""
    return None if primaries in _SRGB_PRIMARIES and transfer in _SRGB_TRANSFERS else (primaries, transfer)


def with_exif(metadata: Metadata, block: bytes) -> Metadata:
    """Add an EXIF block, and its resolution if there is no other. A damaged block does not cost the picture."""
    try:
        tags = exif.parse(block) if block else {}
    except exif.MALFORMED:
        return replace(metadata, unread=(*metadata.unread, "damaged EXIF"))
    if not metadata.dpi and (dpi := valid_resolution(exif.read_dpi(tags))):
        metadata = replace(metadata, resolution=dpi, in_inches=True)
    return replace(metadata, exif=tags)
