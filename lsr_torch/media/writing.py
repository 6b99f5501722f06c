"""Writing an image file whole or not at all."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import MediaError
from lsr_torch.media.formats import Format
from lsr_torch.media.memory_file import ImageFile
from lsr_torch.media.picture import Picture, Size


def check_size(path: ImageFile, kind: Format, size: Size, bytes_per_pixel: int = 1) -> None:
    """Refuse an output that is too large for its format, naming `path`."""
    height, width = size
    for amount, limit, unit in (
        (max(size), kind.max_side, "pixels a side"),
        (height * width, kind.max_pixels, "pixels"),
        (height * width * bytes_per_pixel, kind.max_bytes, "bytes"),
    ):
        if amount > limit:
            raise MediaError(
                f"{path}: an output of {width}x{height} is too large for {kind.name}, "
                f"which holds at most {limit:,} {unit}; choose another format"
            )


@contextmanager
def _naming_errors(path: ImageFile) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each encoder has error types of its own.
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise MediaError(f"{path}: cannot be written: {cause}") from error


def write_picture(path: Path, picture: Picture, kind: Format, quality: int | None = None) -> None:
    """Write a picture that `fit_to_format` has made ready."""
    codec = kind.codec
    with _naming_errors(path), atomic_path(path) as partial, partial.open("w+b") as file:
        codec.write(file, picture, quality)


def encode_picture(source: ImageFile, picture: Picture, kind: Format, quality: int | None = None) -> bytes:
    """Return the bytes that `write_picture` would write. An error names `source`."""
    codec, file = kind.codec, io.BytesIO()
    with _naming_errors(source):
        codec.write(file, picture, quality)
    return file.getvalue()
