"""Coding a stage's rows, and walking its trees."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from lsr_torch.kernels.triton.gradient.cells import Rows, Structure, locate
from lsr_torch.kernels.triton.launch import PIXELS, WIDENING, kernel, over_pixels
from lsr_torch.kernels.triton.structure import TERMS
from lsr_torch.kernels.triton.trees import quantise
from lsr_torch.stages.spec import StageSpec
from lsr_torch.stages.tables import StageTables

_ROWS = 64 * WIDENING


class Decisions(NamedTuple):
    """The trees' decisions. Leaves are numbered through all the stages, so that one sort orders every stage's rows."""

    codes: Tensor  # uint8 (rows, features)
    gains: Tensor  # The sign over the contrast, or 0 for a flat cell.
    reached: Tensor  # int32 (rows, trees): a leaf, or -1 for a flat cell.
    first_leaf: int  # The number of this stage's first leaf.


@kernel
def encode_rows(
    coefficients: tl.tensor,
    cell_gains: tl.tensor,
    terms: tl.tensor,
    centre: tl.tensor,
    spread: tl.tensor,
    codes: tl.tensor,
    gains: tl.tensor,
    images: int,
    height: int,
    width: int,
    lattice: int,
    slots: int,
    least_contrast: float,
    COEFFICIENTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None]
    exists = row < images * slots
    _, _, _, cell = locate(tl.minimum(row, images * slots - 1), height, width, lattice, slots)
    gain = tl.where(tl.load(terms + cell * TERMS) > least_contrast, tl.load(cell_gains + cell), 0.0)
    tl.store(gains + row, gain, exists)
    # Features are coded TERMS at a time. The number of coefficients is a multiple of that.
    column, at = tl.arange(0, TERMS)[None, :], row.to(tl.int64)
    for first in tl.static_range(0, COEFFICIENTS + TERMS, TERMS):
        if first < COEFFICIENTS:
            value = tl.load(coefficients + at * COEFFICIENTS + first + column, exists, 0.0) * gain
        else:
            value = tl.load(terms + cell * TERMS + column)
        code = quantise(value, tl.load(centre + first + column), tl.load(spread + first + column))
        tl.store(codes + at * (COEFFICIENTS + TERMS) + first + column, code, exists)


@triton.jit
def descend(
    codes: tl.tensor, features: tl.tensor, thresholds: tl.tensor, node: tl.tensor, going: tl.tensor, DEPTH: tl.constexpr
) -> tl.tensor:
    """Walk each row for which `going` is set from its `node` to a leaf.

    The pointers are to the row's codes and tree.
    """
    for _ in range(DEPTH):
        splits = going & (node < 2**DEPTH - 1)
        code = tl.load(codes + tl.load(features + node, splits, 0), splits, 0)
        node = tl.where(splits, 2 * node + 1 + (code >= tl.load(thresholds + node, splits, 0)).to(tl.int32), node)
    return node - (2**DEPTH - 1)


@kernel
def walk_rows(
    codes: tl.tensor,
    gains: tl.tensor,
    features: tl.tensor,
    thresholds: tl.tensor,
    reached: tl.tensor,
    walks: int,
    first_leaf: int,
    FEATURES: tl.constexpr,
    TREES: tl.constexpr,
    DEPTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    walk = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    row, tree = (walk // TREES).to(tl.int64), walk % TREES
    busy, root = tl.load(gains + row, walk < walks, 0.0) != 0, tree * (2**DEPTH - 1)
    leaf = descend(codes + row * FEATURES, features + root, thresholds + root, tl.zeros([BLOCK], tl.int32), busy, DEPTH)
    tl.store(reached + walk, tl.where(busy, first_leaf + tree * 2**DEPTH + leaf, -1), walk < walks)


def decide(
    coefficients: Tensor, structure: Structure, rows: Rows, tables: StageTables, stage: StageSpec, first_leaf: int
) -> Decisions:
    codes, gains = (
        coefficients.new_empty(rows.total, stage.features, dtype=torch.uint8),
        coefficients.new_empty(rows.total),
    )
    encode_rows[over_pixels(rows.total, _ROWS)](
        *(coefficients, structure.gains, structure.terms, tables.centre, tables.spread, codes, gains),
        **rows.arguments,
        least_contrast=stage.least_contrast,
        COEFFICIENTS=stage.coefficients,
        BLOCK=_ROWS,
    )
    reached = codes.new_empty(rows.total, stage.trees, dtype=torch.int32)
    walk_rows[over_pixels(reached.numel())](
        *(codes, gains, tables.features, tables.thresholds, reached, reached.numel(), first_leaf),
        FEATURES=stage.features,
        TREES=stage.trees,
        DEPTH=stage.depth,
        BLOCK=PIXELS,
    )
    return Decisions(codes, gains, reached, first_leaf)
