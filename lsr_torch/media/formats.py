"""The image formats: how each is recognised, and what it can hold."""

import math
import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import BinaryIO, Protocol, cast

from lsr_torch.errors import UsageError
from lsr_torch.media.picture import Contents, Picture

SIGNATURE_BYTES = 64


class Codec(Protocol):
    """A module of `lsr_torch.media.codecs`."""

    def read(self, file: BinaryIO) -> Contents: ...

    def write(self, file: BinaryIO, picture: Picture, quality: int | None) -> None: ...


@dataclass(frozen=True)
class Format:
    name: str
    module: str
    suffixes: tuple[str, ...]
    signature: bytes
    holds: str  # what it has room for beyond opaque grey and RGB pixels, as words
    types: tuple[str, ...] | None = ("uint8",)  # of samples; others become the last, and None admits all
    max_side: int = 2**31 - 1
    max_pixels: float = math.inf
    max_bytes: float = math.inf
    max_metadata_bytes: float = math.inf

    def can_hold(self, feature: str) -> bool:
        return feature in self.holds.split()

    @property
    def codec(self) -> Codec:
        """Imported on first use, so that a JPEG does not wait for the TIFF libraries."""
        return cast(Codec, import_module(f"lsr_torch.media.codecs.{self.module}"))


_DEEP = ("bool", "uint8", "uint16")

PNG = Format(
    "PNG",
    "png",
    (".png", ".apng"),
    rb"\x89PNG",
    "grey grey-alpha alpha animation icc exif xmp dpi cicp gamma",
    _DEEP,
    max_side=1_000_000,  # The most that libpng reads.
)
JPEG = Format(
    "JPEG",
    "jpeg",
    (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"),
    rb"\xff\xd8\xff",
    "grey cmyk icc exif xmp iptc dpi quality",
    max_side=65_500,
    max_metadata_bytes=65_500,
)
TIFF = Format(
    "TIFF",
    "tiff",
    (".tif", ".tiff"),
    rb"II[*+]\0|MM\0[*+]",
    "grey grey-alpha alpha cmyk bands pages icc exif xmp iptc dpi",
    types=None,
)
WEBP = Format("WebP", "webp", (".webp",), rb"RIFF....WEBP", "alpha animation icc exif xmp dpi quality", max_side=16_383)
AVIF = Format(
    "AVIF",
    "avif",
    (".avif", ".avifs"),
    rb"....ftyp(?:avi[fs]|m[is]f1(?:....){1,8}?avi[fs])",
    "grey alpha animation icc exif xmp dpi quality",
    max_side=32_768,  # With the next, the most that libavif reads.
    max_pixels=16_384**2,
)
GIF = Format("GIF", "gif", (".gif",), rb"GIF8[79]a", "grey grey-alpha alpha animation", max_side=65_535)
BMP = Format(
    "BMP",
    "bmp",
    (".bmp",),
    rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "grey alpha dpi",
    ("bool", "uint8"),
    max_bytes=2**32 - 2**20,
)
PNM = Format("PNM", "pnm", (".pnm", ".ppm", ".pgm", ".pbm"), rb"P[1-6]\s+(?:#|\d+\s+[#\d])", "grey", _DEEP)
PFM = Format("PFM", "pnm", (".pfm",), rb"P[fF]\s+\d+\s+\d", "grey", ("float32",))

FORMATS = (PNG, JPEG, TIFF, WEBP, AVIF, GIF, BMP, PNM, PFM)
FORMAT_NAMES = ", ".join(kind.name for kind in FORMATS)
_BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}


def format_by_content(path: Path) -> Format | None:
    with path.open("rb") as file:
        start = file.read(SIGNATURE_BYTES)
    return next((kind for kind in FORMATS if re.match(kind.signature, start, re.DOTALL)), None)


def format_by_suffix(path: Path) -> Format | None:
    return _BY_SUFFIX.get(path.suffix.lower())


def format_by_name(name: str) -> Format:
    """Look up "jpeg", "JPG" or ".jpg"."""
    if kind := _BY_SUFFIX.get(f".{name.lower().lstrip('.')}"):
        return kind
    raise UsageError(f"unknown image format {name!r}: use one of {FORMAT_NAMES}")
