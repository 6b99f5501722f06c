"""Estimating a run's memory before it starts. On a CPU, measured peaks lie somewhat below it."""

import logging
import math
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import psutil
import torch

from lsr_torch.errors import TrainingError
from lsr_torch.features.hog import HOG_SIZE
from lsr_torch.features.representations import PATCH
from lsr_torch.kernels.choice import uses_kernels
from lsr_torch.stages.structure import TERMS
from lsr_torch.training.config.schema import CascadeConfig, Config, PaperConfig
from lsr_torch.training.config.tuning import Tuning
from lsr_torch.training.data.corpus import Source
from lsr_torch.training.data.sampling import MIN_SHARDS, SHARD_SAMPLES
from lsr_torch.training.paper.features import feature_count
from lsr_torch.training.paper.recipe import BRANCHES
from lsr_torch.training.runs.workers import Workers

log = logging.getLogger(__name__)

GIB = 2**30
LIBRARIES = 1.0 * GIB
VIEW = 0.15 * GIB  # One view's maps and patches.
IMAGE_BYTES_PER_PIXEL = 24  # While it is decoded and turned to luma.
XGBOOST_BYTES_PER_ROW = 48  # Gradients, predictions, labels and row indices, which stay in memory.
LARGEST_CLUSTER = 2.5  # The largest cluster is assumed to be this many times the mean size.
TUNING_ROUND = GIB // 4  # The bytes of crops that tuning holds at once.

# Maps each setting to the bytes of memory that it controls.
Needs = dict[str, float]


def _largest_regressor(config: PaperConfig) -> tuple[str, float, int]:
    """Return the branch that needs most memory, the samples in its largest cluster, and the bytes per sample.

    Branches are fitted one at a time, so only that one counts.
    """
    name = max(BRANCHES, key=lambda name: getattr(config, name).samples * feature_count(getattr(config, name)))
    settings = getattr(config, name)
    return name, settings.samples * min(LARGEST_CLUSTER / settings.clusters, 1), feature_count(settings) + 4


def _paper_needs(config: PaperConfig, threads: int) -> tuple[Needs, Needs]:
    name, cluster, row = _largest_regressor(config)
    samples = getattr(config, name).samples
    shards = 2 * threads * min(SHARD_SAMPLES, samples / MIN_SHARDS)
    pilot = config.pilot_samples * 4.0 * (PATCH**2 + HOG_SIZE)
    fixed = {f"{name}.samples": cluster * XGBOOST_BYTES_PER_ROW + shards * row}
    return fixed, {"pilot_samples": pilot, f"{name}.samples": (samples + cluster) * row}


def _cascade_needs(config: CascadeConfig, threads: int) -> tuple[Needs, Needs]:
    stages = config.spec.stages
    stage = replace(max(stages, key=lambda stage: stage.depth), carry=0)  # Stages are fitted in turn, with no carry.
    size, components = stage.coefficients, stage.components
    row = 2 * size + stage.features + 3 * 4 * components + 4
    partition = min(config.partition_samples, config.samples)
    sums = 2**stage.depth * size * (size + components) * (4 * 2 * threads + 8 * 5)
    fixed = {
        "partition_samples": float(partition * (3 * stage.features + XGBOOST_BYTES_PER_ROW * 4 + 8 * components)),
        "depth": float(sums + sum(each.forest_size for each in stages)),
        "samples": threads * min(SHARD_SAMPLES, config.samples / MIN_SHARDS) * row,
    }
    pilot = config.pilot_samples * 4.0 * (stage.pixels_read + stage.pixels_written + TERMS)
    return fixed, {"samples": float(config.samples * row), "pilot_samples": pilot}


def _tuning_needs(config: CascadeConfig, tuning: Tuning, device: torch.device) -> Needs:
    stages, cell = config.spec.stages, 0.0
    for stage in stages:
        visit = 2 * (stage.coefficients + stage.components)
        if not uses_kernels("auto", device):  # Autograd keeps each cell's windows and summed leaves.
            visit += 4 * stage.leaf_size + 8 * stage.pixels_read
        elif device.type != "cpu":  # The Triton kernels keep its windows and codes, and sort its leaves.
            visit += stage.pixels_read + stage.features // 4 + 10 * stage.trees
        cell += 2 * stage.state_values + stage.density * visit
    if device.type != "cpu":  # The running stage also holds its windows' gradients and its splits' slopes.
        cell += max(2 * (each.pixels_read + each.pixels_written) + 4 * each.trees * each.depth for each in stages)
    gathered = sum(stage.features + 2 * (stage.coefficients + stage.components) for stage in stages)
    return {
        "tuning.growth_samples": float(gathered * tuning.growth_samples if tuning.first_depth else 0),
        "tuning.crops": 4.0 * (tuning.crops + tuning.patterns) * tuning.crop_side**2 * cell + TUNING_ROUND,
        "depth": 4.0 * 7 * sum(stage.forest_size for stage in stages),
    }


def _available(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        # The estimate includes the libraries, which are already loaded.
        return torch.cuda.mem_get_info(device)[0] + cached + LIBRARIES
    free = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.is_file() else ""
    return min(free, int(limit) if limit.isdecimal() else math.inf)


def _needs(config: Config, workers: Workers, fits_trees: bool) -> tuple[Needs, Needs]:
    """Return what must be in the device's memory, and what may be spilled to disk instead."""
    threads = workers.threads
    fixed, stored = (
        _paper_needs(config, threads) if isinstance(config, PaperConfig) else _cascade_needs(config, threads)
    )
    if isinstance(config, CascadeConfig) and config.tuning:
        # Tuning comes after the samples are gone, so only the larger need counts.
        tuning = _tuning_needs(config, config.tuning, workers.device)
        fixed = tuning if not fits_trees or sum(tuning.values()) > sum(fixed.values()) else fixed
    fixed["--threads"] = threads * VIEW
    if not fits_trees or not workers.holds_samples:
        return fixed, {}
    if workers.device.type == "cuda" and workers.spills_by_itself:
        # The samples are in host memory, but nothing moves XGBoost's matrix off the GPU.
        if isinstance(config, PaperConfig):
            name, cluster, row = _largest_regressor(config)
            fixed[f"{name}.samples"] += cluster * row
        return fixed, {}
    return fixed, stored


def plan_memory(
    config: Config, sources: Sequence[Source], workers: Workers, scratch: Path, fits_trees: bool = True
) -> None:
    """Log the estimate. Spill the samples to `scratch` if they do not fit, and raise if even that is not enough."""
    fixed, stored = _needs(config, workers, fits_trees)
    on_gpu = workers.device.type == "cuda"
    memory = "GPU memory" if on_gpu else "memory"
    decoding = workers.decoders * max(source.height * source.width for source in sources) * IMAGE_BYTES_PER_PIXEL
    if not on_gpu:
        fixed["--threads"] += decoding
    elif decoding > (host := _available(torch.device("cpu"))):
        raise TrainingError(
            f"decoding {workers.decoders} images at once needs about {decoding / GIB:.1f} GiB of host memory, and "
            f"this run has {host / GIB:.1f} GiB. Lower --threads"
        )
    limit = config.memory_gib * GIB if config.memory_gib else _available(workers.device)
    least = LIBRARIES * workers.processes + sum(fixed.values())
    whole = least + sum(stored.values())
    if whole <= limit or (least <= limit and workers.spills_by_itself):
        log.info("Estimated %s: %.1f GiB, of %.1f GiB.", memory, whole / GIB, limit / GIB)
        return
    if least > limit:
        fixed["--workers"] = LIBRARIES * (workers.processes - 1)
        raise TrainingError(
            f"this run needs about {least / GIB:.1f} GiB of {memory} even with its samples on disk, and has "
            f"{limit / GIB:.1f} GiB. Lower {max(fixed, key=fixed.__getitem__)}"
            + (", or raise memory_gib" if config.memory_gib else "")
        )
    disk = shutil.disk_usage(scratch).free
    if sum(stored.values()) > disk:
        raise TrainingError(
            f"this run's samples need about {sum(stored.values()) / GIB:.1f} GiB, which fits neither in memory nor in "
            f"the {disk / GIB:.1f} GiB free at {scratch.parent}. Lower {max(stored, key=stored.__getitem__)}"
        )
    log.info("Estimated %s: %.1f GiB, with %.1f GiB of samples on disk.", memory, least / GIB, (whole - least) / GIB)
    workers.spill = scratch
