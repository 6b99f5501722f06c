"""The containers that are read as clips, which are recognised by their first bytes.

FFmpeg is never allowed to guess the container, because it would follow a playlist that is disguised as a clip.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import BinaryIO
from uuid import UUID

from lsr_torch.errors import MediaError
from lsr_torch.media.video import lengths, y4m


class Clock(Enum):
    """The kind of timestamps that a container has."""

    EXACT = auto()  # when each frame is shown, counted from the clip's start
    OFFSET = auto()  # the same, counted from anywhere
    BROADCAST = auto()  # the same, but it may jump, and the file may begin in the middle of a frame
    DECODING = auto()  # only when each frame is decoded
    NONE = auto()  # only the rate


@dataclass(frozen=True)
class Source:
    name: str
    demuxer: str
    signature: bytes  # a regular expression
    suffixes: str
    clock: Clock = Clock.OFFSET
    least_size: Callable[[BinaryIO, bytes, int], int] | None = None


def _guid(text: str) -> bytes:
    return re.escape(UUID(text).bytes_le)


# AVIF, HEIF, Canon's raw photos and audio files are built of the same boxes as MP4.
_NOT_VIDEO_BRANDS = rb"avi[fs]|m[is]f[12]|he[iv][cxms]|crx |M4[ABP] "
_BOXES = rb"....(?:ftyp(?!%b)|moov)|\0...(?:wide|free|skip)|....mdat" % _NOT_VIDEO_BRANDS
# WMA differs from WMV only in its streams.
_ASF = _guid("75b22630-668e-11cf-a6d9-00aa0062ce6c") + b"(?=.*%b)" % _guid("bc19efc0-5b4d-11cf-a8fd-00805f5c442b")
# Text may have a G at every 188th byte by chance, so a zero byte is required too.
_TRANSPORT = rb"(?=.*\0).{0,203}?(?:%b)" % b"|".join(b"(?:G.{%d}){4}G" % (n - 1) for n in lengths.TRANSPORT_STRIDES)
_MXF = rb"\x06\x0e\x2b\x34\x02\x05\x01\x01\x0d\x01\x02\x01\x01\x02.{3}"

MOV = Source("MP4, MOV", "mov", _BOXES, ".mp4 .m4v .mov .qt .3gp .3g2 .f4v", Clock.EXACT, lengths.mov)
SOURCES = (
    MOV,
    Source("MKV, WebM", "matroska", rb"\x1a\x45\xdf\xa3", ".mkv .webm", Clock.EXACT, lengths.matroska),
    Source("AVI", "avi", rb"RIFF....AVI[ X\x19]", ".avi .divx", Clock.DECODING, lengths.avi),
    Source("WMV", "asf", _ASF, ".wmv .asf .dvr-ms", Clock.DECODING, lengths.asf),
    Source("FLV", "flv", rb"FLV[\0-\x04].\0", ".flv", least_size=lengths.flv),
    Source("Y4M", "yuv4mpegpipe", y4m.SIGNATURE, ".y4m", least_size=lengths.y4m),
    Source("DV", "dv", rb"\x1f\x07\0[\x3f\xbf]", ".dv", least_size=lengths.dv),
    Source("MXF", "mxf", _MXF, ".mxf", least_size=lengths.mxf),
    Source("OGV", "ogg", rb"OggS\0.{0,1024}(?:\x80theora|\x01video\0|OVP80)", ".ogv .ogm", least_size=lengths.ogg),
    Source("RealMedia", "rm", rb"\.RMF\0.*VIDO", ".rm .rmvb", Clock.DECODING, lengths.real_media),
    Source("IVF", "ivf", rb"DKIF\0\0", ".ivf", least_size=lengths.ivf),
    Source("NUT", "nut", rb"nut/multimedia container\0", ".nut"),
    Source("WTV", "wtv", _guid("2000d8b7-4937-11da-a64e-0007e95ead8d"), ".wtv", Clock.BROADCAST),
    Source(
        "MPG, VOB",
        "mpeg",
        rb"\0*\0\0\x01\xba|RIFF....CDXA",
        ".mpg .mpeg .mpe .vob .vro .m2p .evo",
        Clock.BROADCAST,
        lengths.program_stream,
    ),
    Source("M2V", "mpegvideo", rb"\0*\0\0\x01\xb3", ".m1v .m2v", Clock.NONE),
    Source(
        "H.264",
        "h264",
        rb"\0?\0\0\x01(?:[\x27\x47\x67]|[\x06\x09].{0,1024}\0\0\x01[\x27\x47\x67])",
        ".h264 .264",
        Clock.NONE,
    ),
    Source("HEVC", "hevc", rb"\0?\0\0\x01(?:\x46\x01.\0?\0\0\x01)?\x40\x01", ".hevc .h265 .265", Clock.NONE),
    Source("TS, MTS", "mpegts", _TRANSPORT, ".ts .mts .m2ts .m2t .tod .trp", Clock.BROADCAST, lengths.transport_stream),
)

_HEAD_BYTES = 1 << 18  # A WMV may hold cover art before it lists its streams.
_PLAYLIST = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:#EXTM3U|ffconcat|\[playlist\]|<asx|(?:<\?xml.*?\?>\s*)?<MPD)", re.I)
# Clips that FFmpeg might read, but of which we cannot tell whether they are whole.
_UNREAD_SUFFIXES = ".amv .bik .smk .mjpeg .mjpg .braw .r3d .dav"
_CLIP_SUFFIXES = {*_UNREAD_SUFFIXES.split(), *(suffix for source in SOURCES for suffix in source.suffixes.split())}
_TYPESCRIPT_SUFFIXES = (".ts", ".mts")


def _head(path: str | os.PathLike[str]) -> bytes:
    if not os.path.isfile(path):  # Opening a pipe would hang.
        return b""
    try:
        with open(path, "rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError:
        return b""


def _source(head: bytes) -> Source | None:
    return next((source for source in SOURCES if re.match(source.signature, head, re.DOTALL)), None)


def source_of(path: str | os.PathLike[str]) -> Source | None:
    return _source(_head(path))


def is_video(path: str | os.PathLike[str]) -> bool:
    """Whether a file begins as a clip does, whatever its name."""
    return source_of(path) is not None


def looks_like_clip(path: Path) -> bool:
    """Whether a file has a clip's content, or else a clip's name, in which case reading it says what is wrong."""
    head, suffix = _head(path), path.suffix.lower()
    is_code = suffix in _TYPESCRIPT_SUFFIXES and head and b"\0" not in head and not _PLAYLIST.match(head)
    return _source(head) is not None or (suffix in _CLIP_SUFFIXES and not is_code)


def checked_source(path: Path) -> Source:
    """Tell the kind of a local clip, and refuse one that is cut short."""
    if not os.path.isfile(path):
        raise MediaError(f"{path}: no such file; only local files are opened")
    size = path.stat().st_size
    with path.open("rb") as file:
        if not (head := file.read(_HEAD_BYTES)):
            raise MediaError(f"{path}: the file is empty")
        if (source := _source(head)) is None:
            if _PLAYLIST.match(head):
                raise MediaError(f"{path}: it is a playlist, and only clips are opened")
            raise MediaError(f"{path}: not a clip in a known format ({', '.join(kind.name for kind in SOURCES)})")
        least = source.least_size(file, head, size) if source.least_size else 0
    if least > size:
        raise MediaError(f"{path}: the clip is cut short: it has {size:,} of at least {least:,} bytes")
    return source
