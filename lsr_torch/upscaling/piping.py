"""Enlarging one input when it, or its output, is a standard stream."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import torch

from lsr_torch.errors import MediaError, UsageError
from lsr_torch.extras import require_extra
from lsr_torch.media.comics import is_comic
from lsr_torch.media.memory_file import ImageFile, MemoryFile
from lsr_torch.media.reading import identify
from lsr_torch.media.streams import OutputClosedError, StandardInput, StandardOutput
from lsr_torch.media.unreadable import sniff, why_unreadable
from lsr_torch.media.video import y4m
from lsr_torch.upscaling.image import PictureEnlarger, format_for_output
from lsr_torch.upscaling.plan import is_clip, names_a_file
from lsr_torch.upscaling.settings import Settings

log = logging.getLogger(__name__)

STANDARD_STREAM = "-"

_CHUNK_BYTES = 1 << 20
_SIGNATURE_BYTES = 4096  # Enough to tell a picture's format.
# No picture needs more than four floats per pixel and some room for metadata, so an endless stream is stopped there.
_MAX_BYTES_PER_PIXEL, _MAX_METADATA_BYTES = 16, 64 << 20


def _source(inputs: list[str]) -> Path | StandardInput:
    if len(inputs) > 1:
        raise UsageError(f"with {STANDARD_STREAM} as the input or the output, give only one input")
    if inputs[0] == STANDARD_STREAM:
        return StandardInput()
    path = Path(inputs[0])
    if path.is_dir() or is_comic(path):
        raise UsageError(f"{path}: only one picture or clip can be written to standard output")
    if not path.is_file():
        raise MediaError(f"{path}: no such file or folder")
    return path


def _target(out: str | None, source: Path | StandardInput) -> Path | StandardOutput:
    if out is None or out == STANDARD_STREAM:
        return StandardOutput()
    if not names_a_file(out):
        raise UsageError(f"{out}: {source} has no name to give an output in a folder; name a file with its extension")
    if isinstance(source, StandardInput) and source.is_file(Path(out)):
        raise UsageError(f"{out} is the input, and an input is never written over; choose another output")
    return Path(out)


def _read_picture(stream: StandardInput, start: bytes, max_pixels: int) -> MemoryFile:
    """Read the rest of a picture. Anything else is refused from its first bytes, since it may never end."""
    if not start:
        raise MediaError(f"{stream}: it is empty")
    head = MemoryFile(str(stream), start + stream.read(_SIGNATURE_BYTES))
    if sniff(head)[1] is None and not why_unreadable(head):
        raise MediaError(
            f"{stream}: it is neither Y4M nor a picture in a known format. Give a comic book or any other clip as a "
            "file, or convert the clip with ffmpeg -i CLIP -f yuv4mpegpipe -"
        )
    identify(head).require_codec()
    content, limit = bytearray(head.content), max_pixels * _MAX_BYTES_PER_PIXEL + _MAX_METADATA_BYTES
    while chunk := stream.read(_CHUNK_BYTES):
        content += chunk
        if len(content) > limit:
            raise MediaError(
                f"{stream}: a picture of over {limit:,} bytes is too large (--max-pixels raises the limit)"
            )
    return MemoryFile(str(stream), bytes(content))


def _pipe_clip(
    source: Path | StandardInput, target: Path | StandardOutput, enlarger: PictureEnlarger, settings: Settings
) -> None:
    settings.check_suits_clip(source)
    require_extra("video", f"{source}: video")
    from lsr_torch.upscaling.video.piping import pipe_clip

    pipe_clip(source, target, enlarger.selector, enlarger.sizing, settings.max_pixels, **settings.clip)


def _enlarge(source: Path | StandardInput, target: Path | StandardOutput, settings: Settings) -> None:
    kind, enlarger = settings.output_format(), settings.enlarger()
    start = b"" if isinstance(source, Path) else bytes(source.read(len(y4m.SIGNATURE)))
    if is_clip(source) if isinstance(source, Path) else start == y4m.SIGNATURE:
        _pipe_clip(source, target, enlarger, settings)
        return
    picture: ImageFile = source if isinstance(source, Path) else _read_picture(source, start, settings.max_pixels)
    if isinstance(target, Path):
        enlarger.to_file(picture, target, format_for_output(picture, target, kind))
    else:
        target.write(enlarger.to_bytes(picture, kind))


def enlarge_piped(inputs: list[str], settings: Settings, on_written: Callable[[Path], None]) -> None:
    """Enlarge the one input, and pass on the file that was written, if any. A closed output pipe is no error."""
    source = _source(inputs)
    target = _target(settings.out, source)
    if isinstance(target, Path) and os.path.isfile(target) and not settings.overwrite:
        log.warning("%s: skipped as the output exists (--overwrite replaces it)", target)
        return
    try:
        with suppress(OutputClosedError):
            _enlarge(source, target, settings)
    except (MemoryError, torch.OutOfMemoryError) as error:
        raise MediaError(f"{source}: there is not enough memory to enlarge it") from error
    if isinstance(target, Path):
        on_written(target)
