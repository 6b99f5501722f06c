"""What each stage of the Triton cascade did, in the form that `check_steps` takes."""

import pytest
import torch
import triton
import triton.language as tl

from lsr_torch.imaging.poses import FLIP_COLUMNS, FLIP_ROWS, TRANSPOSE
from lsr_torch.kernels.triton import cascade
from lsr_torch.kernels.triton.padded_planes import PADDING
from lsr_torch.kernels.triton.slots import cell_in, count_slots
from lsr_torch.kernels.triton.structure import describe
from lsr_torch.stages.fixed_point import PLANE_BITS, fixed
from lsr_torch.stages.lattices import LATTICES
from lsr_torch.stages.spec import CARRY_CELL
from lsr_torch.stages.structure import TERMS

from ..kernels.stage_steps import Trace


@triton.jit
def _describe_slots(lr, tensors, found, height, width, lattice, slots, BLOCK: tl.constexpr):
    """A stage keeps its cells' places, poses and gains in registers, so this finds them again in the same way."""
    lane, stride = tl.arange(0, BLOCK), width + 2 * PADDING
    y, x = cell_in(tl.minimum(lane, slots - 1), lattice, width)
    at, size = (y + PADDING - 1) * stride + x + PADDING - 1, (height + 2 * PADDING) * stride
    pose, sign, contrast, _ = describe(lr + at, tensors + at, stride, size)
    fields = y * (width + 2) + x, pose.flip_columns, pose.flip_rows, pose.transposed, sign / contrast
    for field in tl.static_range(5):
        tl.store(found + field * BLOCK + lane, fields[field].to(tl.float32))


def _structure(state, stage, slots):
    """Return each slot's flat row, pose and gain."""
    block = triton.next_power_of_2(slots)
    found = state.lr.new_empty(5, block)
    _describe_slots[(1,)](state.lr, state.tensors, found, *state.size, LATTICES[stage.lattice], slots, block)
    rows, flip_columns, flip_rows, transposed, gain = found[:, :slots].cpu()
    return rows.long(), (flip_columns * FLIP_COLUMNS + flip_rows * FLIP_ROWS + transposed * TRANSPOSE).long(), gain


def _unpadded(planes, cell):
    inside = slice(PADDING.value * cell, -PADDING.value * cell)
    return planes[None, :, inside, inside].cpu()


def _trace(before, after, scratch, stage, int16, last):
    slots = count_slots(stage.lattice, *before.size)
    by_slot = (scratch.codes.mT, scratch.values, scratch.reached.mT, scratch.components.mT)
    codes, values, reached, components = (part.flatten(0, 1)[:slots].cpu() for part in by_slot)
    visited = reached[:, 0] >= 0
    return Trace(
        *(field[visited] for field in _structure(before, stage, slots)),
        terms=codes[visited, -TERMS:],
        values=values[visited],
        leaves=reached[visited] - torch.arange(stage.trees) * 2**stage.depth,
        # The kernel rounds these as it loads them, which the check of the blend then covers.
        components=fixed(components[visited], PLANE_BITS) if int16 else components[visited],
        estimate=_unpadded(after.estimate[None], stage.scale),
        carry=_unpadded(after.carry, CARRY_CELL) if stage.carry and not last else None,
    )


def poisoned(like, *size, **options):
    """`new_empty`, but full of NaN, so that reading what no kernel wrote cannot pass by luck."""
    tensor = like.new_zeros(*size, **options)
    return tensor.fill_(torch.nan) if tensor.is_floating_point() else tensor


def traced(network, image):
    """Run one (1, 1, H, W) image. Return the result and each stage's trace, on the CPU."""
    scratches, traces, make_scratch, run_stage = [], [], cascade._scratch, cascade._run_stage

    def keep_scratch(*given):
        scratches.append(make_scratch(*given))
        return scratches[-1]

    def keep_trace(state, tables, stage, int16, last):
        after = run_stage(state, tables, stage, int16, last)
        traces.append(_trace(state, after, scratches[-1], stage, int16, last))
        return after

    with pytest.MonkeyPatch.context() as patch:
        # With a program for each block, no scratch is written twice.
        patch.setattr(cascade, "resident_programs", lambda blocks, device: blocks)
        patch.setattr(torch.Tensor, "new_empty", poisoned)
        patch.setattr(cascade, "_scratch", keep_scratch)
        patch.setattr(cascade, "_run_stage", keep_trace)
        tables = [stage.tables() for stage in network.stages]
        return cascade.run_cascade(image, network.start.weight, tables, network.spec).cpu(), traces
