"""Running a batch through the cascade and back, a few images at a time."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from lsr_torch.kernels.cpu.cascade.backward import Pull
from lsr_torch.kernels.cpu.cascade.forward import Keep, Pass
from lsr_torch.kernels.cpu.cascade.integer_pass import IntegerPass
from lsr_torch.kernels.cpu.cascade.memory import Memory, borrowed
from lsr_torch.kernels.tables import StageTables, Wiring

# Small images go through together up to this many cells.
_CELLS_A_PASS = 2**17
_MOST_CELLS_KEPT = 2**20


def _passes(
    lr: Tensor, start: Tensor, stages: Sequence[StageTables], wiring: Wiring, keep: Keep, memory: Memory
) -> Iterator[tuple[slice, Pass]]:
    images, most = lr.numpy()[:, 0], max(_CELLS_A_PASS // (lr.shape[2] * lr.shape[3]), 1)
    kind = IntegerPass if wiring.int16 and stages and keep != Keep.EVERYTHING else Pass
    for first in range(0, len(images), most):
        group = slice(first, first + most)
        yield group, kind(images[group], start, stages, wiring, keep, memory)


def run_cascade(lr: Tensor, start: Tensor, stages: Sequence[StageTables], wiring: Wiring) -> Tensor:
    """`reference.enlarge` on the CPU."""
    results = np.empty((len(lr), 1, lr.shape[2] * wiring.scale, lr.shape[3] * wiring.scale), np.float32)
    # An untiled picture, as in a compiled graph, is too large to keep.
    with borrowed() if lr.shape[2] * lr.shape[3] <= _MOST_CELLS_KEPT else nullcontext(Memory()) as memory:
        for group, done in _passes(lr, start, stages, wiring, Keep.NOTHING, memory):
            done.write(results[group])
    return torch.from_numpy(results)


def pull_back(
    gradient: Tensor, lr: Tensor, start: Tensor, stages: Sequence[StageTables], wiring: Wiring, to_tables: bool
) -> list[Tensor]:
    """Return the gradient of `lr` and, with `to_tables`, those of each stage's basis, leaves and decoder."""
    learned = [(stage.basis, stage.leaves, stage.decoder) for stage in stages if to_tables]
    totals = [[np.zeros(table.shape, np.float32) for table in tables] for tables in learned]
    to_lr, to_output = np.empty(lr.shape, np.float32), gradient.contiguous().numpy()
    keep = Keep.EVERYTHING if to_tables else Keep.DECISIONS
    for group, done in _passes(lr, start, stages, wiring, keep, Memory()):
        pull = Pull(done, to_output[group], to_lr=True)
        for index, found in pull.stages():
            if found:
                basis, leaves, decoder = totals[index]
                basis += found.basis
                leaves += found.leaves * stages[index].steps.numpy()[:, None]
                decoder += found.decoder
        to_lr[group, 0] = pull.lr_gradient()
    return [torch.from_numpy(array) for array in (to_lr, *(total for stage in totals for total in stage))]
