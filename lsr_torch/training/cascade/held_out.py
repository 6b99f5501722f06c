"""The part of a user's images that fine-tuning does not learn from, and a model's scores on it."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from lsr_torch.imaging.colour import WHITE, round_to_8_bits
from lsr_torch.training.config.schema import CascadeConfig
from lsr_torch.training.data.corpus import MIN_SIDE, Source
from lsr_torch.training.data.sampling import MAX_VIEW_SIDE, Pair, View, read_pairs

# One image in this many is held out. With fewer images, this fraction of each image's rows is held out from its bottom.
_HELD_OUT = 8
_MAX_SCORED_VIEWS = 24
# A view whose levels span no more than this is blank: every model gets it right.
_BLANK = 2 / WHITE
# Added to each image's mean squared error, so that rounding in a nearly blank one does not decide anything.
_INVISIBLE = 2 / WHITE**2


def holds_whole_images(sources: Sequence[Source]) -> bool:
    return len(sources) >= _HELD_OUT


def hold_out(sources: Sequence[Source], scale: int) -> tuple[list[Source], list[View]]:
    """Return what to tune on, and views of the rest."""
    kept, views = [], []
    for index, source in enumerate(sources):
        rows, columns = source.height // scale, source.width // scale
        if holds_whole_images(sources):
            top = 0 if index % _HELD_OUT == _HELD_OUT // 2 and index < _HELD_OUT * _MAX_SCORED_VIEWS else rows
        else:
            top = rows - max(rows // _HELD_OUT, MIN_SIDE) if rows >= 2 * MIN_SIDE else rows
        if top:
            kept.append(source if top == rows else replace(source, height=top * scale))
        height, width = min(rows - top, MAX_VIEW_SIDE), min(columns, MAX_VIEW_SIDE)
        for y in range(top, rows - height + 1, height) if height else ():
            corners = ((y * scale, x * scale) for x in range(0, columns - width + 1, width))
            views += [View(source, 1, *corner, height, width, pose=0, rate=1, seed=index) for corner in corners]
    return kept, views[:: max(math.ceil(len(views) / _MAX_SCORED_VIEWS), 1)]


class Scores(NamedTuple):
    """PSNR in dB, over all the held-out pixels and over those of each image."""

    whole: float
    by_image: dict[Path, float]


def _psnr(errors: Tensor, floor: float = 0) -> float:
    return -10 * math.log10(max(float(errors.square().mean()) + floor, (0.01 / WHITE) ** 2))


class HeldOut:
    """Holds the views that have some detail, degraded once, so that every model meets the same input."""

    def __init__(self, views: Sequence[View], config: CascadeConfig, device: torch.device) -> None:
        # A model is judged on the images as they are, not on the softer and fainter copies that it also learns from.
        degradation = config.degradation.model_copy(update={"soft_share": 0, "faint_share": 0})
        pairs = read_pairs(views, config.model_copy(update={"degradation": degradation}), device)
        self.pairs: dict[Path, list[Pair]] = defaultdict(list)
        for view, pair in zip(views, pairs, strict=True):
            if pair.hr.max() - pair.hr.min() > _BLANK:
                self.pairs[view.source.hr].append(pair)

    def score(self, enlarge: Callable[[Tensor], Tensor]) -> Scores:
        errors = {
            path: torch.cat([(round_to_8_bits(enlarge(pair.lr)) - pair.hr).flatten() for pair in pairs])
            for path, pairs in self.pairs.items()
        }
        by_image = {path: _psnr(error, _INVISIBLE) for path, error in errors.items()}
        return Scores(_psnr(torch.cat(list(errors.values()))), by_image)
