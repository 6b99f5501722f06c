"""Enlarging a clip into a file, or frame by frame."""

import os
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from lsr_torch.errors import UsageError
from lsr_torch.extras import require_extra
from lsr_torch.media.picture import Size
from lsr_torch.media.video.clip import Clip, Frame
from lsr_torch.models.layer import LSR
from lsr_torch.models.shipped import VIDEO_MODEL
from lsr_torch.upscaling.model_set import ModelSet, ModelSource
from lsr_torch.upscaling.sizing import factor_between
from lsr_torch.upscaling.video.pipeline import enlarging
from lsr_torch.upscaling.video.planes import resize_chroma

_MOST_PIXELS = 16_000**2  # FFmpeg allocates no picture much larger.


class UpscaledFrame:
    """One enlarged frame."""

    def __init__(self, frame: Frame, clip: Clip) -> None:
        self._frame, self._clip = frame, clip

    @property
    def time(self) -> Fraction:
        """When it is shown, in seconds."""
        return self._frame.pts * self._clip.time_base

    @property
    def planes(self) -> tuple[np.ndarray, ...]:
        """Y, Cb and Cr, or Y alone if the clip is grey, with the clip's own depth, range and orientation."""
        return self._frame.planes

    def rgb(self) -> Tensor:
        """Convert to float32 (3, H, W) in [0, 1], rotated as a player would."""
        from lsr_torch.media.video.swscale import to_rgb

        clip, whole = self._clip, replace(self._clip.layout, chroma="444")
        chroma = resize_chroma(self.planes[1:], clip.size, clip.layout, clip.size, whole)
        image = to_rgb(replace(self._frame, planes=(self.planes[0], *chroma)), replace(clip, layout=whole))
        return torch.from_numpy(image).rot90(round(clip.rotation / 90), (1, 2))


def _probe(source: Path) -> Clip:
    require_extra("video", f"{source}: video")
    from lsr_torch.media.video.reading import probe

    return probe(source)


def _plan(source: Path, model: ModelSource, size: Size | None) -> tuple[Clip, Clip, LSR]:
    """Return the clip as it is, the clip as it will be, and the model to run."""
    if size is not None and not (len(size) == 2 and all(isinstance(side, int) and side > 0 for side in size)):
        raise UsageError(f"the size must be (height, width), in whole numbers above 0, not {size}")
    clip, models = _probe(source), ModelSet(model)
    scale = min(models.scales)
    height, width = clip.turned(size) if size else (clip.size[0] * scale, clip.size[1] * scale)
    if height * width > _MOST_PIXELS:
        raise UsageError(f"{source}: {width}x{height} is larger than a frame of video can be")
    return clip, replace(clip, size=(height, width)), models.nearest(factor_between(clip.size, (height, width)))


def video_size(source: str | os.PathLike[str]) -> Size:
    """Return a clip's (height, width) in pixels, after its rotation."""
    clip = _probe(Path(source))
    return clip.turned(clip.size)


def upscale_frames(
    source: str | os.PathLike[str],
    model: ModelSource = VIDEO_MODEL,
    *,
    size: Size | None = None,
    smoothing: bool = True,
) -> Iterator[UpscaledFrame]:
    """Yield the frames that `upscale_video` would encode. A wrong call raises at once, and damage when it is met."""
    clip, result, network = _plan(Path(source), model, size)
    from lsr_torch.media.video.reading import open_clip

    def frames() -> Iterator[UpscaledFrame]:
        with open_clip(Path(source)) as reader, enlarging(reader.read(clip), clip, result, network, smoothing) as items:
            yield from (UpscaledFrame(item, result) for item in items if isinstance(item, Frame))

    return frames()


def upscale_video(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    model: ModelSource = VIDEO_MODEL,
    *,
    size: Size | None = None,
    codec: str | None = None,
    crf: int | None = None,
    smoothing: bool = True,
    progress: bool = True,
) -> None:
    """Enlarge a local clip into the container that `target`'s extension names, with its sound, subtitles and tags.

    `model` is a loaded model, a shipped name or a file. `size` is the output's (height, width) after its rotation, in
    place of the model's scale. `target` appears, or is replaced, only once it is whole.
    """
    source, target = Path(source), Path(target)
    clip, result, network = _plan(source, model, size)
    if target.exists() and target.samefile(source):
        raise UsageError(f"{target} is the input, and an input is never written over; choose another output")
    from lsr_torch.media.video.encoding import choose_encoding
    from lsr_torch.media.video.reading import open_clip
    from lsr_torch.media.video.writing import create_clip

    encoding = choose_encoding(target, result, codec, crf)
    result = replace(result, layout=encoding.layout)
    clip = replace(clip, layout=replace(clip.layout, bits=encoding.layout.bits))
    with (
        open_clip(source) as reader,
        create_clip(target, result, encoding, like=reader) as writer,
        enlarging(reader.read(clip), clip, result, network, smoothing) as items,
        tqdm(desc=source.name, total=reader.expected_frames, unit="frame", disable=not progress) as bar,
    ):
        for item in items:
            writer.write(item)
            bar.update(isinstance(item, Frame))
        bar.total = bar.n  # The header's count may be an estimate.
