"""Timing contenders in the same turns, and setting each against the peers."""

from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from typing import Any

from lsr_torch.benchmark.arena import Arena, Job
from lsr_torch.benchmark.contenders import RGB, Contender
from lsr_torch.benchmark.memory import peak_bytes
from lsr_torch.benchmark.timing import timed
from lsr_torch.peers.peer import TORCH

Row = dict[str, Any]
Rows = list[Row]
MIB = 2**20
INT8_NOTE = "A network in int8 is timed as if it lost no quality: it is given the PSNR of its floats."
_TIME = "ns_per_pixel"


def peak_mib(job: Job, times: list[float]) -> float:
    """Run a job once, and add its seconds to `times`."""
    # Warming up on a corner leaves the loading of code out of the peak, but not the growth of a runtime's buffer pool.
    job.warm_up()
    return peak_bytes(partial(timed, job, job.lr.device, times), job.lr.device) / MIB


def _mark_fastest_runtimes(rows: Rows) -> None:
    fastest = {row["name"]: row for row in sorted(rows, key=lambda row: -row[_TIME])}
    for row in rows:
        row["fastest_runtime"] = row["kind"] in ("peer", "network") and row is fastest[row["name"]]


def race(arena: Arena, entries: Iterable[Contender]) -> Rows:
    field = list(entries)
    peaks = [peak_mib(entry.job, []) for entry in field]
    timings = arena.time(
        {
            (index, key): job
            for index, entry in enumerate(field)
            for key, job in {_TIME: entry.job, **entry.also}.items()
        }
    )
    rows = [
        {key: getattr(entry, key) for key in ("name", "kind", "backend", "detail", "image", "colour", "int8")}
        | {"device": entry.job.lr.device.type, **arena.output_size(entry.job.lr), **asdict(timings[index, _TIME])}
        | {key: timings[index, key].ns_per_pixel for key in entry.also}
        | {"peak_mib": peaks[index]}
        for index, entry in enumerate(field)
    ]
    _mark_fastest_runtimes(rows)
    return rows


def time_on(row: Row, colour: str) -> float | None:
    """A row's time on luma or on RGB, if it was timed on that."""
    if row["colour"] == colour:
        return row[_TIME]
    return row.get("rgb_ns") if colour == RGB else None


def add_speeds(rows: Rows) -> None:
    """Give each row its speed as a multiple of each peer's.

    `speed_over_fastest` takes the peer's fastest runtime, and the row's time on the peer's own kind of input.
    `speed_over` takes the peer under PyTorch, or a file under the runtime that it was saved for, on whatever input.
    """
    plain: dict[str, Row] = {}
    for row in rows:
        if row["kind"] == "network" or (row["kind"], row["backend"]) == ("peer", TORCH):
            plain.setdefault(row["name"], row)
    fastest = [row for row in rows if row["fastest_runtime"]]
    for row in rows:
        row["speed_over"] = {name: peer[_TIME] / row[_TIME] for name, peer in plain.items()}
        row["speed_over_fastest"] = {
            peer["name"]: peer[_TIME] / time for peer in fastest if (time := time_on(row, peer["colour"]))
        }
