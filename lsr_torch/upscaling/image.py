"""Enlarging one image file, or the pages of one comic book."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch

from lsr_torch.errors import MediaError, UsageError
from lsr_torch.media.comics import COMIC_SUFFIX, is_comic, replace_pages
from lsr_torch.media.conversion import fit_to_format
from lsr_torch.media.formats import FORMAT_NAMES, Format, format_by_suffix
from lsr_torch.media.memory_file import ImageFile
from lsr_torch.media.picture import Picture, Size
from lsr_torch.media.reading import MAX_PIXELS, check_pixel_count, identify, open_image
from lsr_torch.media.world_files import carry_world_file
from lsr_torch.media.writing import check_size, encode_picture, write_picture
from lsr_torch.models.shipped import DEFAULT_MODEL
from lsr_torch.upscaling.choosing.selector import Selector
from lsr_torch.upscaling.frames import enlarge_frame
from lsr_torch.upscaling.model_set import ModelSource
from lsr_torch.upscaling.retrying import shrinking_tiles
from lsr_torch.upscaling.sizing import Sizing, factor_between

log = logging.getLogger(__name__)

_GIB = 2**30


def format_for_output(source: ImageFile, target: Path, asked: Format | None = None) -> Format | None:
    """Return the format of an output that the user named, or None to keep the source's format and extension."""
    named = format_by_suffix(target)
    if asked and named not in (None, asked):
        raise UsageError(f"{target}: the extension does not go with the format {asked.name}")
    if not (asked or named) and target.suffix.lower() != source.suffix.lower():
        raise UsageError(f"{target}: the extension names no image format; use one of {FORMAT_NAMES}")
    return asked or named


def _check_room(source: ImageFile, kind: Format, sizes: list[Size], bytes_per_pixel: int = 1) -> None:
    for size in sizes:
        check_size(source, kind, size, bytes_per_pixel)
    needed, memory = sum(height * width for height, width in sizes) * bytes_per_pixel, psutil.virtual_memory().total
    if needed > memory:
        raise MediaError(
            f"{source}: an output of {sizes[0][1]}x{sizes[0][0]} is too large: it needs at least "
            f"{needed / _GIB:,.1f} GiB of memory, and this machine has {memory / _GIB:.1f} GiB"
        )


def check_comic_name(target: Path) -> None:
    if target.suffix.lower() not in (COMIC_SUFFIX, ".zip"):
        raise UsageError(f"{target}: a comic book is written as a ZIP archive, so its name must end in {COMIC_SUFFIX}")


@dataclass(frozen=True)
class PictureEnlarger:
    """Enlarges pictures with one set of options, and logs what the output's format cannot hold.

    In each method, `kind` is the output's format, and None keeps the source's own.
    """

    selector: Selector
    sizing: Sizing
    quality: int | None
    max_pixels: int
    wrap: bool

    def _read(self, source: ImageFile, kind: Format) -> Picture:
        """Read a file, after refusing from its header what is too large on the way in or out."""
        with open_image(source, self.max_pixels) as contents:
            check_pixel_count(source, contents.sizes, self.max_pixels)
            _check_room(source, kind, [self.sizing.output_size(contents.sizes[0])])
            return Picture(list(contents.frames), contents.plays)

    def _enlarged(self, source: ImageFile, kind: Format | None) -> tuple[Picture, Format, Size]:
        """Return the enlarged picture, the format that it is ready for, and the size that it had."""
        own = identify(source)
        kind = kind or own
        kind.require_codec()
        picture, notes = fit_to_format(self._read(source, kind), kind, own)
        sizes = [self.sizing.output_size(frame.size) for frame in picture.frames]
        _check_room(source, kind, sizes, picture.frames[0].pixels[0, 0].nbytes)
        factors = [factor_between(frame.size, size) for frame, size in zip(picture.frames, sizes, strict=True)]
        if not self.sizing.scale and max(factors) <= 1:
            notes.append("it is already as large as the size asked for, so it is only resized")
        if self.quality is not None and not kind.can_hold("quality"):
            notes.append(f"the quality setting has no effect on {kind.name}")
        for note in notes:
            log.warning("%s: %s", source, note)
        selector = self.selector
        models, strength = selector.for_picture(source, picture.frames) if max(factors) > 1 else (selector.default, 1)
        chains = [models.chain(factor) for factor in factors]
        jobs = list(zip(picture.frames, sizes, chains, strict=True))
        frames = shrinking_tiles(
            source, set().union(*chains), lambda: [enlarge_frame(*job, self.wrap, strength) for job in jobs]
        )
        return Picture(frames, picture.plays), kind, picture.frames[0].size

    def to_file(self, source: ImageFile, target: Path, kind: Format | None) -> None:
        picture, kind, old_size = self._enlarged(source, kind)
        write_picture(target, picture, kind, self.quality)
        if isinstance(source, Path):
            for note in carry_world_file(source, target, old_size, picture.frames[0].size):
                log.warning("%s: %s", source, note)

    def to_bytes(self, source: ImageFile, kind: Format | None) -> bytes:
        picture, kind, _ = self._enlarged(source, kind)
        return encode_picture(source, picture, kind, self.quality)

    def to_comic(self, source: Path, target: Path, kind: Format | None) -> None:
        try:
            replace_pages(source, target, lambda page: self.to_bytes(page, kind), kind)
        except OSError as error:
            raise MediaError(f"{error.filename or target}: {error.strerror or error}") from error


def upscale_image(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    model: ModelSource = DEFAULT_MODEL,
    *,
    scale: float | None = None,
    width: int | None = None,
    height: int | None = None,
    fit: str | None = None,
    cover: str | None = None,
    quality: int | None = None,
    device: str | torch.device = "cpu",
    max_pixels: int = MAX_PIXELS,
    wrap: bool = False,
) -> None:
    """Enlarge an image file or a CBZ comic book, with its depth, transparency, frames and metadata.

    Pass `model="auto"` to have a model chosen for the file, as `lsr upscale` does. The default, "best", is made for
    clean pictures, and can be worse than Lanczos on a JPEG.

    Give the size in one way at most: as `scale`, as `width` or `height` or both, as `fit`, or as `cover`. Whatever the
    output's format cannot hold is logged as a warning to the `lsr_torch` logger.

    Args:
        source: The file to read.
        target: The file to write, which is replaced if it exists. Its extension sets the format.
        model: "auto", a shipped name, a model file or a loaded model.
        scale: Any factor above 1. The default is the model's own scale, which is 2 for a shipped name.
        width: The output's width in pixels. Without `height`, the aspect ratio is kept.
        height: The output's height in pixels. Without `width`, the aspect ratio is kept.
        fit: A box such as "1920x1080". The output is the largest size inside it that keeps the aspect ratio.
        cover: A box such as "1920x1080". The output is the smallest size that covers it and keeps the aspect ratio.
        quality: From 1 to 100, for the lossy formats.
        device: Where the model runs. A loaded model stays on its own device.
        max_pixels: The most pixels that the input may have, in all its frames together. The default is 200 million.
        wrap: Whether the picture is a texture that tiles, and must stay seamless.

    Raises:
        MediaError: If a file cannot be read or written, or is too large.
        UsageError: If an argument is wrong, or `target` is `source`.
        ModelFileError: If the model cannot be loaded.
        MissingExtraError: If the format's codec is not installed.

    Examples:
        >>> from PIL import Image
        >>> from lsr_torch.upscaling import upscale_image
        >>> upscale_image("photo.jpg", "large.png", "auto", width=240)
        >>> with Image.open("large.png") as picture:
        ...     picture.width
        240
    """
    source, target = Path(source), Path(target)
    if source.exists() and target.exists() and source.samefile(target):
        raise UsageError(f"{target}: an input is never written over")
    if quality is not None and quality not in range(1, 101):
        raise UsageError(f"the quality must be a whole number from 1 to 100, not {quality}")
    selector = Selector(model, device)
    sizing = selector.default.sizing(scale=scale, width=width, height=height, fit=fit, cover=cover)
    enlarger = PictureEnlarger(selector, sizing, quality, max_pixels, wrap)
    if is_comic(source):
        check_comic_name(target)
        enlarger.to_comic(source, target, None)
    else:
        enlarger.to_file(source, target, format_for_output(source, target))
