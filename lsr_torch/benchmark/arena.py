"""What every part of the benchmark shares: the models, the image, and how long to measure."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from lsr_torch.benchmark.timing import time_in_turns
from lsr_torch.datasets.scene import scene
from lsr_torch.evaluation.datasets import ImageSet
from lsr_torch.features.representations import PATCH
from lsr_torch.features.windows import box_variance
from lsr_torch.imaging.colour import to_luma
from lsr_torch.kernels.self_check import fallback_reason
from lsr_torch.models.layer import LSR
from lsr_torch.models.paper import padded_ilr
from lsr_torch.peers.peer import Peer
from lsr_torch.training.config.schema import PaperConfig

Key = TypeVar("Key", bound=Hashable)
Run = Callable[[Tensor], object]
# Enough of an image to compile kernels and load libraries on, in LR pixels a side.
_WARM_UP_SIDE = 16


@dataclass(frozen=True)
class Job:
    """Something to time, with its input."""

    run: Run
    lr: Tensor

    def __call__(self) -> object:
        return self.run(self.lr)

    def warm_up(self) -> None:
        self.run(self.lr[..., :_WARM_UP_SIDE, :_WARM_UP_SIDE].contiguous())


@dataclass(frozen=True)
class Timing:
    """In nanoseconds per output pixel: the median run, the fastest and the slowest."""

    ns_per_pixel: float
    fastest_ns: float
    slowest_ns: float
    runs: int


@dataclass
class Arena:
    """`size` is the output's (height, width), and `crop_side` the side of the output that slow contenders make.

    `networks` are the user's own peers, and `pictures` the inputs that the models are timed on beside the frame.
    `exported` names the models whose exports are timed, if that is not all of them. `shaders` are the user's own
    shader files, and `scored_set` holds the images that quality is measured on.
    """

    models: dict[str, LSR]
    scale: int
    device: torch.device
    size: tuple[int, int]
    crop_side: int
    rounds: int
    frames: int
    networks: dict[str, Peer] = field(default_factory=dict)
    pictures: dict[str, Tensor] = field(default_factory=dict)
    exported: Sequence[str] = ()
    shaders: Sequence[Path] = ()
    scored_set: ImageSet | None = None

    @property
    def models_to_export(self) -> dict[str, LSR]:
        return {name: self.models[name] for name in self.exported or self.models}

    @cached_property
    def rgb(self) -> Tensor:
        return scene(self.scale, self.size).to(self.device)

    @cached_property
    def luma(self) -> Tensor:
        return to_luma(self.rgb)

    @cached_property
    def crop(self) -> Tensor:
        """A crop of the luma, on the CPU, with about the same share of hard pixels, since the time depends on that."""
        luma = self.luma.cpu()
        hard = functional.avg_pool2d(self.hard_pixels(luma), self.scale)
        height, width = (min(max(self.crop_side // self.scale, 1), length) for length in luma.shape[-2:])
        stride = max(min(height, width) // 8, 1)
        shares = functional.avg_pool2d(hard, (height, width), stride)
        top, left = (at * stride for at in divmod(int((shares - hard.mean()).abs().argmin()), shares.shape[-1]))
        return luma[..., top : top + height, left : left + width].contiguous()

    @cached_property
    def fallbacks(self) -> dict[str, str]:
        """Why, for each model whose Triton kernels failed their self-check, the reference runs in their place."""
        reasons = {name: fallback_reason(Job(model, self.luma).warm_up) for name, model in self.models.items()}
        return {name: reason for name, reason in reasons.items() if reason}

    def hard_pixels(self, luma: Tensor) -> Tensor:
        """Mark with 1 the output pixels that the paper calls hard."""
        return (box_variance(padded_ilr(luma, self.scale), PATCH) > PaperConfig().variance_threshold).float()

    def output_size(self, lr: Tensor) -> dict[str, int]:
        return {"width": lr.shape[-1] * self.scale, "height": lr.shape[-2] * self.scale}

    def time(self, jobs: Mapping[Key, Job], earlier: Mapping[Key, list[float]] | None = None) -> dict[Key, Timing]:
        """Time the jobs in turns. `earlier` holds the seconds of runs already made, which count too."""
        for job in jobs.values():
            job.warm_up()
        timings = {}
        for key, seconds in time_in_turns(jobs, self.rounds, self.device, earlier).items():
            times = [value * 1e9 / (jobs[key].lr[0, 0].numel() * self.scale**2) for value in seconds]
            timings[key] = Timing(median(times), min(times), max(times), len(times))
        return timings
