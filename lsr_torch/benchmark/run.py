"""One run of the benchmark, from its settings to a report of plain data."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from lsr_torch.benchmark import parts as all_parts
from lsr_torch.benchmark.arena import Arena
from lsr_torch.benchmark.machine import describe_machine
from lsr_torch.benchmark.quality import measure_quality
from lsr_torch.devices import resolve_device
from lsr_torch.errors import MissingExtraError, ModelFileError, UsageError
from lsr_torch.evaluation.datasets import open_sets
from lsr_torch.evaluation.protocol import DEFAULT_SCALE, Protocol
from lsr_torch.evaluation.scene import SCENE_NAME
from lsr_torch.models.files import load
from lsr_torch.models.layer import LSR
from lsr_torch.models.shipped import SHIPPED

log = logging.getLogger(__name__)


def _load_models(sources: Sequence[str], scale: int | None, device: torch.device) -> dict[str, LSR]:
    """Load the models asked for, all at the first one's scale, or else every shipped model of that scale."""
    models = {}
    if not sources:
        scale = scale or DEFAULT_SCALE
        for name in (name for name, scales in SHIPPED.items() if scale in scales):
            try:
                models[name] = load(name, scale, device)
            except ModelFileError as error:
                log.warning("Left out %s: %s", name, error)
        if not models:
            raise UsageError(f"there is no shipped model at scale {scale}: name a model file with --model")
    stems = [Path(source).stem for source in dict.fromkeys(sources)]
    for source, stem in zip(dict.fromkeys(sources), stems, strict=True):
        models[stem if stems.count(stem) == 1 else source] = model = load(source, scale, device)
        scale = model.scale
    return models


def _describe_input(arena: Arena, lr: torch.Tensor) -> dict[str, float]:
    return {**arena.output_size(lr), "hard_share": float(arena.hard_pixels(lr).mean())}


@torch.no_grad()
def run_benchmark(
    parts: Sequence[str],
    *,
    models: Sequence[str],
    scale: int | None,
    device: str,
    size: tuple[int, int],
    crop: int,
    rounds: int,
    frames: int,
    quality: Path | None,
) -> dict[str, Any]:
    """Run the functions of `bench.parts` with these names. `size` is the output's (width, height)."""
    target = resolve_device(device)
    loaded = _load_models(models, scale, target)
    scale = next(iter(loaded.values())).scale
    if min(*size, crop) < scale:
        raise UsageError(f"the size and the crop are of the output, so they need at least {scale} pixels a side")
    arena = Arena(loaded, scale, target, (size[1], size[0]), crop, rounds, frames)
    report: dict[str, Any] = {
        "machine": describe_machine(target),
        "scale": scale,
        "rounds": rounds,
        "image": {"name": SCENE_NAME, **_describe_input(arena, arena.luma)},
        "crop": _describe_input(arena, arena.crop),
        "skipped": {},
    }
    if quality:  # First, so that a wrong folder costs no wait.
        (images,) = open_sets([quality], Protocol(scale))
        report["quality"] = measure_quality(arena, images)
    for part in dict.fromkeys(parts):
        log.info("Timing: %s", part)
        try:
            report[part] = getattr(all_parts, part)(arena)
        except (all_parts.CannotRunError, MissingExtraError) as error:
            report["skipped"][part] = str(error)
    return report
