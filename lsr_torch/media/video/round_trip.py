"""What a video codec does to a frame, for training on such input."""

from fractions import Fraction
from itertools import chain, islice

import av
import numpy as np
import torch
from av.video.reformatter import Interpolation
from torch import Tensor
from torch.nn.functional import pad

from lsr_torch.imaging.colour import WHITE, round_to_8_bits

# Without this, x264's result varies with the processor, and with AVX-512 even from one call to the next.
REPEATABLE_X264 = {"x264-params": "cpu-independent=1"}
_RATE = 25
# The encoders refuse odd sides, and x265 those shorter than its largest block.
_SIDE_MULTIPLE, _MIN_SIDE = 8, 64
_NEUTRAL_CHROMA = 128
_CONVERSION = Interpolation.BILINEAR | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INT


def _encoder_settings(codec: str, crf: float) -> tuple[str, dict[str, str]]:
    """The fastest settings that keep what shapes the look of real files: loop filters, transforms, B-frames.

    Each encoder has its own scale of quality. `crf` is moved to where they give about x264's PSNR.
    """
    if codec == "h264":
        return "libx264", {"crf": f"{crf:.1f}", "preset": "veryfast"} | REPEATABLE_X264
    if codec == "hevc":
        tuning = "log-level=none:pools=none:frame-threads=1:info=0:sao=1:aq-mode=1:min-cu-size=8"
        return "libx265", {"crf": f"{min(crf + 4.5, 51):.1f}", "preset": "ultrafast", "x265-params": tuning}
    level = min(max(round(2.1 * crf - 5), 0), 63)
    return "libvpx-vp9", {"crf": str(level), "b": "0", "deadline": "realtime", "cpu-used": "6", "lag-in-frames": "0"}


def _to_picture(levels: np.ndarray) -> av.VideoFrame:
    if len(levels) == 3:
        picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(levels.transpose(1, 2, 0)), "rgb24")
        return picture.reformat(format="yuv420p", interpolation=_CONVERSION, threads=1)
    chroma = np.full_like(levels[0, : levels.shape[1] // 2], _NEUTRAL_CHROMA)
    return av.VideoFrame.from_ndarray(np.concatenate([levels[0], chroma]), "yuv420p")


def _from_picture(picture: av.VideoFrame, channels: int) -> np.ndarray:
    if channels == 3:
        return picture.to_ndarray(format="rgb24", interpolation=_CONVERSION, threads=1).transpose(2, 0, 1)
    return picture.to_ndarray()[None, : picture.height]


def video_round_trip(frames: Tensor, index: int, codec: str, crf: float) -> Tensor:
    """Encode (N, 1 or 3, H, W) in [0, 1] as a 4:2:0 clip, and return frame `index` decoded, as (1, 1 or 3, H, W).

    `codec` is h264, hevc or vp9, and `crf` is on x264's scale. One channel is the Y plane as it is.
    """
    channels, height, width = frames.shape[1:]
    rows, columns = (max(side + -side % _SIDE_MULTIPLE, _MIN_SIDE) for side in (height, width))
    padded = pad(frames.detach().cpu().float(), (0, columns - width, 0, rows - height), mode="replicate")
    name, options = _encoder_settings(codec, crf)
    encoder, decoder = av.VideoCodecContext.create(name, "w"), av.VideoCodecContext.create(codec, "r")
    assert isinstance(encoder, av.VideoCodecContext) and isinstance(decoder, av.VideoCodecContext)
    encoder.width, encoder.height, encoder.pix_fmt, encoder.options = columns, rows, "yuv420p", options
    encoder.time_base, encoder.framerate = Fraction(1, _RATE), Fraction(_RATE)
    encoder.thread_count = decoder.thread_count = 1  # More would make the result depend on the machine.

    pictures = [_to_picture(levels) for levels in (round_to_8_bits(padded) * WHITE).round().byte().numpy()]
    for time, picture in enumerate(pictures):
        picture.pts = time
    # Lazily, so that the work stops once the frame is out.
    packets = (packet for picture in [*pictures, None] for packet in encoder.encode(picture))
    decoded = (picture for packet in chain(packets, [None]) for picture in decoder.decode(packet))
    levels = _from_picture(next(islice(decoded, index, None)), channels)[:, :height, :width]
    return torch.from_numpy(levels.copy())[None].to(frames) / WHITE
