"""From decoded frames to enlarged ones, with decoding, the model and the caller on threads of their own."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from lsr_torch.kernels.cpu.threads import FRAMES_AT_ONCE, kernel_threads
from lsr_torch.media.video.clip import Clip, Frame, Layout
from lsr_torch.models.layer import LSR
from lsr_torch.upscaling.video.alpha import hide_clear_colour, with_alpha
from lsr_torch.upscaling.video.guided_chroma import enlarge_chroma
from lsr_torch.upscaling.video.overlap import prefetched
from lsr_torch.upscaling.video.resizing import resize_luma, to_levels, to_unit
from lsr_torch.upscaling.video.smoothing import Smoother

Other = TypeVar("Other")


class _Work(NamedTuple):
    """A frame that is ready for the model."""

    source: Frame
    planes: tuple[np.ndarray, ...]  # The planes to enlarge. They are the source's unless it has clear pixels.
    luma: np.ndarray  # smoothed, as float32 in [0, 1]


def _prepared(
    items: Iterator[Frame | Other], layout: Layout, smoothing: bool, skipped: int
) -> Iterator[_Work | Frame | Other]:
    smoother = Smoother()
    for item in items:
        if not isinstance(item, Frame):
            yield item
            continue
        planes = hide_clear_colour(item, layout).planes
        luma = to_unit(planes[0], layout)
        if smoothing:  # Skipped frames are smoothed too, since later frames depend on them.
            luma = smoother(luma)
        yield Frame((), item.pts, item.duration) if skipped > 0 else _Work(item, planes, luma)
        skipped -= 1


def _through_model(plane: np.ndarray, model: LSR, layout: Layout) -> np.ndarray:
    """Enlarge a plane in [0, 1] by the model's scale, to levels."""
    white = model.pixel_range
    image = torch.from_numpy(plane if white == 1 else plane * np.float32(white))[None, None]
    with torch.no_grad():
        return to_levels(model(image.to(model.device))[0, 0].cpu().numpy(), white, layout)


def _enlarged(work: _Work, layout: Layout, result: Clip, model: LSR) -> Frame:
    def enlarge_alpha(alpha: np.ndarray) -> np.ndarray:
        return resize_luma(_through_model(to_unit(alpha, layout), model, layout), result.size, layout)

    luma = _through_model(work.luma, model, layout)
    chroma = enlarge_chroma(model, work.planes, luma, layout, result.size, result.layout)
    frame = replace(work.source, planes=(resize_luma(luma, result.size, layout), *chroma))
    return frame if frame.alpha is None else with_alpha(frame, work.source, enlarge_alpha, layout, result.layout)


@contextmanager
def enlarging(
    items: Iterator[Frame | Other], clip: Clip, result: Clip, model: LSR, smoothing: bool, skipped: int = 0
) -> Iterator[Iterator[Frame | Other]]:
    """Turn the frames of `clip` into those of `result`, which has the same depth. Other items keep their places.

    The first `skipped` frames are not enlarged, and come out with no planes.
    """
    # Two frames run at once with half of the threads each, so that no core idles during a single-threaded step.
    threads = torch.get_num_threads()
    at_once = min(FRAMES_AT_ONCE, threads) if model.device.type == "cpu" else 1
    pool = ThreadPoolExecutor(at_once, thread_name_prefix="lsr-video")

    def enlarge(work: _Work) -> Frame:
        with kernel_threads(-(-threads // at_once)):
            return _enlarged(work, clip.layout, result, model)

    prepared = _prepared(items, clip.layout, smoothing, skipped)
    try:
        with prefetched(
            pool.submit(enlarge, item) if isinstance(item, _Work) else item for item in prepared
        ) as started:
            yield (item.result() if isinstance(item, Future) else item for item in started)
    finally:
        pool.shutdown(cancel_futures=True)
