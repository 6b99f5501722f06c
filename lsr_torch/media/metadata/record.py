"""What a file says about its pixels, and how that changes when they are turned or enlarged."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, TypeVar

from PIL.ExifTags import IFD, Base

from lsr_torch.media.metadata import exif
from lsr_torch.media.metadata.exif import Tags
from lsr_torch.media.metadata.exif_geometry import is_positive, move_exif
from lsr_torch.media.metadata.movement import Movement
from lsr_torch.media.metadata.xmp_geometry import move_xmp, stated_orientation

COMMENT = "Comment"  # the key of a text that has no other name

_SRGB_PRIMARIES, _SRGB_TRANSFERS = (1, 2), (1, 2, 6, 13)  # 2 is "unspecified"


class Text(NamedTuple):
    """A piece of text with a name, as a PNG has them."""

    key: str
    value: str


class Annotation:
    """What only some formats say about their pixels, such as a place on a map. Their codecs define each kind."""

    feature = ""  # The feature that a format needs in order to hold it.

    @property
    def description(self) -> str:
        """What to call it when it is left out, if that is worth a warning."""
        return ""

    def turned(self, orientation: int) -> Self:
        return self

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
    texts: tuple[Text, ...] = ()  # other than those in `png_chunks`
    resolution: tuple[float, float] | None = None  # pixels per unit, across and down
    in_inches: bool = True  # otherwise the unit is unknown
    cicp: tuple[int, int] | None = None  # colour primaries and transfer function, where they are not sRGB's
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()  # gamma, chromaticities and text
    no_data: float | None = None  # the sample value that marks a missing pixel
    linear: bool = False  # The samples are amounts of light, in which 1 is a display's white.
    labels: tuple[int, ...] = ()  # the channels that hold IDs, which must not be interpolated
    annotations: tuple[Annotation, ...] = ()
    lossy: bool = False
    progressive: bool = False
    subsampling: int = 0  # of JPEG chroma, as Pillow numbers it
    unread: tuple[str, ...] = ()  # descriptions of the file's other contents, which every output loses
    pending_turn: int = 1  # an orientation that has been applied to the pixels, but not yet to the other fields

    @property
    def dpi(self) -> tuple[float, float] | None:
        return self.resolution if self.in_inches else None

    @property
    def orientation(self) -> int:
        """The EXIF orientation, 1 to 8."""
        if (stated := self.exif.get(Base.Orientation)) is None:
            stated = stated_orientation(self.xmp)
        return int(stated) if stated in range(1, 9) else 1  # type: ignore[arg-type]

    @property
    def transposed(self) -> bool:
        """Whether the stored rows are the picture's columns."""
        return self.orientation > 4

    def find(self, kind: type[_Kind]) -> _Kind | None:
        return next((annotation for annotation in self.annotations if isinstance(annotation, kind)), None)

    def never_turned(self) -> "Metadata":
        """Overrule the orientation in EXIF and XMP."""
        return replace(self, exif=self.exif | {Base.Orientation: 1})

    def turned_by_decoder(self, height: int, width: int) -> "Metadata":
        """Use this when the decoder has applied the format's own orientation.

        EXIF's orientation is assumed to repeat that one, unless EXIF already states the upright size.
        """
        tags = self.exif.get(IFD.Exif, {})
        stated = tags.get(Base.ExifImageHeight), tags.get(Base.ExifImageWidth)
        return (
            self.never_turned() if self.transposed and height != width and stated == (height, width) else self.upright()
        )

    def upright_size(self, height: int, width: int) -> tuple[int, int]:
        return (width, height) if self.transposed else (height, width)

    def upright(self) -> "Metadata":
        """Note that the pixels have been turned. The rest waits for `resized`, which most readers never need."""
        return replace(self.never_turned(), pending_turn=max(self.orientation, self.pending_turn))

    def resized(self, old: tuple[int, int], new: tuple[int, int]) -> "Metadata":
        """Return the metadata for a new upright (height, width), at the same print size.

        Lost fields are added to `unread`.
        """
        movement = Movement(self.pending_turn, old, new)
        (tags, lost_tags), (xmp, lost_properties) = move_exif(self.exif, movement), move_xmp(self.xmp, movement)
        annotations = [each.turned(self.pending_turn) for each in self.annotations]
        return replace(
            self,
            exif=tags,
            xmp=xmp,
            resolution=self.resolution and movement.extent(*self.resolution),
            annotations=tuple(each if old == new else each.resized(old, new) for each in annotations),
            unread=(*self.unread, *lost_tags, *lost_properties),
            pending_turn=1,
        )

    def exif_with_dpi(self) -> bytes:
        """The EXIF block for a format that has no other place for the resolution."""
        return exif.serialise(self.exif | (exif.dpi_tags(self.dpi) if self.dpi else {}))


def valid_resolution(pair: tuple[float, float] | None) -> tuple[float, float] | None:
    """Files say "unknown" with zeros, or with 0/0."""
    return (float(pair[0]), float(pair[1])) if pair and all(map(is_positive, pair)) else None


def unless_srgb(primaries: int, transfer: int) -> tuple[int, int] | None:
    """A colour tag, if it says more than every reader assumes."""
    return None if primaries in _SRGB_PRIMARIES and transfer in _SRGB_TRANSFERS else (primaries, transfer)


def with_exif(metadata: Metadata, block: bytes) -> Metadata:
    """Add an EXIF block, and its resolution if there is no other. A damaged block is reported, and does not raise."""
    try:
        tags = exif.parse(block) if block else {}
    except exif.MALFORMED:
        return replace(metadata, unread=(*metadata.unread, "damaged EXIF"))
    if not metadata.dpi and (dpi := valid_resolution(exif.read_dpi(tags))):
        metadata = replace(metadata, resolution=dpi, in_inches=True)
    return replace(metadata, exif=tags)
