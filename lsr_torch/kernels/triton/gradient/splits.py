"""The gradient that `training.cascade.tuning.soft_splits` defines. A row passes one split per tree and level."""

import torch
import triton.language as tl
from torch import Tensor

from lsr_torch.features import quantiser
from lsr_torch.kernels.triton.gradient.decisions import Decisions, descend
from lsr_torch.kernels.triton.gradient.leaves import leaf_arguments, leaf_axes
from lsr_torch.kernels.triton.launch import PIXELS, kernel, over_pixels
from lsr_torch.kernels.triton.trees import MIDDLE_CODE
from lsr_torch.stages.spec import StageSpec
from lsr_torch.stages.tables import StageTables

NEVER = tl.constexpr(quantiser.NEVER)


@kernel
def find_near_splits(
    codes: tl.tensor,
    reached: tl.tensor,
    features: tl.tensor,
    thresholds: tl.tensor,
    others: tl.tensor,
    used: tl.tensor,
    densities: tl.tensor,
    splits: int,
    first_leaf: int,
    softness: float,
    FEATURES: tl.constexpr,
    TREES: tl.constexpr,
    DEPTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """For each split, store the leaf on its other side, its feature, and the factor from its jump to its slope.

    If the row's code is not near the threshold, that leaf is -1 and the factor is 0.
    """
    split = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    walk, exists = split // DEPTH, split < splits
    leaf = tl.load(reached + walk, exists, -1) - first_leaf
    node = ((tl.maximum(leaf, 0) % 2**DEPTH + 2**DEPTH) >> (DEPTH - split % DEPTH)) - 1
    codes += (walk // TREES).to(tl.int64) * FEATURES
    features += walk % TREES * (2**DEPTH - 1)
    thresholds += walk % TREES * (2**DEPTH - 1)
    feature, threshold = tl.load(features + node), tl.load(thresholds + node).to(tl.int32)
    margin = (tl.load(codes + feature, exists, 0).to(tl.int32) - threshold).to(tl.float32) + 0.5
    near = (leaf >= 0) & (tl.abs(margin) < softness) & (threshold != NEVER)
    other = descend(codes, features, thresholds, 2 * node + 1 + (margin < 0).to(tl.int32), near, DEPTH)
    density = (margin + tl.where(margin < 0, softness, -softness)) / (softness * softness)
    tl.store(others + split, tl.where(near, walk % TREES * 2**DEPTH + other, -1), exists)
    tl.store(used + split, feature.to(tl.int8), exists)
    tl.store(densities + split, tl.where(near, density, 0.0), exists)


@kernel
def near_splits_backward(
    coefficients: tl.tensor,
    gradients: tl.tensor,
    to_coefficients: tl.tensor,
    gains: tl.tensor,
    reached: tl.tensor,
    leaves: tl.tensor,
    steps: tl.tensor,
    centre: tl.tensor,
    spread: tl.tensor,
    others: tl.tensor,
    used: tl.tensor,
    densities: tl.tensor,
    slopes: tl.tensor,
    with_splits: tl.tensor,
    rows: int,
    first_leaf: int,
    COEFFICIENTS: tl.constexpr,
    COMPONENTS: tl.constexpr,
    TREES: tl.constexpr,
    DEPTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Store each split's slope. The jump in loss is the leaves' difference times the row's values and gradients."""
    row, coefficient, component = leaf_axes(COEFFICIENTS, COMPONENTS, BLOCK)
    exists, in_height, in_width = row < rows, coefficient < COEFFICIENTS, component < COMPONENTS
    at, weights = row * COEFFICIENTS + coefficient, leaves + coefficient * COMPONENTS + component
    value = tl.load(coefficients + at, exists & in_height, 0.0)
    gradient = tl.load(gradients + row * COMPONENTS + component, exists & in_width, 0.0)
    products = value * tl.load(steps + coefficient, in_height, 0.0) * gradient
    to_codes = tl.zeros(value.shape, tl.float32)
    for tree in range(TREES):
        leaf = tl.load(reached + row * TREES + tree, exists, -1) - first_leaf
        own = tl.load(weights + leaf * (COEFFICIENTS * COMPONENTS), (leaf >= 0) & in_height & in_width, 0)
        for level in range(DEPTH):
            split = (row * TREES + tree) * DEPTH + level
            beyond = tl.load(others + split, exists, -1)
            other = tl.load(weights + beyond * (COEFFICIENTS * COMPONENTS), (beyond >= 0) & in_height & in_width, 0)
            change = (other.to(tl.int32) - own.to(tl.int32)).to(tl.float32)
            jump = tl.sum(tl.sum(change * products, 2, keep_dims=True), 1, keep_dims=True)
            slope = jump * tl.load(densities + split, exists, 0.0)
            tl.store(slopes + split, slope, exists)
            to_codes += tl.where(coefficient == tl.load(used + split, exists, 0), slope, 0.0)
    gain, deviation = tl.load(gains + row, exists, 0.0), tl.load(spread + coefficient, in_height, 1.0)
    width = tl.abs(value * gain - tl.load(centre + coefficient, in_height, 0.0)) + deviation
    added = to_codes * gain * MIDDLE_CODE * deviation / (width * width)
    tl.store(with_splits + at, tl.load(to_coefficients + at, exists & in_height, 0.0) + added, exists & in_height)


def splits_backward(
    coefficients: Tensor,
    gradients: Tensor,
    to_coefficients: Tensor,
    decisions: Decisions,
    tables: StageTables,
    stage: StageSpec,
    softness: int,
) -> tuple[Tensor, Tensor]:
    """Return the (rows, trees, depth) slopes, and `to_coefficients` with the soft splits' contribution added.

    `gradients` are those of the components.
    """
    codes, gains, reached, first_leaf = decisions
    slopes, with_splits = to_coefficients.new_empty(*reached.shape, stage.depth), torch.empty_like(to_coefficients)
    near = [torch.empty_like(slopes, dtype=dtype) for dtype in (torch.int32, torch.int8, torch.float32)]
    find_near_splits[over_pixels(slopes.numel())](
        *(codes, reached, tables.features, tables.thresholds, *near, slopes.numel(), first_leaf, float(softness)),
        FEATURES=stage.features,
        TREES=stage.trees,
        DEPTH=stage.depth,
        BLOCK=PIXELS,
    )
    sizes = leaf_arguments(stage)
    near_splits_backward[over_pixels(len(to_coefficients), sizes["BLOCK"])](
        *(
            coefficients,
            gradients,
            to_coefficients,
            gains,
            reached,
            tables.leaves,
            tables.steps,
            tables.centre,
            tables.spread,
        ),
        *(*near, slopes, with_splits, len(to_coefficients), first_leaf),
        **sizes,
        DEPTH=stage.depth,
    )
    return slopes, with_splits
