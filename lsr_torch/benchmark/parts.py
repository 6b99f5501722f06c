"""The parts of the benchmark. Each measures one thing and returns rows of plain data."""

from functools import partial
from itertools import chain, pairwise
from pathlib import Path

import torch
from torch import Tensor

from lsr_torch.benchmark.arena import Arena, Job
from lsr_torch.benchmark.c_export import c_contenders
from lsr_torch.benchmark.contenders import lanczos_contender, model_contenders, onnx_models
from lsr_torch.benchmark.onnx_runtime import require_onnx_timing
from lsr_torch.benchmark.peer_contenders import installed_runtimes, network_contenders, shape_contenders
from lsr_torch.benchmark.race import MIB, Rows, add_speeds, peak_mib, race
from lsr_torch.benchmark.shaders import race_shaders
from lsr_torch.benchmark.startup import time_startup
from lsr_torch.benchmark.variants import growing_variants
from lsr_torch.benchmark.video import time_video
from lsr_torch.datasets.scene import scene
from lsr_torch.devices import thread_count
from lsr_torch.errors import LSRError
from lsr_torch.imaging.colour import WHITE
from lsr_torch.media.picture import Frame, Metadata
from lsr_torch.models.layer import LSR
from lsr_torch.models.shipped import DEFAULT_VIDEO_MODEL
from lsr_torch.peers.peer import TORCH
from lsr_torch.upscaling.choosing.sources import choose_for_picture

Runs = dict[tuple[str, str], list[float]]
# How often the large image repeats the frame, down and across.
REPEATS = (5, 2)
# The sides of the pictures that choosing is timed on, as multiples of the frame's. From 720p they reach 4K.
CHOOSING_SIZES = (0.2, 0.5, 1, 3)
C_PEER = "SESR-M5"


class CannotRunError(LSRError):
    """A part that makes no sense with these settings."""


def compare(arena: Arena) -> Rows:
    """Our models against the peers, each under every runtime that is installed."""
    runtimes = installed_runtimes()
    entries = chain(
        model_contenders(arena),
        network_contenders(arena, runtimes),
        [lanczos_contender(arena)],
        shape_contenders(arena, [TORCH, *runtimes]),
    )
    rows = race(arena, entries)
    add_speeds(rows)
    return rows


def steps(arena: Arena) -> Rows:
    rows = []
    for name, model in arena.models.items():
        timings = arena.time({step: Job(run, arena.luma) for step, run in growing_variants(model).items()})
        # Differences magnify noise, and noise only ever adds time, so they are taken between the fastest runs.
        totals = [0, *(timing.fastest_ns for timing in timings.values())]
        for step, (before, after) in zip(timings, pairwise(totals), strict=True):
            added = after - before
            rows.append({"name": name, "step": step, "ns_per_pixel": added, "share": added / totals[-1]})
    return rows


def _two_ways(arena: Arena, ways: dict[str, dict[str, Job]], ratio: str, earlier: Runs | None = None) -> Rows:
    """Time every model in two ways, and give the second's time per pixel over the first's as `ratio`."""
    timings = arena.time({(way, name): ways[way][name] for name in arena.models for way in ways}, earlier)
    rows: Rows = []
    for name in arena.models:
        times = {f"{way}_ns": timings[way, name].ns_per_pixel for way in ways}
        first, second = times.values()
        rows.append({"name": name, **times, ratio: second / first})
    return rows


def _jobs(arena: Arena, lr: Tensor) -> dict[str, Job]:
    return {name: Job(model, lr) for name, model in arena.models.items()}


def _on_one_thread(model: LSR, lr: Tensor) -> Tensor:
    with thread_count(1):
        return model(lr)


def threads(arena: Arena) -> Rows:
    if arena.device.type != "cpu" or torch.get_num_threads() == 1:
        raise CannotRunError("it needs the CPU and at least two threads")
    alone = {name: Job(partial(_on_one_thread, model), arena.luma) for name, model in arena.models.items()}
    return _two_ways(arena, {"all_threads": _jobs(arena, arena.luma), "one_thread": alone}, "speed_up")


def size(arena: Arena) -> Rows:
    """The frame against ten copies of it, which keeps the content the same. Working memory leaves out the output."""
    ways = {"frame": _jobs(arena, arena.luma), "tenfold": _jobs(arena, arena.luma.repeat(1, 1, *REPEATS))}
    # The run that measures memory is timed too, so that a slow model enlarges the large image only once.
    earlier: Runs = {(way, name): [] for name in arena.models for way in ways}
    working: dict[str, dict[str, float]] = {name: {} for name in arena.models}
    for (way, name), times in earlier.items():
        job = ways[way][name]
        working[name][f"{way}_working_mib"] = max(peak_mib(job, times) - job.lr.nbytes * arena.scale**2 / MIB, 0)
    return [row | working[row["name"]] for row in _two_ways(arena, ways, "ratio", earlier)]


def colour(arena: Arena) -> Rows:
    return _two_ways(arena, {"luma": _jobs(arena, arena.luma), "rgb": _jobs(arena, arena.rgb)}, "ratio")


def _choosing_at(arena: Arena, factor: float) -> Rows:
    height, width = (max(round(side * factor), arena.scale) for side in arena.size)
    rgb = scene(arena.scale, (height, width)).to(arena.device)
    frame = Frame.from_array((rgb[0] * WHITE).round().byte().permute(1, 2, 0).contiguous().cpu().numpy(), Metadata())
    jobs = [Job(lambda _: choose_for_picture([frame], Path()), rgb), *_jobs(arena, rgb).values()]
    choice, *times = (timing.ns_per_pixel for timing in arena.time(dict(enumerate(jobs))).values())
    return [
        arena.output_size(rgb) | {"enlarging_ns": time, "choosing_ns": choice, "share": choice / time} for time in times
    ]


def choosing(arena: Arena) -> Rows:
    """Time `auto` relative to each model's enlargement, on a lossless picture, which is the slowest kind to judge."""
    by_factor = {factor: _choosing_at(arena, factor) for factor in CHOOSING_SIZES}
    return [
        {"name": name, **by_factor[1][index], "sizes": [rows[index] for rows in by_factor.values()]}
        for index, name in enumerate(arena.models)
    ]


def video(arena: Arena) -> Rows:
    name = DEFAULT_VIDEO_MODEL if DEFAULT_VIDEO_MODEL in arena.models else next(iter(arena.models))
    height, width = (2 * -(-side // 4) for side in arena.size)  # Half of the frame, and even, as H.264 needs.
    rates = time_video(arena.models[name], arena.frames, (height, width))
    clip = {"name": name, "input": f"{width}x{height}"}
    return [clip | {"pipeline": pipeline, "frames_a_second": rate} for pipeline, rate in rates.items()]


def startup(arena: Arena) -> Rows:
    seconds = time_startup(arena.device)
    return [seconds | {"added_seconds": seconds["upscale_seconds"] - seconds["import_seconds"]}]


def onnx(arena: Arena) -> Rows:
    require_onnx_timing()
    return race(arena, onnx_models(arena))


def c(arena: Arena) -> Rows:
    """Each cascade's C, with its time over its own kernels', and a peer. All run on one thread."""
    cascades = {name: model for name, model in arena.models_to_export.items() if model.network.family == "cascade"}
    if arena.device.type != "cpu" or not cascades:
        raise CannotRunError("it needs the CPU and a cascade")
    with thread_count(1):
        peers = shape_contenders(arena, installed_runtimes(), [C_PEER])
        rows = race(arena, chain(c_contenders(arena, cascades), peers))
    for before, row in pairwise([{}, *rows]):
        row["over_kernels"] = row["ns_per_pixel"] / before["ns_per_pixel"] if row["backend"].startswith("C,") else None
    return rows


def shader(arena: Arena) -> Rows:
    """Each cascade's shader and the user's own, under FFmpeg's libplacebo filter."""
    cascades = {name: model for name, model in arena.models_to_export.items() if model.network.family == "cascade"}
    if arena.scale != 2 or not cascades:
        raise CannotRunError("it needs a cascade at scale 2")
    return race_shaders(arena, cascades)
