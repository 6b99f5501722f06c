"""What describes a clip and its frames, free of any codec."""

from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lsr_torch.errors import UsageError
from lsr_torch.media.picture import Size

# The luma rows and columns that one chroma sample covers.
SUBSAMPLINGS = {"420": (2, 2), "422": (1, 2), "444": (1, 1), "440": (2, 1), "411": (1, 4), "410": (4, 4)}
GREY = "grey"
FALLBACK_RATE = Fraction(25)  # for a clip that states none
# Where a chroma sample lies, from the first (0) to the last (1) of those rows and columns.
SITINGS = {
    "left": (0.5, 0.0),
    "center": (0.5, 0.5),
    "topleft": (0.0, 0.0),
    "top": (0.0, 0.5),
    "bottomleft": (1.0, 0.0),
    "bottom": (1.0, 0.5),
}


@dataclass(frozen=True)
class Layout:
    """How a frame's samples are laid out in planes."""

    chroma: str = "420"  # a key of SUBSAMPLINGS, or GREY
    bits: int = 8
    siting: str = "left"
    alpha: bool = False

    @property
    def pixel_format(self) -> str:
        """FFmpeg's name, if it has such a format."""
        planes = ("gray" if self.chroma == GREY else "yuv") + "a" * self.alpha
        return planes + ("" if self.chroma == GREY else f"{self.chroma}p") + (f"{self.bits}le" if self.bits > 8 else "")

    @property
    def peak(self) -> int:
        return (1 << self.bits) - 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.uint8 if self.bits == 8 else "<u2")

    @property
    def subsampling(self) -> tuple[int, int]:
        return SUBSAMPLINGS.get(self.chroma, (1, 1))

    def chroma_size(self, size: Size) -> Size:
        return -(-size[0] // self.subsampling[0]), -(-size[1] // self.subsampling[1])


LIMITED_RANGE, FULL_RANGE = 1, 2  # FFmpeg's codes


class ColourTags(NamedTuple):
    """FFmpeg's codes under FFmpeg's names. The defaults mean unspecified."""

    color_range: int = 0
    colorspace: int = 2
    color_primaries: int = 2
    color_trc: int = 2


class Hdr(NamedTuple):
    """HDR10's static metadata. Each part may be missing."""

    primaries: tuple[float, ...] | None = None  # of the mastering display: x and y of red, green, blue and white
    luminance: tuple[float, float] | None = None  # its least and most, in cd/m2
    light_level: tuple[int, int] | None = None  # MaxCLL and MaxFALL


@dataclass(frozen=True)
class Fields:
    """What to do about interlacing. The names are `upscale_video`'s."""

    deinterlace: str = "auto"
    field_order: str = "auto"
    field_rate: bool = False
    detelecine: bool = False

    def __post_init__(self) -> None:
        for name, choices in ("deinterlace", ("auto", "on", "off")), ("field_order", ("auto", "tff", "bff")):
            if getattr(self, name) not in choices:
                raise UsageError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        if self.field_rate and (self.detelecine or self.deinterlace == "off"):
            raise UsageError("one frame a field needs deinterlacing, and does not go with undoing telecine")


@dataclass(frozen=True)
class Clip:
    """A video stream. Its size is as stored, before the display matrix turns it."""

    size: Size
    time_base: Fraction
    rate: Fraction
    layout: Layout = field(default_factory=Layout)
    colour: ColourTags = field(default_factory=ColourTags)
    pixel_aspect: Fraction | None = None
    display_matrix: tuple[int, ...] | None = None
    rotation: int = 0  # degrees anticlockwise, as the matrix has it
    hdr: Hdr | None = None
    interlaced: bool = False  # as the stream or its first picture is tagged

    def turned(self, size: Size) -> Size:
        """Convert between a size as stored and as shown, in either direction."""
        return (size[1], size[0]) if self.rotation % 180 == 90 else size


@dataclass(frozen=True)
class Frame:
    planes: tuple[np.ndarray, ...]  # Y, then Cb and Cr unless it is grey
    pts: int  # `pts` and `duration` are in the clip's time base.
    duration: int
    alpha: np.ndarray | None = None
