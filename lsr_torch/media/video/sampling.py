"""Sampling a clip without decoding all of it: how it is coded, and a few of its key frames."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import av
import numpy as np

from lsr_torch.media.video.reading import Reader

_FRAMES_PER_SAMPLE = 24  # One frame is sampled per this many, so that sampling is cheap even for a short clip.


class Coding(NamedTuple):
    codec: str
    is_lossy: bool  # True also for a codec that can be either.
    bits_per_pixel: float | None


def coding(reader: Reader) -> Coding:
    """Read the codec and the bit rate from the header. If it gives no bit rate, use that of the whole file."""
    decoder, size = reader.decoder, reader.decoder.container.size or 0
    context, frames = decoder.stream.codec_context, reader.expected_frames(decoder.rate)
    bits = context.bit_rate / decoder.rate if context.bit_rate else frames and 8 * size / frames
    pixels = context.width * context.height
    return Coding(context.codec.canonical_name, context.codec.lossy, float(bits / pixels) if bits and pixels else None)


def sample_frames(reader: Reader, most: int) -> Iterator[np.ndarray]:
    """Yield up to `most` evenly spaced key frames, as 8-bit RGB (H, W, 3). The reader cannot be used afterwards."""
    container, stream = reader.decoder.container, reader.decoder.stream
    count = min((reader.expected_frames(reader.decoder.rate) or 0) // _FRAMES_PER_SAMPLE + 1, most)
    for index in range(count):
        with suppress(av.FFmpegError):  # The enlargement reports any damage, and some streams cannot seek.
            if container.duration:
                container.seek((container.start_time or 0) + container.duration * (index + 1) // (count + 1))
        with suppress(av.FFmpegError):
            for picture in islice(container.decode(stream), 1):
                yield picture.to_ndarray(format="rgb24", threads=1)
