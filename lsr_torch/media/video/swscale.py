"""What is left to FFmpeg's scaler: RGB for Python users, and its Lanczos as a peer."""

from pathlib import Path

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from lsr_torch.media.picture import Size
from lsr_torch.media.video.clip import Clip, Frame
from lsr_torch.media.video.ffmpeg import to_picture
from lsr_torch.media.video.reading import open_clip

_PEAK = np.float32(65535)


def to_rgb(frame: Frame, clip: Clip) -> np.ndarray:
    """Convert by the clip's matrix and range to float32 (3, H, W) in [0, 1]. The scaler ignores siting: give 4:4:4."""
    levels = to_picture(frame, clip).to_ndarray(format="rgb48le", src_color_range=clip.colour.color_range)
    return np.ascontiguousarray(levels.transpose(2, 0, 1), np.float32) / _PEAK


def run_lanczos(path: Path, size: Size) -> None:
    """Decode a clip and resize each frame with FFmpeg's Lanczos, keeping nothing."""
    scaler = VideoReformatter()
    with open_clip(path) as reader:
        for item in reader.decoder.decoded():
            if isinstance(item, av.VideoFrame):
                scaler.reformat(item, size[1], size[0], interpolation="LANCZOS")
