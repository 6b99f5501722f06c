"""From decoded frames to enlarged ones, with decoding, the model and the caller each on a thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from lsr_torch.media.video.clip import Clip, Frame
from lsr_torch.models.layer import LSR
from lsr_torch.upscaling.video.overlap import ahead
from lsr_torch.upscaling.video.planes import resize_chroma, resize_luma
from lsr_torch.upscaling.video.smoothing import Smoother

Other = TypeVar("Other")


class _Work(NamedTuple):
    """A frame on its way."""

    luma: np.ndarray  # float32, in the model's range
    rest: Frame  # with the enlarged chroma as its only planes


def _prepared(
    items: Iterator[Frame | Other], clip: Clip, result: Clip, white: float, smoothing: bool
) -> Iterator[_Work | Other]:
    smoother = Smoother()
    for item in items:
        if not isinstance(item, Frame):
            yield item
            continue
        levels = item.planes[0]
        luma = levels * np.float32(1 / clip.layout.peak)
        if smoothing:
            luma = smoother(luma)
        chroma = resize_chroma(item.planes[1:], levels.shape, clip.layout, result.size, result.layout)  # type: ignore[arg-type]
        yield _Work(luma if white == 1 else luma * np.float32(white), replace(item, planes=chroma))


def _through_model(items: Iterator[_Work | Other], model: LSR) -> Iterator[_Work | Other]:
    for item in items:
        if not isinstance(item, _Work):
            yield item
            continue
        with torch.no_grad():
            enlarged = model(torch.from_numpy(item.luma)[None, None].to(model.device))
        yield _Work(enlarged[0, 0].cpu().numpy(), item.rest)


def _finished(items: Iterator[_Work | Other], result: Clip, white: float) -> Iterator[Frame | Other]:
    layout = result.layout
    for item in items:
        if not isinstance(item, _Work):
            yield item
            continue
        levels = item.luma
        levels *= np.float32(layout.peak / white)
        levels += np.float32(0.5)
        luma = resize_luma(levels.astype(layout.dtype), result.size, layout)
        yield replace(item.rest, planes=(luma, *item.rest.planes))


@contextmanager
def enlarging(
    items: Iterator[Frame | Other], clip: Clip, result: Clip, model: LSR, smoothing: bool
) -> Iterator[Iterator[Frame | Other]]:
    """Turn the frames of `clip` into those of `result`, which has the same depth. Other items keep their places."""
    with (
        ahead(_prepared(items, clip, result, model.pixel_range, smoothing)) as prepared,
        ahead(_through_model(prepared, model)) as enlarged,
    ):
        yield _finished(enlarged, result, model.pixel_range)
