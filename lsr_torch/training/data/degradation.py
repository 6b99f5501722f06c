"""Making an LR image from an HR one.

A config must draw the same samples in every release. So a step that the first release lacked takes no random numbers
while its share is 0.
"""

import math

import numpy as np
import torch
from torch import Tensor

from lsr_torch.extras import require_extra
from lsr_torch.imaging.colour import LUMA_FLOOR, LUMA_SPAN, WHITE, round_to_8_bits
from lsr_torch.imaging.resize import resize
from lsr_torch.media.jpeg import jpeg_round_trip, webp_round_trip
from lsr_torch.training.config.degradation import Degradation, ShrinkKernels
from lsr_torch.training.data import camera
from lsr_torch.training.data.motion import moving_crops

# Real clips have far fewer key frames than one in `video_frames`.
KEY_FRAME_SHARE = 0.1


def _happens(share: float, random: np.random.Generator) -> bool:
    return share > 0 and random.random() < share


def _softened(hr: Tensor, sigma: float, random: np.random.Generator) -> Tensor:
    """Blur it, or cut off its fine detail as an earlier enlargement does, which leaves the rest as sharp as it was."""
    if random.random() < 0.5:
        return camera.blur(hr, sigma)
    height, width = hr.shape[-2:]
    small = resize(hr, (math.ceil(height / (1 + sigma)), math.ceil(width / (1 + sigma))), "lanczos")
    return resize(small, (height, width), str(random.choice(["bicubic", "lanczos"]))).clamp(0, 1)


def vary_truth(hr: Tensor, scale: int, mix: Degradation, random: np.random.Generator) -> Tensor:
    """Make the original itself soft or faint, so that a model learns when there is nothing to sharpen or remove."""
    if _happens(mix.soft_share, random):
        hr = _softened(hr, random.uniform(*mix.soft_sigma) * scale, random)
    if _happens(mix.faint_share, random):
        hr = torch.lerp(hr.mean(), hr, random.uniform(*mix.faint_contrast)).clamp(0, 1)
    return hr


def _through_lens(hr: Tensor, scale: int, mix: Degradation, random: np.random.Generator) -> Tensor:
    if random.random() < mix.blur_share:
        hr = camera.blur(hr, random.uniform(*mix.blur_sigma) * scale)
    if _happens(mix.defocus_share, random):
        hr = camera.defocus(hr, random.uniform(*mix.defocus_radius) * scale, random)
    return hr


def _capture(hr: Tensor, scale: int, kernels: ShrinkKernels, mix: Degradation, random: np.random.Generator) -> Tensor:
    """Shrink, add noise and sharpen. All frames of a clip are treated alike, but each has noise of its own."""
    kernel = kernels.draw(random)
    if _happens(mix.linear_light_share, random):
        lr = camera.from_light(camera.shrink_by(camera.to_light(hr), scale, kernel))
    else:
        lr = camera.shrink_by(hr, scale, kernel)
    if _happens(mix.sensor_share, random):
        lr = camera.add_sensor_noise(lr, random.uniform(*mix.sensor_sigma), random)
    if random.random() < mix.noise_share:
        lr = lr + camera.white_noise(lr, random) * (random.uniform(*mix.noise_sigma) / WHITE)
    if _happens(mix.sharpen_share, random):
        lr = camera.sharpen(lr, random.uniform(*mix.sharpen_amount))
    return lr


def _still(hr: Tensor, scale: int, mix: Degradation, random: np.random.Generator) -> Tensor:
    """Capture a picture and compress it.

    The random number that picks the codec is drawn early if the kernel needs it.
    """
    kernels, codec_draw = mix.kernels, None
    if mix.lossless_kernels:
        codec_draw = random.random() * (1 - mix.video_share)
        kernels = mix.kernels if codec_draw < mix.jpeg_share + mix.webp_share else mix.lossless_kernels
    lr = round_to_8_bits(_capture(hr, scale, kernels, mix, random))
    return save_still(lr, mix, random, codec_draw)


def save_still(lr: Tensor, mix: Degradation, random: np.random.Generator, codec_draw: float | None = None) -> Tensor:
    """Put 8-bit pixels through the picture codec, if any, that the random number `codec_draw` picks."""
    codec_draw = random.random() * (1 - mix.video_share) if codec_draw is None else codec_draw
    if codec_draw < mix.jpeg_share:
        quality = int(random.integers(*mix.jpeg_quality, endpoint=True))
        return jpeg_round_trip(lr, quality, lr.shape[-3] == 3 and _happens(mix.jpeg_full_chroma_share, random))
    if codec_draw < mix.jpeg_share + mix.webp_share:
        return webp_round_trip(lr, int(random.integers(*mix.webp_quality, endpoint=True)))
    return lr


def _save_clip(frames: Tensor, index: int, mix: Degradation, random: np.random.Generator) -> Tensor:
    require_extra("video", "degradation.video_share")
    from lsr_torch.media.video.round_trip import video_round_trip

    return video_round_trip(frames, index, mix.video_codecs.draw(random), random.uniform(*mix.video_crf))


def _black_and_span(luma: Tensor) -> tuple[float, float]:
    """Return black and the span to white in `luma`.

    A grey file can exceed the limited range, and must not be clipped.
    """
    black = min(float(luma.min()), LUMA_FLOOR)
    return black, max(float(luma.max()), LUMA_FLOOR + LUMA_SPAN) - black


def degrade(hr: Tensor, scale: int, mix: Degradation, random: np.random.Generator) -> Tensor:
    """Shrink (1, 1, H, W) luma or (1, 3, H, W) RGB in one of the ways of `mix`, drawn from `random`."""
    black, span = _black_and_span(hr) if mix.as_colour and hr.shape[-3] == 1 else (0.0, 1.0)
    hr = _through_lens((hr - black) / span, scale, mix, random)
    if not _happens(mix.video_share, random):
        return _still(hr, scale, mix, random) * span + black
    is_key = mix.video_frames == 1 or _happens(KEY_FRAME_SHARE, random)
    index = 0 if is_key else int(random.integers(1, mix.video_frames))
    frames = _capture(moving_crops(hr, scale, mix.video_frames, index, random), scale, mix.kernels, mix, random)
    return _save_clip(frames.clamp(0, 1) * span + black, index, mix, random)  # Video codes limited-range luma.
