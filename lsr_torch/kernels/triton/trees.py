"""Coding features and walking trees. A program keeps its codes as (features, BLOCK), with one column per sample."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lsr_torch.features import quantiser

MIDDLE_CODE = tl.constexpr(quantiser.MIDDLE_CODE)
CODES = tl.constexpr(256)


def pack_nodes(features: Tensor, thresholds: Tensor) -> Tensor:
    """Put each node's feature and threshold in one int32, so that a step takes one load of the tree."""
    return torch.add(thresholds, features, alpha=CODES.value)


@triton.jit
def quantise(value: tl.tensor, centre: tl.tensor, spread: tl.tensor) -> tl.tensor:
    """`Quantiser.forward`."""
    offset = value - centre
    return (offset / (tl.abs(offset) + spread) * MIDDLE_CODE + (MIDDLE_CODE + 0.5)).to(tl.int32).to(tl.uint8)


@triton.jit
def walk(roots: tl.tensor, codes: tl.tensor, DEPTH: tl.constexpr, BLOCK: tl.constexpr) -> tl.tensor:
    """Return the leaves that are reached from (trees, BLOCK) pointers to packed trees."""
    columns = codes + tl.arange(0, BLOCK)[None, :]
    node = tl.zeros(roots.shape, tl.int32)
    for _ in tl.static_range(DEPTH):
        split = tl.load(roots + node).to(tl.uint32)
        code = tl.load(columns + split // CODES * BLOCK)
        node = 2 * node + 1 + (code >= split % CODES).to(tl.int32)
    return node - (2**DEPTH - 1)
