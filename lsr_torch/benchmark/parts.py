"""The parts of the benchmark. Each measures one thing and returns rows of plain data."""

import logging
from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lsr_torch.benchmark import contenders
from lsr_torch.benchmark.arena import Arena, Job
from lsr_torch.benchmark.c_export import c_contenders
from lsr_torch.benchmark.memory import peak_bytes
from lsr_torch.benchmark.steps import growing_variants
from lsr_torch.benchmark.timing import timed
from lsr_torch.benchmark.video import time_video
from lsr_torch.devices import thread_count
from lsr_torch.errors import LSRError, MissingExtraError
from lsr_torch.extras import require_extra
from lsr_torch.imaging.colour import WHITE
from lsr_torch.media.picture import Frame, Metadata
from lsr_torch.models.layer import LSR
from lsr_torch.models.shipped import VIDEO_MODEL
from lsr_torch.peers.onnx_files import require_onnx_runtime
from lsr_torch.peers.peer import TORCH
from lsr_torch.upscaling.choosing.sources import choose_for_picture

log = logging.getLogger(__name__)

Rows = list[dict[str, Any]]
Runs = dict[tuple[str, str], list[float]]
MIB = 2**20
# How often the large image repeats the frame, down and across.
REPEATS = (5, 2)
C_PEER = "SESR-M5"


class CannotRunError(LSRError):
    """A part that makes no sense with these settings."""


def _peak_mib(job: Job, times: list[float]) -> float:
    """Run a job once, and add its seconds to `times`."""
    # Warmed up on a corner, so that loading code is not counted, but a runtime's own pool of buffers is.
    job.warm_up()
    return peak_bytes(partial(timed, job, job.lr.device, times), job.lr.device) / MIB


def _race(arena: Arena, entries: Iterable[contenders.Contender]) -> Rows:
    field = list(entries)
    peaks = [_peak_mib(entry.job, []) for entry in field]
    timings = arena.time({index: entry.job for index, entry in enumerate(field)})
    return [
        {key: getattr(entry, key) for key in ("name", "kind", "backend", "detail", "image")}
        | {"device": entry.job.lr.device.type, **arena.output_size(entry.job.lr), **asdict(timing), "peak_mib": peak}
        for entry, timing, peak in zip(field, timings.values(), peaks, strict=True)
    ]


def _require_onnx_runtime() -> None:
    require_extra("onnx", "Timing under ONNX Runtime")
    require_onnx_runtime("Timing under ONNX Runtime")


def compare(arena: Arena) -> Rows:
    """Models against peers, with each one's speed as a multiple of each peer's under PyTorch, and each network's."""
    groups = [contenders.model_contenders(arena), contenders.network_contenders(arena), contenders.torch_peers(arena)]
    try:
        _require_onnx_runtime()
        groups.append(contenders.onnx_peers(arena))
    except MissingExtraError as error:
        log.warning("%s", error)
    rows = _race(arena, chain(*groups))
    peers = [row for row in rows if (row["kind"], row["backend"]) == ("peer", TORCH) or row["kind"] == "network"]
    for row in rows:
        row["speed_over"] = {peer["name"]: peer["ns_per_pixel"] / row["ns_per_pixel"] for peer in peers}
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
    """Time every model in two ways, and give the second's time a pixel over the first's as `ratio`."""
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
        working[name][f"{way}_working_mib"] = max(_peak_mib(job, times) - job.lr.nbytes * arena.scale**2 / MIB, 0)
    return [row | working[row["name"]] for row in _two_ways(arena, ways, "ratio", earlier)]


def colour(arena: Arena) -> Rows:
    return _two_ways(arena, {"luma": _jobs(arena, arena.luma), "rgb": _jobs(arena, arena.rgb)}, "ratio")


def choosing(arena: Arena) -> Rows:
    """What `auto` costs beside each model's enlargement. A lossless picture is the dearest to judge."""
    frame = Frame.from_array(
        (arena.rgb[0] * WHITE).round().byte().permute(1, 2, 0).contiguous().cpu().numpy(), Metadata()
    )
    choice = Job(lambda _: choose_for_picture([frame], Path()), arena.rgb)
    ways = {"enlarging": _jobs(arena, arena.rgb), "choosing": dict.fromkeys(arena.models, choice)}
    return _two_ways(arena, ways, "share")


def video(arena: Arena) -> Rows:
    name = VIDEO_MODEL if VIDEO_MODEL in arena.models else next(iter(arena.models))
    rates = time_video(arena.models[name], frames=arena.frames)
    return [{"name": name, "pipeline": pipeline, "frames_a_second": rate} for pipeline, rate in rates.items()]


def onnx(arena: Arena) -> Rows:
    _require_onnx_runtime()
    return _race(arena, contenders.onnx_models(arena))


def c(arena: Arena) -> Rows:
    """Each cascade's C on one thread, with its time over its own kernels', and a peer under ONNX Runtime."""
    cascades = {name: model for name, model in arena.models.items() if model.network.family == "cascade"}
    if arena.device.type != "cpu" or not cascades:
        raise CannotRunError("it needs the CPU and a cascade")
    with thread_count(1):
        groups = [c_contenders(arena, cascades)]
        try:
            _require_onnx_runtime()
            groups.append(contenders.onnx_peers(arena, [C_PEER]))
        except MissingExtraError as error:
            log.warning("%s", error)
        rows = _race(arena, chain(*groups))
    for before, row in pairwise([{}, *rows]):
        row["over_kernels"] = row["ns_per_pixel"] / before["ns_per_pixel"] if row["backend"].startswith("C,") else None
    return rows
