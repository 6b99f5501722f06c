"""Timing and scoring our shaders and other people's, under FFmpeg."""

import logging
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from skimage.data import astronaut
from torch import Tensor

from lsr_torch.benchmark.arena import Arena
from lsr_torch.benchmark.libplacebo import FilterError, Signal, filtered, find_driver, time_frames
from lsr_torch.benchmark.race import Row, Rows
from lsr_torch.benchmark.shader_costs import Costs, model_costs, text_costs
from lsr_torch.datasets.scene import SCENE_NAME
from lsr_torch.errors import MediaError
from lsr_torch.evaluation.datasets import ImageSet, Sample, shrunk_sample
from lsr_torch.evaluation.names import brief_names
from lsr_torch.evaluation.protocol import Protocol, mean_score
from lsr_torch.imaging.colour import WHITE
from lsr_torch.interop.glsl import export_glsl
from lsr_torch.interop.glsl.passes import SCALE
from lsr_torch.interop.glsl.text import cascade_of
from lsr_torch.models.layer import LSR

log = logging.getLogger(__name__)

NO_SHADER = "No shader"
SOFTWARE_NOTE = "The shaders ran on a software driver, which is a CPU, so their times are only a guide to a GPU's."
_PROTOCOL = Protocol(SCALE)
_CPU = torch.device("cpu")


def _samples(images: ImageSet | None) -> list[Sample]:
    if images is None:
        return [shrunk_sample(Path(), torch.from_numpy(astronaut()).permute(2, 0, 1)[None] / WHITE, _PROTOCOL)]
    samples = []
    for path in images.hr_files:
        try:
            samples.append(images.read(path, _PROTOCOL, _CPU))
        except MediaError:  # The error was already reported when the models were scored.
            continue
    return samples


def _levels(luma: Tensor) -> np.ndarray:
    return (luma[0, 0].cpu() * WHITE).round().byte().numpy()


def _as_clip(samples: Sequence[Sample]) -> np.ndarray:
    """A clip has one size, so the smaller pictures are mirrored to fill it. Each shader then compiles only once."""
    pictures = [_levels(sample.lr) for sample in samples]
    size = np.max([picture.shape for picture in pictures], axis=0)
    return np.stack([np.pad(each, [(0, more) for more in size - each.shape], "symmetric") for each in pictures])


def _psnr(enlarged: Sequence[Tensor], samples: Sequence[Sample]) -> float:
    cut = (sr[..., : each.hr.shape[-2], : each.hr.shape[-1]] for sr, each in zip(enlarged, samples, strict=True))
    return mean_score(_PROTOCOL.score(sr, each.hr) for sr, each in zip(cut, samples, strict=True)).psnr


def _scores(files: Mapping[str, Path | None], samples: Sequence[Sample]) -> dict[str, float]:
    """Score each shader. The first file is None, for no shader, and a shader that gives the same output never ran."""
    clip, plain, scores = _as_clip(samples), None, {}
    for name, path in files.items():
        log.info("Scoring: %s", name)
        try:
            frames = filtered(clip, path, Signal())
        except FilterError as error:
            raise FilterError(f"{name}: {error}") from None
        if plain is None:
            plain = frames
        elif np.array_equal(frames, plain):
            raise FilterError(f"{name} changed nothing: it must run on a YCbCr picture that is being doubled")
        scores[name] = _psnr([torch.tensor(frame)[None, None] / WHITE for frame in frames], samples)
    return scores


def _times(files: Mapping[str, Path | None], arena: Arena) -> dict[str, Row]:
    luma = _levels(arena.luma)
    turns = [{name: time_frames(luma, path, arena.frames) for name, path in files.items()} for _ in range(arena.rounds)]
    return {
        name: {
            "frame_ms": 1000 * median(turn[name].seconds for turn in turns),
            "frame_cpu_ms": 1000 * median(turn[name].cpu_seconds for turn in turns),
        }
        for name in files
    }


def race_shaders(arena: Arena, cascades: Mapping[str, LSR]) -> Rows:
    """One row for the filter's own scaler, one for each cascade, and one for each of the arena's shader files."""
    driver, samples = find_driver(), _samples(arena.scored_set)
    taken = {name: name for name in (NO_SHADER, *cascades)}
    names = brief_names(taken | {str(path): path.stem for path in arena.shaders})
    files: dict[str, Path | None] = {NO_SHADER: None}
    facts: dict[str, dict[str, Any]] = {NO_SHADER: {"kind": "scaler", **dict.fromkeys(Costs._fields)}}
    with tempfile.TemporaryDirectory() as folder:
        for index, (name, model) in enumerate(cascades.items()):
            files[name] = path = Path(folder, f"{index}.glsl")
            export_glsl(model, path)
            enlarged = [model(each.lr.to(arena.device)).cpu() for each in samples]
            costs = model_costs(cascade_of(model), arena.luma)
            facts[name] = {"kind": "model", "layer_psnr": _psnr(enlarged, samples), **costs._asdict()}
        for path in arena.shaders:
            files[names[str(path)]] = path
            costs = text_costs(path.read_text("utf-8", errors="replace"), arena.luma.shape[-1], arena.luma.shape[-2])
            facts[names[str(path)]] = {"kind": "shader", **costs._asdict()}
        scores, times = _scores(files, samples), _times(files, arena)
    shared = {"scored_on": arena.scored_set.name if arena.scored_set else SCENE_NAME, **driver._asdict()}
    return [
        {"name": name, **times[name], "psnr": scores[name], "layer_psnr": None} | facts[name] | shared for name in files
    ]
