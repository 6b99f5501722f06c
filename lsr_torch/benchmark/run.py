"""One run of the benchmark, from its settings to a report of plain data."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from lsr_torch.benchmark import parts as all_parts
from lsr_torch.benchmark.arena import Arena
from lsr_torch.benchmark.contenders import LANCZOS
from lsr_torch.benchmark.libplacebo import FilterError
from lsr_torch.benchmark.machine import describe_machine
from lsr_torch.benchmark.quality import measure_quality
from lsr_torch.benchmark.race import INT8_NOTE
from lsr_torch.benchmark.shaders import SOFTWARE_NOTE
from lsr_torch.datasets.scene import SCENE_NAME, scene
from lsr_torch.devices import resolve_device
from lsr_torch.errors import CompilerError, MissingExtraError, ModelFileError, UsageError
from lsr_torch.evaluation.datasets import open_sets
from lsr_torch.evaluation.names import brief_names, distinct_names
from lsr_torch.evaluation.protocol import DEFAULT_SCALE, Protocol
from lsr_torch.imaging.colour import to_luma
from lsr_torch.media import read_image
from lsr_torch.models.files import load
from lsr_torch.models.layer import LSR
from lsr_torch.models.shipped import SHIPPED
from lsr_torch.peers.files import load_models
from lsr_torch.peers.peer import Peer
from lsr_torch.peers.shapes import SHAPES

log = logging.getLogger(__name__)


def _shipped_models(scale: int, device: torch.device) -> dict[str, LSR]:
    models = {}
    for name in (name for name, scales in SHIPPED.items() if scale in scales):
        try:
            models[name] = load(name, scale, device)
        except ModelFileError as error:
            log.warning("Left out %s: %s", name, error)
    if not models:
        raise UsageError(f"there is no shipped model at scale {scale}: name a model file with --model")
    return models


def _load(
    sources: Sequence[str], exported: Sequence[str], scale: int | None, device: torch.device
) -> tuple[dict[str, LSR], dict[str, Peer], list[str]]:
    """Return our models and the user's networks by name, and the names of the `exported` sources.

    If none of ours is asked for, all shipped ones are taken.
    """
    loaded = load_models(sources, scale, device)
    # A file that is named like a contender of the benchmark's own goes by its path.
    taken = {name: name for name in (*SHIPPED, *SHAPES, LANCZOS)}
    names = brief_names(taken | {source: Path(source).stem for source in loaded})
    models = {names[source]: model for source, model in loaded.items() if isinstance(model, LSR)}
    networks = {names[source]: network for source, network in loaded.items() if isinstance(network, Peer)}
    scale = next((model.scale for model in loaded.values()), scale or DEFAULT_SCALE)
    models = models or _shipped_models(scale, device)
    for source in exported:
        if names.get(source, source) not in models:
            raise UsageError(f"--exported {source} is not among the models that are timed: {', '.join(models)}")
    return models, networks, [names.get(source, source) for source in exported]


def _read_pictures(arena: Arena, paths: Sequence[Path]) -> dict[str, torch.Tensor]:
    named = dict(zip(distinct_names(paths), paths, strict=True))
    return {name: scene(arena.scale, arena.size, read_image(path)).to(arena.device) for name, path in named.items()}


def _describe_input(arena: Arena, lr: torch.Tensor) -> dict[str, float]:
    return {**arena.output_size(lr), "hard_share": float(arena.hard_pixels(lr).mean())}


@torch.no_grad()
def run_benchmark(
    parts: Sequence[str],
    *,
    models: Sequence[str],
    exported: Sequence[str],
    scale: int | None,
    device: str,
    size: tuple[int, int],
    crop: int,
    rounds: int,
    frames: int,
    quality: Path | None,
    pictures: Sequence[Path],
    shaders: Sequence[Path],
) -> dict[str, Any]:
    """Run the functions of `benchmark.parts` with these names. `size` is the output's (width, height)."""
    target = resolve_device(device)
    loaded, networks, exported = _load(models, exported, scale, target)
    scale = next(iter(loaded.values())).scale
    if min(*size, crop) < scale:
        raise UsageError(f"the size and the crop are of the output, so they need at least {scale} pixels a side")
    arena = Arena(loaded, scale, target, (size[1], size[0]), crop, rounds, frames, networks, exported=exported)
    arena.pictures, arena.shaders = _read_pictures(arena, pictures), shaders
    report: dict[str, Any] = {
        "machine": describe_machine(target),
        "scale": scale,
        "rounds": rounds,
        "image": {"name": SCENE_NAME, **_describe_input(arena, arena.luma)},
        "crop": _describe_input(arena, arena.crop),
        "pictures": [{"name": name, **_describe_input(arena, to_luma(lr))} for name, lr in arena.pictures.items()],
        "fallbacks": arena.fallbacks,
        "skipped": {},
    }
    if quality:  # This comes first, so that a wrong folder fails before any timing.
        (arena.scored_set,) = open_sets([quality], Protocol(scale))
        report["quality"] = measure_quality(arena, arena.scored_set)
    for part in dict.fromkeys(parts):
        log.info("Timing: %s", part)
        try:
            report[part] = getattr(all_parts, part)(arena)
        except (all_parts.CannotRunError, CompilerError, FilterError, MissingExtraError) as error:
            report["skipped"][part] = str(error)
    in_int8 = any(row.get("int8") for part in parts for row in report.get(part, ()))
    in_software = any(row["software"] for row in report.get("shader", ()))
    report["notes"] = [INT8_NOTE] * in_int8 + [SOFTWARE_NOTE] * in_software
    return report
