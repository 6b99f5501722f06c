"""What an image file holds, whatever its format."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np

from lsr_torch.media.metadata import Metadata

Size = tuple[int, int]  # height, width


class Space(Enum):
    """A colour space, valued by its number of channels."""

    GREY = 1
    RGB = 3
    CMYK = 4


@dataclass(frozen=True)
class Frame:
    """A still image, a page, or one whole frame of an animation."""

    pixels: np.ndarray  # (H, W, C) in the file's type: colour, then straight alpha if any, then further bands
    space: Space
    has_alpha: bool = False
    metadata: Metadata = field(default_factory=Metadata)
    duration: float = 0  # milliseconds
    white: int | None = None  # the largest sample, where the file states one below its type's
    premultiplied: bool = False  # only where straight alpha would lose light

    @classmethod
    def from_array(
        cls, pixels: np.ndarray, metadata: Metadata, duration: float = 0, white: int | None = None
    ) -> "Frame":
        """Read one to four channels as grey, grey with alpha, RGB or RGBA."""
        pixels = np.atleast_3d(pixels)
        channels = pixels.shape[2]
        return cls(pixels, Space.RGB if channels > 2 else Space.GREY, channels % 2 == 0, metadata, duration, white)

    @classmethod
    def from_bits(cls, pixels: np.ndarray, bits: int, metadata: Metadata) -> "Frame":
        """The same, for samples that may fill only the low `bits` of their type. Fewer than 8 become 8."""
        white = 2**bits - 1
        if pixels.dtype.kind != "u" or bits >= 8 * pixels.itemsize:
            return cls.from_array(pixels, metadata)
        if bits < 8:
            return cls.from_array(np.rint(pixels * np.float32(255 / white)).astype(np.uint8), metadata)
        return cls.from_array(pixels, metadata, white=white)

    @property
    def size(self) -> Size:
        return self.pixels.shape[0], self.pixels.shape[1]

    @property
    def colour(self) -> np.ndarray:
        return self.pixels[..., : self.space.value]

    @property
    def alpha(self) -> np.ndarray | None:
        return self.pixels[..., self.space.value, None] if self.has_alpha else None

    @property
    def first_band(self) -> int:
        """The index of the first channel that is neither colour nor alpha."""
        return self.space.value + self.has_alpha


@dataclass(frozen=True)
class Picture:
    """The frames of an animation, or else the pages of a file."""

    frames: list[Frame]
    plays: int | None = None  # how often an animation runs, 0 for ever; None if it is no animation


class Contents(NamedTuple):
    """An open file: what its header says, and frames that are decoded on demand, as they are stored."""

    sizes: list[Size]  # upright
    frames: Iterator[Frame]
    plays: int | None = None
