"""The speed of the video pipeline."""

import tempfile
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from statistics import median

import torch
from skimage import data as samples
from torch import Tensor

from lsr_torch.benchmark.timing import time_in_turns
from lsr_torch.errors import UsageError
from lsr_torch.extras import require_extra
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.resize import resize
from lsr_torch.media.video.clip import Clip, Frame
from lsr_torch.models.layer import LSR
from lsr_torch.upscaling.video import upscale_frames, upscale_video

TIMED_RATE = Fraction(30)
TIMED_ROUNDS = 3
PAN_STEP = 2  # pixels a frame, which is one chroma sample
PAN_LENGTH = 60  # frames, after which the pan starts again


def _write_pan(path: Path, count: int, size: tuple[int, int]) -> list[Tensor]:
    """Write an H.264 clip that pans over a photo, and return each frame's luma as it decodes."""
    from kornia.color import rgb_to_ycbcr

    from lsr_torch.media.video.encoding import choose_encoding
    from lsr_torch.media.video.reading import open_clip
    from lsr_torch.media.video.writing import create_clip

    height, width = size
    photo = resize(
        torch.from_numpy(samples.coffee()).permute(2, 0, 1) / WHITE,
        (height + PAN_STEP * PAN_LENGTH, width + PAN_STEP * PAN_LENGTH),
    )
    scene = (rgb_to_ycbcr(photo).clamp(0, 1) * WHITE).round().byte().numpy()
    clip = Clip(size, 1 / TIMED_RATE, TIMED_RATE)
    with create_clip(path, clip, choose_encoding(path, clip, None, None)) as writer:
        for index in range(count):
            at = index % PAN_LENGTH * PAN_STEP
            luma, *chroma = scene[:, at : at + height, at : at + width]
            writer.write(Frame((luma, *(plane[::2, ::2] for plane in chroma)), index, 1))
    with open_clip(path) as reader:
        frames = (item for item in reader.read(clip) if isinstance(item, Frame))
        return [torch.tensor(frame.planes[0])[None, None] / WHITE for frame in frames]


def time_video(model: LSR, frames: int = 60, size: tuple[int, int] = (360, 640)) -> dict[str, float]:
    """Return frames per second on a clip of this even height and width. All but the model alone include decoding."""
    require_extra("video", "Timing video")
    if frames < 1:
        raise UsageError(f"timing needs at least one frame, not {frames}")
    from lsr_torch.media.video.swscale import run_lanczos

    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        source, target = Path(folder, "small.mp4"), Path(folder, "enlarged.mp4")
        lumas = [luma.to(model.device) * model.pixel_range for luma in _write_pan(source, frames, size)]
        calls: dict[str, Callable[[], object]] = {
            "model alone": lambda: sum(len(model(luma)) for luma in lumas),
            "without encoder": lambda: sum(1 for _ in upscale_frames(source, model)),
            "with encoder": lambda: upscale_video(source, target, model, progress=False),
            "FFmpeg Lanczos": lambda: run_lanczos(source, (size[0] * model.scale, size[1] * model.scale)),
        }
        calls["without encoder"]()  # The first call loads the kernels.
        # Each round is a separate call, because the timer would stop repeating something as slow as a clip.
        rounds = [time_in_turns(calls, 1, model.device) for _ in range(TIMED_ROUNDS)]
    return {name: frames / median(seconds for times in rounds for seconds in times[name]) for name in calls}
