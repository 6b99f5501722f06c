"""Timing calls in turns, so that a change in the machine's speed affects all of them equally."""

from collections.abc import Callable, Hashable, Mapping
from time import perf_counter
from typing import TypeVar

import torch

Key = TypeVar("Key", bound=Hashable)
Call = Callable[[], object]

# A turn repeats a quick call until this many seconds have passed, or it has run this many times.
TURN_SECONDS = 0.08
TURN_CALLS = 16
# A slow call skips the remaining rounds once it has used this many seconds per round that was asked for.
SECONDS_PER_ROUND = 0.3


def _now(device: torch.device) -> float:
    """A GPU's work is queued, so the clock waits for it."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return perf_counter()


def timed(call: Call, device: torch.device, times: list[float]) -> object:
    """Return a call's result, and add its seconds to `times`."""
    start = _now(device)
    result = call()
    times.append(_now(device) - start)
    return result


def time_in_turns(
    calls: Mapping[Key, Call], rounds: int, device: torch.device, earlier: Mapping[Key, list[float]] | None = None
) -> dict[Key, list[float]]:
    """Return the seconds that each run of each call took, after any `earlier` runs. Warm the calls up first."""
    times = {key: list(earlier[key]) if earlier else [] for key in calls}
    for _ in range(rounds):
        for key, call in calls.items():
            if sum(times[key]) >= rounds * SECONDS_PER_ROUND:
                continue
            turn: list[float] = []
            while sum(turn) < TURN_SECONDS and len(turn) < TURN_CALLS:
                timed(call, device, turn)
            times[key] += turn
    return times
