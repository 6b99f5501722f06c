"""The stream of crops that tuning learns from.

Crops are made a round at a time, from views of all the images, so memory does not grow with the set or the run. A
step's crops follow from its number alone, which lets a run resume at any step.
"""

import math
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import takewhile

import numpy as np
import torch
from torch import Tensor

from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.padding import mirror
from lsr_torch.imaging.poses import POSES
from lsr_torch.models.network import Network
from lsr_torch.training.cascade.tuning.consistency import insert_moved_copies
from lsr_torch.training.cascade.tuning.loss import Batch
from lsr_torch.training.cascade.tuning.pattern_crops import pattern_crops
from lsr_torch.training.cascade.tuning.teacher import load_teacher, with_distilled_target
from lsr_torch.training.config.schema import CascadeConfig
from lsr_torch.training.config.tuning import Tuning
from lsr_torch.training.data.corpus import Source
from lsr_torch.training.data.sampling import View, plan_pass, read_pairs
from lsr_torch.training.runs.memory import TUNING_ROUND
from lsr_torch.training.runs.threads import prepare_thread
from lsr_torch.training.runs.workers import Workers

# Pixels are stored as int16: their difference from mid-grey, times this. That holds 8-bit levels exactly.
_INT16_SCALE = 64 * WHITE
_HOST = torch.device("cpu")

Crops = list[tuple[Tensor, Tensor]]  # Each one's LR and HR pixels.


def _cut(image: Tensor, cell: int, side: int) -> Tensor:
    """Cover (H * cell, W * cell) with crops of `side` cells, mirroring an image that is smaller than one."""
    lines = []
    for size in image.shape:
        firsts = torch.linspace(0, max(size // cell - side, 0), max(round(size / cell / side), 1)).long() * cell
        lines.append(mirror(firsts[:, None] + torch.arange(side * cell), size))
    stored = ((image - 0.5) * _INT16_SCALE).round_().clamp_(-32767, 32767).short()
    return stored[lines[0]][..., lines[1]].transpose(1, 2).flatten(0, 1)


def _shard(views: list[View], config: CascadeConfig, tuning: Tuning, teacher: Network | None) -> Crops:
    pairs, side = read_pairs(views, config, _HOST), tuning.crop_side
    if teacher:
        pairs = (with_distilled_target(pair, teacher, tuning.teacher_share) for pair in pairs)
    cut = ((_cut(pair.lr[0, 0], 1, side), _cut(pair.hr[0, 0], config.scale, side)) for pair in pairs)
    return [crop for lr, hr in cut for crop in zip(lr, hr, strict=True)]


def _prefetched(make: Callable[[int], Iterable[Crops]], numbers: range) -> Generator[list[Crops], None, None]:
    """Yield the shards of each round, while another thread makes those of the next."""
    stopped = threading.Event()

    def whole(number: int) -> list[Crops]:
        return list(takewhile(lambda _: not stopped.is_set(), make(number)))

    with ThreadPoolExecutor(1, initializer=prepare_thread, initargs=(_HOST,)) as pool:
        try:
            coming = pool.submit(whole, numbers[0])
            for number in numbers[1:]:
                ready = [coming.result()]
                coming = pool.submit(whole, number)
                yield ready.pop()  # Popping leaves no reference here, so a round is freed as soon as it has been used.
            yield coming.result()
        finally:
            stopped.set()


def batches(
    sources: Sequence[Source], config: CascadeConfig, tuning: Tuning, workers: Workers, first: int
) -> Generator[Batch, None, None]:
    """Yield the batch of each step from `first`, on the host. With a GPU, the CPU prepares the next round meanwhile."""
    context = {"config": config, "tuning": tuning, "teacher": load_teacher(tuning, config.scale)}
    all_patterns = pattern_crops(config, tuning)
    step_cells, host = tuning.crops * tuning.crop_side**2, Workers(_HOST, workers.cores)
    most = max(TUNING_ROUND // (2 * (1 + config.scale**2) * step_cells), 1) * tuning.repeats
    length = math.ceil(tuning.steps / math.ceil(tuning.steps / most))

    def shards(number: int) -> Iterable[Crops]:
        plan = plan_pass(sources, config, f"tuning {number}", length * step_cells // tuning.repeats + 1, 1, 1, POSES)
        return host.collect(_shard, plan, **context)

    numbers = range(first // length, math.ceil(tuning.steps / length))
    with closing((shards(n) for n in numbers) if workers.device == _HOST else _prefetched(shards, numbers)) as rounds:
        for number in numbers:
            crops = [crop for shard in next(rounds) for crop in shard]
            random = np.random.default_rng([config.seed, number])
            turns = math.ceil(length * tuning.crops / len(crops))
            order = np.concatenate([random.permutation(len(crops)) for _ in range(turns)])
            for step in range(max(first - number * length, 0), min(length, tuning.steps - number * length)):
                chosen = [crops[index] for index in order[step * tuning.crops : (step + 1) * tuning.crops]]
                lr, hr = (torch.stack(part)[:, None] / _INT16_SCALE + 0.5 for part in zip(*chosen, strict=True))
                if tuning.consistency:
                    insert_moved_copies(lr, 1)
                    insert_moved_copies(hr, config.scale)
                patterns = all_patterns.of_step(number * length + step, tuning.patterns)
                yield Batch(torch.cat([lr, patterns.lr]), hr, patterns.patterns, patterns.allowed)
            del crops, chosen
