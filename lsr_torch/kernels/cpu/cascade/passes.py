"""Running a batch through the cascade and back."""

from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from lsr_torch.kernels.cpu.cascade.floats.backward import BackwardPass
from lsr_torch.kernels.cpu.cascade.floats.forward import ForwardPass
from lsr_torch.kernels.cpu.cascade.integers import strips
from lsr_torch.kernels.cpu.cascade.integers.packed import packed
from lsr_torch.kernels.cpu.cascade.integers.stream import Trace
from lsr_torch.kernels.cpu.cascade.memory import Memory, pooled_memory
from lsr_torch.stages.fixed_point import DARKEST, LIGHTEST, PLANE_BITS
from lsr_torch.stages.spec import CascadeSpec
from lsr_torch.stages.tables import StageTables

Array = np.ndarray

# In floats, small images are batched together up to this many cells.
_CELLS_PER_PASS = 2**17
_MAX_CELLS_KEPT = 2**20


def _groups(lr: Tensor) -> list[slice]:
    most = max(_CELLS_PER_PASS // (lr.shape[2] * lr.shape[3]), 1)
    return [slice(first, first + most) for first in range(0, len(lr), most)]


def run_cascade(lr: Tensor, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec) -> Tensor:
    """`reference.enlarge` on the CPU."""
    images = np.ascontiguousarray(lr.numpy()[:, 0])
    results = np.empty((len(lr), 1, lr.shape[2] * spec.scale, lr.shape[3] * spec.scale), np.float32)
    if spec.int16 and stages:
        strips.enlarge(images, packed(start, stages, spec), spec, results[:, 0], Trace())
        return torch.from_numpy(results)
    # The memory for an untiled picture, as in a compiled graph, is too large to keep in the pool.
    with pooled_memory() if lr.shape[2] * lr.shape[3] <= _MAX_CELLS_KEPT else nullcontext(Memory()) as memory:
        for group in _groups(lr):
            ForwardPass(images[group], start, spec, memory).run(stages).write(results[group])
    return torch.from_numpy(results)


def _rounded_to_fixed(values: Array) -> Array:
    return np.rint(values * np.float32(2**PLANE_BITS)) * np.float32(2.0**-PLANE_BITS)


def _with_integer_decisions(
    images: Array, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec, memory: Memory
) -> ForwardPass:
    """Return a float forward pass whose records hold the integer kernels' decisions, without running its stages."""
    forward = ForwardPass(_rounded_to_fixed(images.clip(DARKEST, LIGHTEST)), start, spec, memory, keeps_decisions=True)
    grid, most_trees = forward.grid, max(stage.trees for stage in spec.stages)
    with np.errstate(all="ignore"):  # The padding is uninitialised, and may hold NaN or infinity.
        forward.phases[:] = _rounded_to_fixed(forward.phases)
    trace = Trace(
        grid.image_rows * grid.stride, np.empty((len(stages), grid.rows * grid.stride, most_trees), np.uint16)
    )
    unused = memory.array("output", grid.count, grid.height * spec.scale, grid.width * spec.scale)
    strips.enlarge(images, packed(start, stages, spec), spec, unused, trace)
    for index, tables in enumerate(stages):
        forward.take_leaves(index, tables, trace.leaves[index])
    return forward


def run_backward(
    gradient: Tensor, lr: Tensor, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec, to_tables: bool
) -> list[Tensor]:
    """Return the gradient of `lr` and, with `to_tables`, those of each stage's basis, leaves and decoder."""
    learned = [(stage.basis, stage.leaves, stage.decoder) for stage in stages if to_tables]
    totals = [[np.zeros(table.shape, np.float32) for table in tables] for tables in learned]
    images, memory = np.ascontiguousarray(lr.numpy()[:, 0]), Memory()
    to_lr, to_output = np.empty(lr.shape, np.float32), gradient.contiguous().numpy()
    for group in _groups(lr):
        if spec.int16 and stages and not to_tables:
            forward = _with_integer_decisions(images[group], start, stages, spec, memory)
        else:
            forward = ForwardPass(images[group], start, spec, memory, keeps_decisions=True, keeps_all=to_tables)
            forward.run(stages)
        backward = BackwardPass(forward, to_output[group], to_lr=True)
        for index, found in backward.stages():
            if found:
                basis, leaves, decoder = totals[index]
                basis += found.basis
                leaves += found.leaves * stages[index].steps.numpy()[:, None]
                decoder += found.decoder
        to_lr[group, 0] = backward.lr_gradient()
    return [torch.from_numpy(array) for array in (to_lr, *(total for stage in totals for total in stage))]
