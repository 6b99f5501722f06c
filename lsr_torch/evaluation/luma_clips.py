"""Clips as lists of 8-bit luma planes. It needs the video extra."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from lsr_torch.devices import thread_count
from lsr_torch.media.video.clip import Clip, Frame
from lsr_torch.media.video.encoding import choose_encoding
from lsr_torch.media.video.reading import open_clip, probe
from lsr_torch.media.video.round_trip import REPEATABLE_X264
from lsr_torch.media.video.writing import create_clip

_RATE = Fraction(25)
_NEUTRAL_CHROMA = 128


def write_h264(path: Path, lumas: Sequence[np.ndarray], crf: int) -> None:
    """Encode colourless 4:2:0 with x264's default preset, on one thread so that every machine writes the same."""
    clip = Clip((lumas[0].shape[0], lumas[0].shape[1]), 1 / _RATE, _RATE)
    chroma = np.full(clip.layout.chroma_size(clip.size), _NEUTRAL_CHROMA, np.uint8)
    encoding = choose_encoding(path, clip, "h264", crf)
    encoding = replace(encoding, options=encoding.options | {"preset": "medium"} | REPEATABLE_X264)
    with thread_count(1), create_clip(path, clip, encoding) as writer:
        for index, luma in enumerate(lumas):
            writer.write(Frame((luma, chroma, chroma), index, 1))


def read_lumas(path: Path) -> Iterator[np.ndarray]:
    with open_clip(path) as reader:
        yield from (item.planes[0] for item in reader.read(probe(path)) if isinstance(item, Frame))
