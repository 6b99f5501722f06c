"""Drawing samples fairly from any number of images, with only a few in memory at a time.

A pass over the data is planned from the images' sizes alone, as views. The plan does not depend on who carries it
out, so one machine and many draw the same samples.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, product

import numpy as np
import torch
from torch import Tensor

from lsr_torch.imaging.poses import POSES, apply_pose
from lsr_torch.imaging.resize import resize
from lsr_torch.media import read_luma
from lsr_torch.training.config.schema import Config
from lsr_torch.training.data.corpus import MIN_SIDE, Source, read_own_lr
from lsr_torch.training.data.degradation import degrade, vary_truth
from lsr_torch.training.data.warping import warped_crop
from lsr_torch.training.runs.threads import read_ahead

# The limits on a view's side, in LR pixels. The upper one bounds a worker's memory. Below the lower one, borders would
# dominate.
MAX_VIEW_SIDE = 320
MIN_VIEW_SIDE = 40
# A shard is a group of views whose samples are stored and summed together.
SHARD_SAMPLES = 500_000
MIN_SHARDS = 4


@dataclass(frozen=True)
class View:
    """A posed crop of an image at `size` times its own. The corner is in HR pixels and the extent in LR pixels."""

    source: Source
    size: float
    top: int
    left: int
    rows: int
    columns: int
    pose: int
    rate: float  # The share of its positions that are drawn.
    seed: int


@dataclass
class Pair:
    """A view's (1, 1, H, W) LR and HR luma."""

    lr: Tensor
    hr: Tensor
    rate: float
    random: np.random.Generator

    def draw(self, eligible: Tensor) -> Tensor:
        """Return the flat indices of the view's share of the eligible positions."""
        lucky = torch.from_numpy(self.random.random(eligible.numel(), np.float32) < self.rate)
        return (eligible.flatten() & lucky.to(eligible.device)).nonzero()[:, 0]


def _variants(source: Source, config: Config) -> list[tuple[float, int, int]]:
    """List the (size, shift down, shift across) variants that give different LR pixels.

    A user's own pair has only one.
    """
    scale = config.scale
    if source.lr:
        return [(1.0, 0, 0)]
    shifts = range(scale if config.shifts else 1)
    variants = product(config.sizes, shifts, shifts)
    fitting = [v for v in variants if min(source.height, source.width) * v[0] - max(v[1:]) >= MIN_SIDE * scale]
    return fitting or [(1.0, 0, 0)]


def _tiles(source: Source, variant: tuple[float, int, int], scale: int) -> list[tuple[int, int, int, int]]:
    """Cut a variant into (top, rows, left, columns)."""

    def spans(pixels: int, shift: int) -> list[tuple[int, int]]:
        cells = (int(pixels * variant[0]) - shift) // scale
        count = math.ceil(cells / MAX_VIEW_SIDE)
        return [(shift + cells // count * index * scale, cells // count) for index in range(count)]

    return [(*down, *across) for down in spans(source.height, variant[1]) for across in spans(source.width, variant[2])]


def _views(
    source: Source, config: Config, quota: float, density: float, poses: int, random: np.random.Generator
) -> Iterator[View]:
    """Yield views that draw `quota` LR pixels from an image, using every variant before repeating any."""
    scale, variants = config.scale, _variants(source, config)
    tiles = [(variant[0], *tile) for variant in variants for tile in _tiles(source, variant, scale)]
    density = min(max(density, quota / (poses * sum(tile[2] * tile[4] for tile in tiles))), 1)
    order, first_poses = random.permutation(len(tiles)), random.integers(POSES, size=len(tiles))
    for turn, index in product(range(poses), order):
        size, top, rows, left, columns = tiles[index]
        side = math.sqrt(min(quota / density / (rows * columns), 1))
        height, width = (min(max(math.ceil(whole * side), MIN_VIEW_SIDE), whole) for whole in (rows, columns))
        top += int(random.integers(rows - height + 1)) * scale
        left += int(random.integers(columns - width + 1)) * scale
        rate, pose = min(quota / (height * width), density), int(first_poses[index] + turn) % POSES
        yield View(source, size, top, left, height, width, pose, rate, int(random.integers(2**63)))
        quota -= rate * height * width
        if quota < 1e-3:
            return


def plan_pass(
    sources: Sequence[Source], config: Config, name: str, samples: int, per_cell: float, density: float, poses: int = 1
) -> list[list[View]]:
    """Plan shards that give about `samples` samples, if each LR pixel gives `per_cell`. A small set gives fewer.

    Every pixel of the set has the same chance. `density` is the share of a view to draw, and `poses` the number of
    poses in which a pixel counts as a new sample. Passes of different `name` draw differently.
    """
    random = np.random.default_rng([config.seed, *name.encode()])
    cells_per_pixel = samples / per_cell / sum(source.height * source.width for source in sources)
    views = [
        view
        for source in sources
        for view in _views(source, config, cells_per_pixel * source.height * source.width, density, poses, random)
    ]
    before = np.cumsum([0, *(drawn_cells([view]) * per_cell for view in views)])
    count = max(math.ceil(before[-1] / SHARD_SAMPLES), MIN_SHARDS)
    shards = groupby(zip(views, before[:-1] * count // before[-1], strict=True), key=lambda placed: placed[1])
    return [[view for view, _ in shard] for _, shard in shards]


def drawn_cells(views: Sequence[View]) -> float:
    """How many LR pixels' worth the views draw."""
    return sum(view.rate * view.rows * view.columns for view in views)


def concatenate(batches: Iterable[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Join the samples of a shard's views."""
    parts = list(batches)
    return {key: torch.cat([part.pop(key) for part in parts]) for key in list(parts[0])}


def count_rows(shard: dict[str, Tensor]) -> int:
    return len(next(iter(shard.values())))


def _crop(image: Tensor, view: View, config: Config, device: torch.device) -> Tensor:
    size, random = (view.rows * config.scale, view.columns * config.scale), np.random.default_rng([view.seed, 1])
    top, left, height, width = (int(value / view.size) for value in (view.top, view.left, *size))
    # Warping blurs a little, which only the shrinking that follows hides.
    if view.size < 1 and random.random() < config.warp_share:
        crop = warped_crop(image[..., : view.source.height, :], top, left, height, width, random).to(device)
    else:
        crop = image[..., top : top + height, left : left + width].to(device)
    return crop if view.size == 1 else resize(crop, size).clamp(0, 1)


def _decode(source: Source) -> tuple[Tensor, Tensor | None]:
    return read_luma(source.hr)[None], read_own_lr(source.lr, source.hr)[None] if source.lr else None


def read_pairs(views: Sequence[View], config: Config, device: torch.device) -> Iterator[Pair]:
    """Read and degrade the views of one shard."""
    scale = config.scale
    by_image = [list(its_views) for _, its_views in groupby(views, key=lambda view: view.source)]
    decoded = read_ahead(_decode, [its_views[0].source for its_views in by_image])
    for its_views, (image, own_lr) in zip(by_image, decoded, strict=True):
        for view in its_views:
            random = np.random.default_rng(view.seed)
            hr = apply_pose(_crop(image, view, config, device), view.pose).contiguous()
            if own_lr is None:
                hr = vary_truth(hr, scale, config.degradation, random)
                lr = degrade(hr, scale, config.degradation, random)
            else:
                top, left = view.top // scale, view.left // scale
                lr = apply_pose(own_lr[..., top : top + view.rows, left : left + view.columns].to(device), view.pose)
            yield Pair(lr, hr, view.rate, random)
