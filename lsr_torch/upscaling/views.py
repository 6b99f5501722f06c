"""Images that are computed a window at a time, so that no enlarged float image is ever held whole."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from lsr_torch.imaging.resize import resampling_taps
from lsr_torch.media.picture import Size
from lsr_torch.models.layer import LSR
from lsr_torch.models.tiling import context_start

Window = tuple[slice, slice]  # rows, columns


class View(NamedTuple):
    size: Size
    read: Callable[[Window], Tensor]  # (C, rows, columns), on the CPU


def whole(image: Tensor) -> View:
    """View a (C, H, W) tensor."""
    return View((image.shape[1], image.shape[2]), lambda window: image[:, *window])


def shifted(source: View, size: Size, offset: Size) -> View:
    """View an image of `size` whose first pixel is at `offset` in the source. Only what both cover can be read."""

    def read(window: Window) -> Tensor:
        rows, columns = (slice(span.start + by, span.stop + by) for span, by in zip(window, offset, strict=True))
        return source.read((rows, columns))

    return View(size, read)


def windows(size: Size, side: int) -> Iterator[Window]:
    for top in range(0, size[0], side):
        for left in range(0, size[1], side):
            yield slice(top, min(top + side, size[0])), slice(left, min(left + side, size[1]))


def enlarged(source: View, model: LSR) -> View:
    """Pass a view in [0, 1] through a model, with enough context that windows join without a seam."""
    # A user's own model may have no period.
    scale, reach, period = model.scale, model.reach, getattr(model, "period", 1)

    def read(window: Window) -> Tensor:
        rows, columns = (
            slice(context_start(span.start // scale, reach, period), min(-(-span.stop // scale) + reach, side))
            for span, side in zip(window, source.size, strict=True)
        )
        lr = source.read((rows, columns))[None].to(model.device)
        sr = model(lr * model.pixel_range)[0].cpu() / model.pixel_range
        top, left = rows.start * scale, columns.start * scale
        return sr[:, window[0].start - top : window[0].stop - top, window[1].start - left : window[1].stop - left]

    return View((source.size[0] * scale, source.size[1] * scale), read)


def mixed(first: View, second: View, share: float) -> View:
    """View two images of one size together, each within [0, 1], with `share` of the second."""
    return View(first.size, lambda window: first.read(window).clamp(0, 1).lerp_(second.read(window).clamp(0, 1), share))


def _weighted_rows(image: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    """Resample rows with `embedding_bag`, which computes weighted sums of rows in one pass."""
    rows, shares = (index - index.min()).T.contiguous(), weights.T.to(image.dtype).contiguous()
    return torch.stack(
        [embedding_bag(rows, plane, mode="sum", per_sample_weights=shares) for plane in image.contiguous()]
    )


def resized(source: View, size: Size, kernel: str) -> View:
    """Resize a view, with the weights that the whole image would get."""
    if source.size == size:
        return source
    cpu = torch.device("cpu")
    taps = [resampling_taps(old, new, old / new, kernel, cpu) for old, new in zip(source.size, size, strict=True)]

    def read(window: Window) -> Tensor:
        down, across = ((index[:, span], weights[:, span]) for (index, weights), span in zip(taps, window, strict=True))
        rows, columns = (slice(int(index.min()), int(index.max()) + 1) for index, _ in (down, across))
        return _weighted_rows(_weighted_rows(source.read((rows, columns)), *down).mT, *across).mT

    return View(size, read)
