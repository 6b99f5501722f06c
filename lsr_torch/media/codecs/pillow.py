"""What the codecs that use Pillow share."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from PIL import Image

from lsr_torch.media.metadata import Metadata, valid_resolution, with_exif
from lsr_torch.media.picture import Contents, Frame, Space

_limit_lock = threading.Lock()
_replaced_limits: list[int | None] = []


@contextmanager
def pixel_limit(max_pixels: int) -> Iterator[None]:
    """Raise Pillow's own limit, which is global and lower than ours, until the last reading thread is done."""
    with _limit_lock:
        current = Image.MAX_IMAGE_PIXELS
        _replaced_limits.append(current)
        Image.MAX_IMAGE_PIXELS = current and max(current, max_pixels)
    try:
        yield
    finally:
        with _limit_lock:
            replaced = _replaced_limits.pop()
            if not _replaced_limits:
                Image.MAX_IMAGE_PIXELS = replaced


def read_metadata(image: Image.Image, **fields: Any) -> Metadata:
    info = image.info
    metadata = Metadata(
        icc=info.get("icc_profile") or b"",
        xmp=info.get("xmp", b""),
        comment=info.get("comment", b""),
        resolution=valid_resolution(info.get("dpi")),
        **fields,
    )
    return with_exif(metadata, info.get("exif", b""))


def to_frame(image: Image.Image, metadata: Metadata) -> Frame:
    """Decode the current frame, with any palette or key colour expanded."""
    image.load()
    duration = image.info.get("duration", 0)
    if image.mode == "CMYK":
        return Frame(np.asarray(image), Space.CMYK, metadata=metadata)
    if image.mode == "1" and not image.has_transparency_data:
        return Frame.from_array(np.asarray(image.convert("L")) > 0, metadata, duration)
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
    return Frame.from_array(np.asarray(image if image.mode == mode else image.convert(mode)), metadata, duration)


def to_contents(image: Image.Image, metadata: Metadata, plays: int | None = None) -> Contents:
    """Describe a file whose frames share their size and metadata."""
    count = getattr(image, "n_frames", 1)

    def frames() -> Iterator[Frame]:
        # Loop by index, because Pillow's iterator treats a frame that fails to decode as the end.
        for index in range(count):
            image.seek(index)
            yield to_frame(image, metadata)

    sizes = [metadata.upright_size(image.height, image.width)] * count
    return Contents(sizes, frames(), plays if count > 1 else None)


def to_image(frame: Frame) -> Image.Image:
    """Wrap a frame of 1 or 8 bits."""
    pixels = np.ascontiguousarray(frame.pixels)
    if frame.space is Space.CMYK:
        return Image.frombuffer("CMYK", frame.size[::-1], pixels, "raw", "CMYK", 0, 1)  # type: ignore[arg-type]
    return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)


def encode(image: Image.Image, name: str, **options: Any) -> memoryview:
    """Encode in memory. Given a file, Pillow writes to its descriptor and can miss a disk that fills up."""
    buffer = io.BytesIO()
    image.save(buffer, name, **options)
    return buffer.getbuffer()


def encode_frames(frames: list[Frame], name: str, **options: Any) -> memoryview:
    """Encode a still or an animation, with its metadata, as WebP or AVIF."""
    first, *others = map(to_image, frames)
    metadata = frames[0].metadata
    return encode(
        first,
        name,
        save_all=True,
        append_images=others,
        duration=whole_durations(frames, 1),
        icc_profile=metadata.icc,
        exif=metadata.exif_with_dpi(),
        xmp=metadata.xmp,
        **options,
    )


def whole_durations(frames: list[Frame], tick: int) -> list[int]:
    """Round durations to multiples of `tick` milliseconds, in such a way that the errors do not add up."""
    ends = np.rint(np.cumsum([0, *(frame.duration for frame in frames)]) / tick)
    return [int(ticks) * tick for ticks in np.diff(ends)]
