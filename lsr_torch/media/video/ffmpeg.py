"""What the reader and the writer both need of PyAV: paths, planes and FFmpeg's log."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import av
import av.logging
import numpy as np

from lsr_torch.media.video.clip import Clip, Frame

_log_lock = threading.RLock()


def local_url(path: Path) -> str:
    """Spell a path so that FFmpeg cannot take any part of it for a protocol."""
    return f"file:{path.absolute()}"


@contextmanager
def captured_log(level: int) -> Iterator[list[tuple[int, str, str]]]:
    """Collect what FFmpeg logs on this thread, as (level, component, message). It reports some things nowhere else."""
    # The settings are global, so one thread must not restore them under another.
    with _log_lock:
        before = av.logging.get_level(), av.logging.get_skip_repeated()
        av.logging.set_level(level)
        av.logging.set_skip_repeated(False)
        try:
            with av.logging.Capture() as entries:
                yield entries
        finally:
            av.logging.set_level(before[0])
            av.logging.set_skip_repeated(before[1])


def plane_views(picture: av.VideoFrame, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """View each plane without its rows' padding."""
    views = []
    for plane in picture.planes:
        strides = abs(plane.line_size), dtype.itemsize
        rows: np.ndarray = np.ndarray((plane.height, plane.width), dtype, memoryview(plane), strides=strides)
        views.append(rows if plane.line_size > 0 else rows[::-1])  # Some old codecs store the last row first.
    return tuple(views)


def to_picture(frame: Frame, clip: Clip) -> av.VideoFrame:
    """Copy a frame into FFmpeg's memory, with its time and colour tags."""
    height, width = frame.planes[0].shape
    picture = av.VideoFrame(width, height, clip.layout.pixel_format)
    planes = (*frame.planes, frame.alpha) if clip.layout.alpha else frame.planes
    for view, plane in zip(plane_views(picture, clip.layout.dtype), planes, strict=True):
        view[:] = plane
    picture.pts, picture.duration, picture.time_base = frame.pts, frame.duration, clip.time_base
    for name, code in clip.colour._asdict().items():
        setattr(picture, name, code)
    return picture
