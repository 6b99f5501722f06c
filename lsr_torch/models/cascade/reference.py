"""The cascade in plain PyTorch. Every kernel is tested against this."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from lsr_torch.features.cells import CARRY_CELL, CARRY_WINDOW, PADDING, Cells, Windows, least_contrast
from lsr_torch.features.fixed_point import PLANE_BITS, VALUE_BITS, fixed, fixed_pixels, fixed_upward
from lsr_torch.features.quantiser import exact_codes
from lsr_torch.features.windows import rows_to_compute
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.kernels.tables import StageTables, Wiring

START_WINDOW = 7

# From a stage, its cells' exact codes and their coefficients in the leaves' units, to their components.
Trees = Callable[[StageTables, Tensor, Tensor], Tensor]


class Busy(NamedTuple):
    """The cells that a stage works on. In a traced graph that is all of them, and the flat ones have a sign of 0."""

    rows: Tensor
    pose: Tensor
    sign: Tensor
    contrast: Tensor
    terms: Tensor


def first_estimate(lr: Tensor, start: Tensor, scale: int) -> Tensor:
    return functional.pixel_shuffle(functional.conv2d(pad_symmetric(lr, START_WINDOW // 2), start.to(lr.dtype)), scale)


def first_planes(lr: Tensor, start: Tensor, wiring: Wiring) -> tuple[Tensor, Tensor]:
    """The LR image and the first estimate, as the stages see them."""
    if not wiring.int16:
        return lr, first_estimate(lr, start, wiring.scale)
    lr = fixed_pixels(lr)
    return lr, fixed(first_estimate(lr, start, wiring.scale), PLANE_BITS)


def finished(lr: Tensor, start: Tensor, first: Tensor, last: Tensor, wiring: Wiring) -> Tensor:
    """The result, from the first and the last estimate. Only corrections are rounded, so a deep picture stays deep."""
    return first_estimate(lr, start, wiring.scale) + (last - first) if wiring.int16 else last


def empty_carry(lr: Tensor, wiring: Wiring) -> Tensor:
    return lr.new_zeros(lr.shape[0], wiring.carry, lr.shape[2] * CARRY_CELL, lr.shape[3] * CARRY_CELL)


def busy_cells(lr: Tensor, estimate: Tensor, wiring: Wiring) -> Busy:
    cells = Cells(lr, estimate, wiring.scale)
    busy = cells.contrast > least_contrast(wiring.flat)
    rows = rows_to_compute(busy)
    return Busy(rows, cells.pose[rows], (cells.sign * busy)[rows], cells.contrast[rows], cells.terms[rows])


def step_down(codes: Tensor, features: Tensor, thresholds: Tensor, node: Tensor) -> Tensor:
    """Move each row from its `node` of one tree to a child."""
    return 2 * node + 1 + (codes.gather(1, features[node, None].long())[:, 0] >= thresholds[node])


def apply_trees(stage: StageTables, exact: Tensor, values: Tensor) -> Tensor:
    """Multiply each row of `values` by the sum of the leaves that its codes reach."""
    codes, nodes = exact.detach().to(torch.uint8), stage.features.shape[-1]
    summed = values.new_zeros(())
    for features, thresholds, leaves in zip(stage.features[0], stage.thresholds[0], stage.leaves[0], strict=True):
        node = torch.zeros_like(codes[:, 0], dtype=torch.long)
        for _ in range(int(nodes).bit_length()):
            node = step_down(codes, features, thresholds, node)
        summed = summed + leaves.index_select(0, node - nodes)
    return (values[:, None] @ summed.to(values.dtype))[:, 0]


def run_stage(
    lr: Tensor, estimate: Tensor, carry: Tensor, cells: Busy, stage: StageTables, wiring: Wiring, trees: Trees
) -> tuple[Tensor, Tensor]:
    """Return the corrected estimate and the carry planes."""
    scale, side = wiring.scale, wiring.output_side(stage)
    windows = Windows((lr.shape[0], lr.shape[2] + 2, lr.shape[3] + 2), cells.rows, cells.pose, cells.sign)
    inputs = windows.inputs(lr, estimate, scale, wiring.lr_window, wiring.input_side(stage))
    if wiring.carry:
        inputs = torch.cat([inputs, windows.read(carry, CARRY_CELL, CARRY_WINDOW)], dim=1)
    coefficients = inputs @ stage.basis.to(lr.dtype)
    # Tuning gives the decisions a gradient. Passed on to earlier stages, it would grow without bound.
    deciding = inputs.detach() @ stage.basis if stage.thresholds.requires_grad else coefficients
    features = torch.cat([deciding / cells.contrast[:, None], cells.terms], dim=1)
    codes, values = exact_codes(features, stage.centre, stage.spread), coefficients * stage.steps
    if wiring.int16:
        components = fixed(trees(stage, codes, fixed(values, VALUE_BITS)), PLANE_BITS)
        outputs = fixed_upward(components @ stage.decoder * windows.sign) * windows.sign
    else:
        outputs = trees(stage, codes, values) @ stage.decoder.to(lr.dtype)
    if wiring.carry:
        carry = carry + windows.overlap_add(outputs[:, side * side :], CARRY_CELL, CARRY_WINDOW)
    return estimate + windows.overlap_add(outputs[:, : side * side], scale, side), carry


def states(
    lr: Tensor, start: Tensor, stages: Sequence[StageTables], wiring: Wiring, trees: Trees = apply_trees
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the estimate and the carry planes, at first and after each stage."""
    (lr, estimate), carry = first_planes(lr, start, wiring), empty_carry(lr, wiring)
    yield estimate, carry
    for index, stage in enumerate(stages):
        if index == 0 or not wiring.shared_structure:
            cells = busy_cells(lr, estimate, wiring)
        estimate, carry = run_stage(lr, estimate, carry, cells, stage, wiring, trees)
        yield estimate, carry


def enlarge(
    lr: Tensor, start: Tensor, stages: Sequence[StageTables], wiring: Wiring, trees: Trees = apply_trees
) -> Tensor:
    """Enlarge (N, 1, H, W) luma."""
    steps = states(lr, start, stages, wiring, trees)
    first = last = next(steps)[0]
    for state in steps:
        last = state[0]
    return finished(lr, start, first, last, wiring)


def reach(sides: Sequence[tuple[int, int]], wiring: Wiring) -> int:
    """How many LR pixels away the input still affects an output pixel, given each stage's input and output side."""
    if not wiring.shared_structure:
        return START_WINDOW // 2 + len(sides) * PADDING
    # A stage moves a change as far as its two windows together stick out of a cell.
    margins = ((read + written) // 2 - wiring.scale for read, written in sides)
    return START_WINDOW // 2 + PADDING + sum(max(-(-margin // wiring.scale), 1) for margin in margins)
