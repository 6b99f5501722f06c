"""The cascade in plain PyTorch. Every kernel is tested against this, a step at a time.

A stage has five steps: `find_structure`, `project`, `walk`, `apply_leaves` and `blend`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from lsr_torch.features.quantiser import exact_codes
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.stages.cells import Cells, Windows, find_structure, visit_mask
from lsr_torch.stages.fixed_point import PLANE_BITS, VALUE_BITS, fixed, fixed_half_up, fixed_pixels
from lsr_torch.stages.spec import CARRY_CELL, CARRY_WINDOW, CascadeSpec, StageSpec
from lsr_torch.stages.tables import StageTables

# Maps a stage's tables, its cells' unrounded codes and their scaled coefficients to the cells' components.
TreeFunction = Callable[[StageTables, Tensor, Tensor], Tensor]


class State(NamedTuple):
    """What the stages correct."""

    estimate: Tensor  # (N, 1, sH, sW)
    carry: Tensor  # (N, carry planes, 2H, 2W)


def first_estimate(lr: Tensor, start: Tensor, scale: int) -> Tensor:
    padded = pad_symmetric(lr, int(start.shape[-1]) // 2)
    return functional.pixel_shuffle(functional.conv2d(padded, start.to(lr.dtype)), scale)


def first_state(lr: Tensor, start: Tensor, spec: CascadeSpec) -> tuple[Tensor, State]:
    """Return the LR image as the stages see it, and a state that holds the first estimate and zeroed carry planes."""
    lr = fixed_pixels(lr) if spec.int16 else lr
    estimate = first_estimate(lr, start, spec.scale)
    carry = lr.new_zeros(lr.shape[0], spec.carry, lr.shape[2] * CARRY_CELL, lr.shape[3] * CARRY_CELL)
    return lr, State(fixed(estimate, PLANE_BITS) if spec.int16 else estimate, carry)


def finished(lr: Tensor, start: Tensor, first: Tensor, last: Tensor, spec: CascadeSpec) -> Tensor:
    """Return the output.

    With `int16`, add the stages' corrections to the unrounded first estimate. This keeps the precision of a picture
    that has more than 8 bits.
    """
    return first_estimate(lr, start, spec.scale) + (last - first) if spec.int16 else last


def project(
    lr: Tensor, state: State, cells: Cells, tables: StageTables, stage: StageSpec, int16: bool
) -> tuple[Tensor, Tensor]:
    """Return the cells' codes before they are rounded down, and their coefficients in the leaves' units."""
    windows = Windows(lr, cells)
    inputs = windows.inputs(state.estimate, stage)
    if stage.carry:
        inputs = torch.cat([inputs, windows.read(state.carry, CARRY_CELL, CARRY_WINDOW)], dim=1)
    coefficients = inputs @ tables.basis.to(lr.dtype)
    # Tuning gives the splits a gradient. It is kept from earlier stages, through which it would grow without bound.
    deciding = inputs.detach() @ tables.basis if tables.thresholds.requires_grad else coefficients
    features = torch.cat([deciding / cells.contrast[:, None], cells.terms], dim=1)
    values = coefficients * tables.steps
    return exact_codes(features, tables.centre, tables.spread), fixed(values, VALUE_BITS) if int16 else values


def step_down(codes: Tensor, features: Tensor, thresholds: Tensor, node: Tensor) -> Tensor:
    """Move each row from its `node` of one tree to a child."""
    return 2 * node + 1 + (codes.gather(1, features[node, None].long())[:, 0] >= thresholds[node])


def walk(tables: StageTables, exact: Tensor) -> list[Tensor]:
    """For each tree, the leaf that each row of codes reaches."""
    codes, nodes, reached = exact.detach().to(torch.uint8), tables.features.shape[-1], []
    for features, thresholds in zip(tables.features[0], tables.thresholds[0], strict=True):
        node = torch.zeros_like(codes[:, 0], dtype=torch.long)
        for _ in range(int(nodes).bit_length()):
            node = step_down(codes, features, thresholds, node)
        reached.append(node - nodes)
    return reached


def apply_leaves(tables: StageTables, reached: Sequence[Tensor], values: Tensor) -> Tensor:
    """Multiply each row of `values` by the sum of the leaves that it has reached, which gives its components."""
    summed = values.new_zeros(())
    for leaves, leaf in zip(tables.leaves[0], reached, strict=True):
        summed = summed + leaves.index_select(0, leaf)
    return (values[:, None] @ summed.to(values.dtype))[:, 0]


def apply_trees(tables: StageTables, exact: Tensor, values: Tensor) -> Tensor:
    return apply_leaves(tables, walk(tables, exact), values)


def blend(
    lr: Tensor, state: State, cells: Cells, components: Tensor, tables: StageTables, stage: StageSpec, int16: bool
) -> State:
    """Decode the cells' components to windows of corrections, and add those to the state."""
    windows, side = Windows(lr, cells), stage.output_side
    if int16:
        outputs = fixed_half_up(fixed(components, PLANE_BITS) @ tables.decoder * windows.sign) * windows.sign
    else:
        outputs = components @ tables.decoder.to(lr.dtype)
    estimate, carry = state
    if stage.carry:
        carry = carry + windows.overlap_add(outputs[:, side * side :], CARRY_CELL, CARRY_WINDOW)
    return State(estimate + windows.overlap_add(outputs[:, : side * side], stage.scale, side), carry)


def run_stage(
    lr: Tensor, state: State, cells: Cells, tables: StageTables, stage: StageSpec, int16: bool, trees: TreeFunction
) -> State:
    codes, values = project(lr, state, cells, tables, stage, int16)
    return blend(lr, state, cells, trees(tables, codes, values), tables, stage, int16)


def states(
    lr: Tensor, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec, trees: TreeFunction = apply_trees
) -> Iterator[State]:
    """Yield the state at first and after each stage."""
    lr, state = first_state(lr, start, spec)
    yield state
    for index, (tables, stage) in enumerate(zip(stages, spec.stages, strict=True)):
        if index == 0 or not spec.shared_structure:
            structure = find_structure(lr, state.estimate, spec.scale)
        cells = Cells.where(structure, visit_mask(structure, stage))
        state = run_stage(lr, state, cells, tables, stage, spec.int16, trees)
        yield state


def enlarge(
    lr: Tensor, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec, trees: TreeFunction = apply_trees
) -> Tensor:
    """Enlarge (N, 1, H, W) luma."""
    every_state = states(lr, start, stages, spec, trees)
    first = last = next(every_state).estimate
    for state in every_state:
        last = state.estimate
    return finished(lr, start, first, last, spec)
