"""Enlarging a clip into a file, or frame by frame."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lsr_torch.errors import UsageError
from lsr_torch.extras import require_extra
from lsr_torch.media.picture import Size
from lsr_torch.media.reading import MAX_PIXELS
from lsr_torch.media.video.clip import Clip, Fields, Frame
from lsr_torch.models.layer import LSR
from lsr_torch.models.shipped import DEFAULT_VIDEO_MODEL
from lsr_torch.upscaling.choosing.selector import Selector
from lsr_torch.upscaling.model_set import ModelSource
from lsr_torch.upscaling.sizing import Sizing, factor_between
from lsr_torch.upscaling.video.pipeline import enlarging
from lsr_torch.upscaling.video.resizing import resize_chroma

_SAMPLED_BYTES = 1 << 20  # This much is hashed, since another file may have the same size and date.
_MAX_PIXELS = 16_000**2  # FFmpeg allocates no picture much larger.


class UpscaledFrame:
    """One enlarged frame, as `upscale_frames` yields it. It is not meant to be built directly.

    Examples:
        >>> from lsr_torch.upscaling.video import upscale_frames
        >>> for frame in upscale_frames("clip.mp4", size=(96, 128)):
        ...     luma, picture = frame.planes[0], frame.rgb()
        >>> luma.shape, picture.shape
        ((96, 128), torch.Size([3, 96, 128]))
    """

    def __init__(self, frame: Frame, clip: Clip) -> None:
        self._frame, self._clip = frame, clip

    @property
    def time(self) -> Fraction:
        """The time at which the frame is shown, in seconds."""
        return self._frame.pts * self._clip.time_base

    @property
    def planes(self) -> tuple[np.ndarray, ...]:
        """Y, Cb and Cr as 2-D arrays, or Y alone if the clip is grey, with its depth, range and stored orientation."""
        return self._frame.planes

    @property
    def alpha(self) -> np.ndarray | None:
        """The opacity, with the shape and dtype of Y, or None if the clip has none."""
        return self._frame.alpha

    def rgb(self) -> Tensor:
        """Convert to float32 (3, H, W) in [0, 1], rotated as a player would."""
        from lsr_torch.media.video.swscale import to_rgb

        clip, whole = self._clip, replace(self._clip.layout, chroma="444", alpha=False)
        chroma = resize_chroma(self.planes[1:], clip.size, clip.layout, clip.size, whole)
        image = to_rgb(replace(self._frame, planes=(self.planes[0], *chroma)), replace(clip, layout=whole))
        return torch.from_numpy(image).rot90(round(clip.rotation / 90), (1, 2))


def _probe(source: Path, max_pixels: int) -> Clip:
    require_extra("video", f"{source}: video")
    from lsr_torch.media.video.reading import probe

    return probe(source, max_pixels)


def enlarged_clip(name: object, clip: Clip, sizing: Sizing, fields: Fields) -> Clip:
    """Describe a clip as it will be. `name` is what an error calls it."""
    from lsr_torch.media.video.interlacing import progressive

    height, width = clip.turned(sizing.clip_size(clip.turned(clip.size)))
    if height * width > _MAX_PIXELS:
        raise UsageError(f"{name}: {width}x{height} is larger than a frame of video can be")
    return replace(progressive(clip, fields), size=(height, width))


def _plan(
    source: Path,
    model: ModelSource,
    size: Size | None,
    fit: str | None,
    cover: str | None,
    fields: Fields,
    max_pixels: int,
) -> tuple[Clip, Clip, LSR]:
    """Return the clip as it is, the clip as it will be, and the model to run."""
    if size is not None and not (len(size) == 2 and all(isinstance(side, int) and side > 0 for side in size)):
        raise UsageError(f"the size must be (height, width), in whole numbers above 0, not {size}")
    if size is not None and (fit, cover) != (None, None):
        raise UsageError("give either a size, or a box to fit, or a box to cover")
    selector = Selector(model)
    sizing = Sizing(height=size[0], width=size[1]) if size else selector.default.sizing(fit=fit, cover=cover)
    clip = _probe(source, max_pixels)
    result = enlarged_clip(source, clip, sizing, fields)
    return clip, result, selector.for_clip(source, factor_between(clip.size, result.size), max_pixels)


def _job(source: Path, model: LSR, *settings: object) -> str:
    """Return a fingerprint of all that determines the frames, so that only an identical call resumes a run."""
    status, digest = source.stat(), hashlib.sha256()
    with source.open("rb") as file:
        digest.update(file.read(_SAMPLED_BYTES))
    for tensor in model.state_dict().values():
        digest.update(tensor.cpu().flatten().view(torch.uint8).numpy().tobytes())
    return repr((status.st_size, status.st_mtime_ns, digest.hexdigest(), str(model), settings))


def video_size(source: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> Size:
    """Read the size of a clip's frames.

    Args:
        source: A local video file.
        max_pixels: The most pixels that one frame may have. The default is 200 million.

    Returns:
        The (height, width) in pixels, after any rotation in the clip's metadata.

    Raises:
        MediaError: If the clip cannot be read, or is too large.
        MissingExtraError: If the `video` extra is not installed.

    Examples:
        >>> from lsr_torch.upscaling.video import upscale_frames, video_size
        >>> height, width = video_size("clip.mp4")
        >>> frames = list(upscale_frames("clip.mp4", size=(2 * height, 2 * width)))
        >>> frames[0].rgb().shape == (3, 2 * height, 2 * width)
        True
    """
    clip = _probe(Path(source), max_pixels)
    return clip.turned(clip.size)


def upscale_frames(
    source: str | os.PathLike[str],
    model: ModelSource = DEFAULT_VIDEO_MODEL,
    *,
    size: Size | None = None,
    fit: str | None = None,
    cover: str | None = None,
    smoothing: bool = True,
    deinterlace: str = "auto",
    field_order: str = "auto",
    field_rate: bool = False,
    detelecine: bool = False,
    max_pixels: int = MAX_PIXELS,
) -> Iterator[UpscaledFrame]:
    """Enlarge a clip frame by frame, without encoding it.

    Args:
        source: A local video file.
        model: "auto", a shipped name, a model file or a loaded model. The default, "fast", is made for clean footage.
        size: The output's (height, width) after its rotation. By default the model's own scale sets it.
        fit: A box such as "1920x1080", in place of `size`. The output is the largest size inside it with even sides.
        cover: The same kind of box. The output is the smallest size with even sides that covers it.
        smoothing: Whether to steady the noise in still scenes, which would otherwise shimmer.
        deinterlace: "auto" deinterlaces the frames that are tagged as interlaced, "on" all frames, and "off" none.
        field_order: "tff" or "bff" takes the top or the bottom field as the first. "auto" follows the tag.
        field_rate: Whether deinterlacing makes a frame of each field, which doubles the frame rate.
        detelecine: Whether to undo 3:2 pulldown.
        max_pixels: The most pixels that one frame of the input may have. The default is 200 million.

    Returns:
        An iterator over the frames that `upscale_video` would encode.

    Raises:
        UsageError: If an argument is wrong. This is raised at once.
        MediaError: If the clip cannot be read. Damage within it is raised when the iterator reaches it.
        ModelFileError: If the model cannot be loaded.
        MissingExtraError: If the `video` extra is not installed.

    Examples:
        >>> from lsr_torch.upscaling.video import upscale_frames
        >>> times = [frame.time for frame in upscale_frames("clip.mp4", "auto")]
        >>> times[0] < times[1]
        True
    """
    fields = Fields(deinterlace, field_order, field_rate, detelecine)
    clip, result, network = _plan(Path(source), model, size, fit, cover, fields, max_pixels)
    from lsr_torch.media.video.reading import open_clip

    def frames() -> Iterator[UpscaledFrame]:
        with (
            open_clip(Path(source), max_pixels) as reader,
            enlarging(reader.read(clip, fields), clip, result, network, smoothing) as items,
        ):
            yield from (UpscaledFrame(item, result) for item in items if isinstance(item, Frame))

    return frames()


def upscale_video(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    model: ModelSource = DEFAULT_VIDEO_MODEL,
    *,
    size: Size | None = None,
    fit: str | None = None,
    cover: str | None = None,
    codec: str | None = None,
    crf: int | None = None,
    smoothing: bool = True,
    deinterlace: str = "auto",
    field_order: str = "auto",
    field_rate: bool = False,
    detelecine: bool = False,
    max_pixels: int = MAX_PIXELS,
    progress: bool = True,
) -> None:
    """Enlarge a clip into a file, with its sound, subtitles and tags.

    Pass `model="auto"` to have a model chosen for the clip, as `lsr upscale` does. After an interruption, the same call
    continues from near where it stopped.

    Args:
        source: A local video file.
        target: The file to write, whose extension sets the container. It appears, or is replaced, once it is whole.
        model: "auto", a shipped name, a model file or a loaded model. The default, "fast", is made for clean footage.
        size: The output's (height, width) after its rotation. By default the model's own scale sets it.
        fit: A box such as "1920x1080", in place of `size`. The output is the largest size inside it with even sides.
        cover: The same kind of box. The output is the smallest size with even sides that covers it.
        codec: "h264", "hevc", "vp9", "av1", "prores" or "ffv1". The default suits the container and the clip.
        crf: The encoder's constant rate factor. A lower one gives a better picture and a larger file.
        smoothing: Whether to steady the noise in still scenes, which would otherwise shimmer.
        deinterlace: "auto" deinterlaces the frames that are tagged as interlaced, "on" all frames, and "off" none.
        field_order: "tff" or "bff" takes the top or the bottom field as the first. "auto" follows the tag.
        field_rate: Whether deinterlacing makes a frame of each field, which doubles the frame rate.
        detelecine: Whether to undo 3:2 pulldown.
        max_pixels: The most pixels that one frame of the input may have. The default is 200 million.
        progress: Whether to show progress on standard error.

    Raises:
        UsageError: If an argument is wrong, or `target` is `source`.
        MediaError: If the clip cannot be read or written.
        ModelFileError: If the model cannot be loaded.
        MissingExtraError: If the `video` extra is not installed.

    Examples:
        >>> from lsr_torch.upscaling.video import upscale_video, video_size
        >>> upscale_video("clip.mp4", "large.mkv", "auto", size=(96, 128), progress=False)
        >>> video_size("large.mkv")
        (96, 128)
    """
    source, target = Path(source), Path(target)
    fields = Fields(deinterlace, field_order, field_rate, detelecine)
    clip, result, network = _plan(source, model, size, fit, cover, fields, max_pixels)
    if target.exists() and target.samefile(source):
        raise UsageError(f"{target} is the input, and an input is never written over; choose another output")
    from lsr_torch.media.video.reading import open_clip
    from lsr_torch.upscaling.video.saving import Output, save_enlarged

    output = Output(target, codec, crf, _job(source, network, smoothing, fields))
    label = source.name if progress else None
    with open_clip(source, max_pixels) as reader:
        save_enlarged(reader, clip, result, network, output, fields=fields, smoothing=smoothing, progress_label=label)
