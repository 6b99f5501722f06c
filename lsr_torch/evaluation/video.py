"""The quality, flicker and speed of enlarged video."""

import os
import tempfile
from collections.abc import Callable, Iterable
from fractions import Fraction
from pathlib import Path
from statistics import median

import numpy as np
import torch
from skimage import data as samples
from torch import Tensor

from lsr_torch.benchmark.timing import time_in_turns
from lsr_torch.errors import MediaError, UsageError
from lsr_torch.evaluation.protocol import Protocol, scored_luma
from lsr_torch.extras import require_extra
from lsr_torch.imaging.colour import WHITE, round_to_8_bits
from lsr_torch.imaging.resize import crop_to_multiple, enlarge, resize
from lsr_torch.media import find_images, read_luma
from lsr_torch.media.video.clip import Clip, Frame
from lsr_torch.metrics import PSNR
from lsr_torch.models.layer import LSR
from lsr_torch.upscaling.video import upscale_frames, upscale_video
from lsr_torch.upscaling.video.smoothing import Smoother

STILL_SCENE = "still scene with noise"
STILL_FRAMES = 12
STILL_NOISE = 2 / WHITE  # the standard deviation of what is added to each LR frame

TIMED_SIZE = (360, 640)
TIMED_RATE = Fraction(30)
TIMED_ROUNDS = 3
PAN_STEP = 2  # pixels a frame, which is one chroma sample
PAN_LENGTH = 60  # frames, after which the pan starts again

Scores = dict[str, dict[str, float]]


def flicker(enlarged: Tensor, truth: Tensor, border: int = 0) -> float:
    """The RMS error of frame-to-frame differences on the 0-255 scale, for clips of shape (T, C, H, W) in [0, 1]."""
    height, width = truth.shape[-2:]
    error = (enlarged - truth)[..., border : height - border, border : width - border]
    return float(error.diff(dim=0).square().mean().sqrt()) * WHITE


def _run(model: LSR, frames: Iterable[Tensor]) -> Tensor:
    with torch.no_grad():
        enlarged = [model(frame[None].to(model.device) * model.pixel_range).cpu() for frame in frames]
    return torch.cat(enlarged) / model.pixel_range


def score_frames(model: LSR, lr: Tensor, hr: Tensor) -> Scores:
    """Score each method on one clip's luma, (T, 1, H, W)."""
    smoother = Smoother()
    methods: dict[str, Callable[[], Tensor]] = {
        "lanczos": lambda: enlarge(lr, model.scale, "lanczos"),
        "unsmoothed": lambda: _run(model, lr),
        "smoothed": lambda: _run(model, (torch.from_numpy(smoother(frame[0].numpy()))[None] for frame in lr)),
    }
    scores = {}
    for name, method in methods.items():
        enlarged = round_to_8_bits(method())
        scores[name] = {"psnr": float(PSNR(model.scale)(enlarged, hr)), "flicker": flicker(enlarged, hr, model.scale)}
    return scores


def _photo(pixels: np.ndarray) -> Tensor:
    return torch.from_numpy(pixels).permute(2, 0, 1) / WHITE


def _read_frames(folder: Path, protocol: Protocol) -> Tensor:
    frames = [read_luma(path) for path in find_images([folder])]
    if len(frames) < 2 or len({frame.shape for frame in frames}) > 1:
        raise MediaError(f"{folder}: a clip needs at least two frames, all of one size")
    if min(frames[0].shape[1:]) < protocol.least_side:
        raise MediaError(f"{folder}: frames need at least {protocol.least_side} pixels a side")
    return crop_to_multiple(torch.stack(frames), protocol.scale)


def score_video(model: LSR, folders: Iterable[str | os.PathLike[str]]) -> dict[str, Scores]:
    """Score folders of HR frames and a still scene, as `{clip: {method: {"psnr": ..., "flicker": ...}}}`.

    The methods are "lanczos", "unsmoothed" and "smoothed". The figures are those of a lossless output.
    """
    protocol = Protocol(model.scale)
    scores = {}
    for folder in map(Path, folders):
        hr = _read_frames(folder, protocol)
        name = folder.resolve().name
        scores[str(folder) if name in scores else name] = score_frames(model, protocol.make_lr(hr), hr)
    still = crop_to_multiple(scored_luma(_photo(samples.astronaut())), model.scale).expand(STILL_FRAMES, -1, -1, -1)
    lr = protocol.make_lr(still)
    noise = torch.randn(lr.shape, generator=torch.Generator().manual_seed(0)) * STILL_NOISE
    return scores | {STILL_SCENE: score_frames(model, round_to_8_bits(lr + noise), still)}


def _write_pan(path: Path, count: int) -> list[Tensor]:
    """Write an H.264 clip that pans over a photo, and return each frame's luma as it decodes."""
    from kornia.color import rgb_to_ycbcr

    from lsr_torch.media.video.encoding import choose_encoding
    from lsr_torch.media.video.reading import open_clip
    from lsr_torch.media.video.writing import create_clip

    height, width = TIMED_SIZE
    photo = resize(_photo(samples.coffee()), (height + PAN_STEP * PAN_LENGTH, width + PAN_STEP * PAN_LENGTH))
    scene = (rgb_to_ycbcr(photo).clamp(0, 1) * WHITE).round().byte().numpy()
    clip = Clip(TIMED_SIZE, 1 / TIMED_RATE, TIMED_RATE)
    with create_clip(path, clip, choose_encoding(path, clip, None, None)) as writer:
        for index in range(count):
            at = index % PAN_LENGTH * PAN_STEP
            luma, *chroma = scene[:, at : at + height, at : at + width]
            writer.write(Frame((luma, *(plane[::2, ::2] for plane in chroma)), index, 1))
    with open_clip(path) as reader:
        frames = (item for item in reader.read(clip) if isinstance(item, Frame))
        return [torch.tensor(frame.planes[0])[None, None] / WHITE for frame in frames]


def time_video(model: LSR, frames: int = 60) -> dict[str, float]:
    """Return frames a second on a 360p clip, which an x2 model makes 720p. All but the model alone include decoding."""
    require_extra("video", "Timing video")
    if frames < 1:
        raise UsageError(f"timing needs at least one frame, not {frames}")
    from lsr_torch.media.video.swscale import run_lanczos

    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        source, target = Path(folder, "360p.mp4"), Path(folder, "enlarged.mp4")
        lumas = [luma.to(model.device) * model.pixel_range for luma in _write_pan(source, frames)]
        calls: dict[str, Callable[[], object]] = {
            "model alone": lambda: sum(len(model(luma)) for luma in lumas),
            "without encoder": lambda: sum(1 for _ in upscale_frames(source, model)),
            "with encoder": lambda: upscale_video(source, target, model, progress=False),
            "FFmpeg Lanczos": lambda: run_lanczos(source, (TIMED_SIZE[0] * model.scale, TIMED_SIZE[1] * model.scale)),
        }
        model(lumas[0])  # The first call loads the kernels.
        # A round of its own for each, because a clip takes longer than the timer allows a call that it repeats.
        rounds = [time_in_turns(calls, 1, model.device) for _ in range(TIMED_ROUNDS)]
    return {name: frames / median(seconds for times in rounds for seconds in times[name]) for name in calls}
