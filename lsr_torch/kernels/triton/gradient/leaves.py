"""Multiplying a stage's rows by the leaves that they have reached, forward and back."""

import triton
import triton.language as tl
from torch import Tensor

from lsr_torch.kernels.triton.gradient.decisions import Decisions
from lsr_torch.kernels.triton.launch import WIDENING, kernel, over_pixels
from lsr_torch.kernels.triton.stage import PLANE_ONE, VALUE_ONE, fixed
from lsr_torch.stages.spec import StageSpec
from lsr_torch.stages.tables import StageTables

# The leaves of this many weights fit in a program's registers.
_WEIGHTS_AT_ONCE = 2048 * WIDENING


def leaf_arguments(stage: StageSpec) -> dict[str, int]:
    """Return the constants for a kernel that holds one leaf for each of its BLOCK rows."""
    block = _WEIGHTS_AT_ONCE // (triton.next_power_of_2(stage.coefficients) * triton.next_power_of_2(stage.components))
    return {"COEFFICIENTS": stage.coefficients, "COMPONENTS": stage.components, "TREES": stage.trees, "BLOCK": block}


@triton.jit
def leaf_axes(COEFFICIENTS: tl.constexpr, COMPONENTS: tl.constexpr, BLOCK: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Return this program's rows, the coefficients and the components, each along its own axis."""
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)[:, None, None]
    coefficient = tl.arange(0, triton.next_power_of_2(COEFFICIENTS))[None, :, None]
    return row, coefficient, tl.arange(0, triton.next_power_of_2(COMPONENTS))[None, None, :]


@kernel
def multiply_rows(
    given: tl.tensor,
    results: tl.tensor,
    leaves: tl.tensor,
    steps: tl.tensor,
    reached: tl.tensor,
    rows: int,
    first_leaf: int,
    COEFFICIENTS: tl.constexpr,
    COMPONENTS: tl.constexpr,
    TREES: tl.constexpr,
    BLOCK: tl.constexpr,
    BACKWARD: tl.constexpr,
    FIXED: tl.constexpr,
) -> None:
    row, coefficient, component = leaf_axes(COEFFICIENTS, COMPONENTS, BLOCK)
    in_height, in_width = coefficient < COEFFICIENTS, component < COMPONENTS
    summed = tl.zeros([BLOCK, coefficient.shape[1], component.shape[2]], tl.int32)
    for tree in range(TREES):
        leaf = tl.load(reached + row * TREES + tree, row < rows, -1) - first_leaf
        weights = leaves + (leaf * COEFFICIENTS + coefficient) * COMPONENTS + component
        summed += tl.load(weights, (leaf >= 0) & in_height & in_width, 0).to(tl.int32)
    step = tl.load(steps + coefficient, in_height, 0.0)
    if BACKWARD:
        gradient = tl.load(given + row * COMPONENTS + component, (row < rows) & in_width, 0.0)
        to_coefficients = tl.sum(summed.to(tl.float32) * gradient, 2, keep_dims=True) * step
        tl.store(results + row * COEFFICIENTS + coefficient, to_coefficients, (row < rows) & in_height)
    else:
        value = tl.load(given + row * COEFFICIENTS + coefficient, (row < rows) & in_height, 0.0) * step
        if FIXED:
            value = fixed(value, VALUE_ONE)
        product = tl.sum(summed.to(tl.float32) * value, 1, keep_dims=True)
        if FIXED:
            product = fixed(product, PLANE_ONE)
        tl.store(results + row * COMPONENTS + component, product, (row < rows) & in_width)


def _multiply(
    given: Tensor, decisions: Decisions, tables: StageTables, stage: StageSpec, backward: bool, int16: bool
) -> Tensor:
    results = given.new_empty(len(given), stage.coefficients if backward else stage.components)
    sizes = leaf_arguments(stage)
    multiply_rows[over_pixels(len(given), sizes["BLOCK"])](
        *(given, results, tables.leaves, tables.steps, decisions.reached, len(given), decisions.first_leaf),
        **sizes,
        BACKWARD=backward,
        FIXED=int16,
    )
    return results


def apply_leaves(
    coefficients: Tensor, decisions: Decisions, tables: StageTables, stage: StageSpec, int16: bool
) -> Tensor:
    """Return the components, which are zeros for a flat cell."""
    return _multiply(coefficients, decisions, tables, stage, False, int16)


def leaves_backward(gradients: Tensor, decisions: Decisions, tables: StageTables, stage: StageSpec) -> Tensor:
    """Return the coefficients' gradients, from the components'."""
    return _multiply(gradients, decisions, tables, stage, True, False)
