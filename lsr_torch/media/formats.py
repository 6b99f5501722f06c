"""The image formats: how each is recognised, and what it can hold."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import BinaryIO, Protocol, cast

from lsr_torch.errors import UsageError
from lsr_torch.extras import require_extra
from lsr_torch.media.memory_file import ImageFile
from lsr_torch.media.picture import Contents, Picture

_SIGNATURE_BYTES = 256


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
    holds: str  # The features that it supports beyond opaque grey and RGB pixels, as words.
    # Its sample types, or None for all. Any other type is converted to the last one of its kind.
    types: tuple[str, ...] | None = ("uint8",)
    depths: Collection[int] = ()  # the numbers of bits between 8 and 16 that a still can have
    max_side: int = 2**31 - 1
    max_pixels: float = math.inf
    max_bytes: float = math.inf
    max_metadata_bytes: float = math.inf  # in a block of EXIF or IPTC, or one packet of XMP
    max_comment_bytes: float = math.inf
    extra: str | None = None  # The extra that installs its codec.

    def can_hold(self, feature: str) -> bool:
        return feature in self.holds.split()

    def require_codec(self) -> None:
        """Raise an error that says what to install, if the codec is missing."""
        if self.extra:
            require_extra(self.extra, self.name)

    @property
    def codec(self) -> Codec:
        """Imported on first use, so that a JPEG does not wait for the TIFF libraries."""
        self.require_codec()
        return cast(Codec, import_module(f"lsr_torch.media.codecs.{self.module}"))


_DEEP = ("bool", "uint8", "uint16")

PNG = Format(
    "PNG",
    "png",
    (".png", ".apng"),
    rb"\x89PNG",
    "grey grey-alpha alpha animation icc exif xmp dpi cicp gamma text",
    _DEEP,
    max_side=1_000_000,  # The most that libpng reads.
)
JPEG = Format(
    "JPEG",
    "jpeg",
    (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".jif"),
    rb"\xff\xd8\xff",
    "grey cmyk icc exif xmp iptc dpi comment attachments quality",
    max_side=65_500,
    max_metadata_bytes=65_500,
    max_comment_bytes=65_500,
)
TIFF = Format(
    "TIFF",
    "tiff",
    (".tif", ".tiff"),
    rb"II[*+]\0|MM\0[*+]",
    "grey grey-alpha alpha cmyk bands pages icc exif xmp iptc dpi light geo no-data stack",
    types=None,
)
WEBP = Format("WebP", "webp", (".webp",), rb"RIFF....WEBP", "alpha animation icc exif xmp dpi quality", max_side=16_383)
AVIF = Format(
    "AVIF",
    "avif",
    (".avif", ".avifs"),
    rb"....ftyp(?:avi[fs]|m[is]f1(?:....){1,8}?avi[fs])",
    "grey alpha animation icc exif xmp dpi quality",
    depths=(10, 12),
    max_side=32_768,  # This and `max_pixels` are libavif's limits.
    max_pixels=16_384**2,
)
GIF = Format("GIF", "gif", (".gif",), rb"GIF8[79]a", "grey grey-alpha alpha animation xmp comment", max_side=65_535)
BMP = Format(
    "BMP",
    "bmp",
    (".bmp",),
    rb"BM.{12}[\x0c\x10-\x40\x6c\x7c]\0\0\0",
    "grey alpha dpi",
    ("bool", "uint8"),
    max_bytes=2**32 - 2**20,
)
PNM = Format(
    "PNM",
    "pnm",
    (".pnm", ".ppm", ".pgm", ".pbm"),
    rb"P[1-6]\s+(?:#|\d+\s+[#\d])",
    "grey comment",
    _DEEP,
    max_comment_bytes=20_000,
)
PFM = Format("PFM", "pnm", (".pfm",), rb"P[fF]\s+\d+\s+\d", "grey light", ("float32",))
HEIC = Format(
    "HEIC",
    "heic",
    (".heic", ".heif", ".hif"),
    rb"....ftyp(?:he[iv][cxms]|m[is]f[12])",
    "grey grey-alpha alpha pages icc exif xmp dpi cicp quality",
    depths=(10, 12),
    max_side=16_384,
    extra="heic",
)
JPEG_XL = Format(
    "JPEG XL",
    "jpegxl",
    (".jxl",),
    rb"\xff\x0a|\0\0\0\x0cJXL ",
    "grey grey-alpha alpha icc exif xmp dpi light quality",
    ("float32", "uint8", "uint16"),
    max_side=2**30,
    extra="jxl",
)
JPEG_2000 = Format(
    "JPEG 2000",
    "jpeg2000",
    (".jp2", ".jpx", ".jpf", ".jph"),
    rb"\0\0\0\x0cjP  ",
    "grey grey-alpha alpha cmyk bands icc exif xmp dpi geo comment quality",
    ("int8", "int16", "uint8", "uint16"),
    range(9, 16),
    max_bytes=2**32 - 2**28,
    max_comment_bytes=65_500,
)
J2K = replace(
    JPEG_2000,
    name="J2K",
    module="j2k",
    suffixes=(".j2k", ".j2c", ".jpc"),
    signature=rb"\xff\x4f\xff\x51",
    holds="grey grey-alpha alpha bands comment quality",
)
EXR = Format(
    "EXR",
    "exr",
    (".exr",),
    rb"v/1\x01",
    "grey grey-alpha alpha bands pages light only-light comment exr",
    ("float16", "float32"),
    extra="exr",
)
RADIANCE = Format(
    "Radiance HDR",
    "radiance",
    (".hdr", ".rgbe"),
    rb"#\?(?:RADIANCE|RGBE)",
    "light only-light comment radiance",
    ("float32",),
    max_comment_bytes=120,  # The usual reader splits a line that is longer than 128 bytes.
)
DDS = Format(
    "DDS",
    "dds",
    (".dds",),
    rb"DDS \x7c\0\0\0",
    "grey grey-alpha alpha light",
    ("float16", "float32", "uint8", "uint16"),
)
ICO = Format(
    "ICO", "ico", (".ico",), rb"\0\0\x01\0[^\0]\0.{3}[\0\xff][\0\x01]\0", "grey grey-alpha alpha", max_side=256
)
TGA = Format(
    "TGA",
    "tga",
    (".tga", ".targa"),
    # It has no signature, so this is a likely header: type, palette, origin, size and depth.
    rb".(?:\0[\x02\x03\x0a\x0b]\0{5}|\x01[\x01\x09]\0\0..[\x0f\x10\x18\x20])\0{4}"
    rb"(?:(?!\0\0)..){2}[\x08\x0f\x10\x18\x20][\0-\x3f]",
    "grey grey-alpha alpha comment",
    max_side=65_535,
    max_comment_bytes=255,
)

FORMATS = (PNG, JPEG, TIFF, WEBP, AVIF, GIF, BMP, PNM, PFM, HEIC, JPEG_XL, JPEG_2000, J2K, EXR, RADIANCE, DDS, ICO, TGA)
FORMAT_NAMES = ", ".join(kind.name for kind in FORMATS)
_BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}


def read_signature(path: ImageFile) -> bytes:
    with path.open("rb") as file:
        return file.read(_SIGNATURE_BYTES)


def format_by_content(path: ImageFile) -> Format | None:
    start, named = read_signature(path), format_by_suffix(Path(path.name))
    kind = next((kind for kind in FORMATS if re.match(kind.signature, start, re.DOTALL)), None)
    is_odd_tga = named is TGA and re.match(rb".[\0\x01][\x01-\x03\x09-\x0b]", start, re.DOTALL)
    return kind or (TGA if is_odd_tga else None)


def format_by_suffix(path: Path) -> Format | None:
    return _BY_SUFFIX.get(path.suffix.lower())


def format_by_name(name: str) -> Format:
    """Look up "jpeg", "JPG", ".jpg" or "JPEG XL"."""
    word = re.sub(r"[\s._-]", "", name.lower())
    by_name = {kind.name.lower().replace(" ", ""): kind for kind in FORMATS}
    if kind := _BY_SUFFIX.get(f".{word}") or by_name.get(word):
        return kind
    raise UsageError(f"unknown image format {name!r}: use one of {FORMAT_NAMES}")
