"""MP4, MOV, MKV and WebM, as far as their outermost bytes tell."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from lsr_torch.errors import MediaError


@dataclass(frozen=True)
class Container:
    """An output container, with the codecs that ordinary players expect in it."""

    name: str
    muxer: str
    video: str
    deep_video: str  # for more than 8 bits
    audio: str
    subtitles: str

    @property
    def is_matroska(self) -> bool:
        return self.muxer in ("matroska", "webm")


_MP4 = Container("MP4", "mp4", "h264", "hevc", "aac", "mov_text")
CONTAINERS = {
    ".mp4": _MP4,
    ".m4v": _MP4,
    ".mov": Container("MOV", "mov", "h264", "hevc", "aac", "mov_text"),
    ".mkv": Container("MKV", "matroska", "h264", "hevc", "aac", "ass"),
    ".webm": Container("WebM", "webm", "vp9", "av1", "libopus", "webvtt"),
}

_HEAD_BYTES = 256
_EBML = b"\x1a\x45\xdf\xa3"
_SEGMENT = b"\x18\x53\x80\x67"
# AVIF, HEIF, Canon's raw photos and audio files are built of the same boxes as MP4.
_NOT_VIDEO_BRANDS = rb"avi[fs]|m[is]f[12]|he[iv][cxms]|crx |M4[ABP] "
_BOXES = re.compile(rb"....(?:ftyp(?!%b)|moov)|\0...(?:wide|free|skip)|....mdat" % _NOT_VIDEO_BRANDS, re.DOTALL)


def _demuxer(head: bytes) -> str | None:
    if head.startswith(_EBML):
        return "matroska"
    return "mov" if _BOXES.match(head) else None


def is_video(path: str | os.PathLike[str]) -> bool:
    """Whether a file begins as an MP4, MOV, MKV or WebM clip does, whatever its name."""
    if not os.path.isfile(path):  # Opening a pipe would hang.
        return False
    try:
        with open(path, "rb") as file:
            return _demuxer(file.read(_HEAD_BYTES)) is not None
    except OSError:
        return False


def looks_like_clip(path: Path) -> bool:
    """Whether a file has a clip's content, or else a clip's name, in which case reading it says what is wrong."""
    return is_video(path) or path.suffix.lower() in CONTAINERS


def output_suffix(source: Path) -> str:
    """The extension of a clip's enlargement, where the user names none."""
    return source.suffix if source.suffix.lower() in CONTAINERS else ".mp4"


def _segment_end(head: bytes) -> int:
    """Where Matroska's one top-level element ends, or 0 for a live recording, which does not say."""
    before, _, after = head.partition(_SEGMENT)
    if not after:
        return 0
    length = 9 - after[0].bit_length()
    unknown = (1 << 7 * length) - 1
    size = int.from_bytes(after[:length]) & unknown
    return 0 if size == unknown else len(before) + len(_SEGMENT) + length + size


def _last_box_end(file: BinaryIO, file_size: int) -> int:
    """Where the last box of media ends. Cameras append trailers of their own, which do not count."""
    at = end = 0
    while at + 8 <= file_size:
        file.seek(at)
        header = file.read(16)
        size = int.from_bytes(header[:4])
        if size == 1:
            size = int.from_bytes(header[8:])
        if size < 8:
            break
        at += size
        if header[4:8] in (b"mdat", b"moov", b"moof"):
            end = at
    return end


def checked_demuxer(path: Path) -> str:
    """Name FFmpeg's demuxer for a local clip, and refuse one that is cut short, which FFmpeg would read in silence."""
    if not os.path.isfile(path):
        raise MediaError(f"{path}: no such file; only local files are opened")
    file_size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        if (demuxer := _demuxer(head)) is None:
            raise MediaError(f"{path}: not an MP4, MOV, MKV or WebM clip")
        end = _segment_end(head) if demuxer == "matroska" else _last_box_end(file, file_size)
    if end > file_size:
        raise MediaError(f"{path}: the clip is cut short: it has {file_size:,} of at least {end:,} bytes")
    return demuxer
