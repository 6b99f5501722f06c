"""Ridge regression in the leaves of a tree, from sums that add up over batches."""

import torch
from torch import Tensor

from lsr_torch.trees.forest import Forest

_ROWS_AT_ONCE = 65_536
_MIN_BLOCK = 16


def find_leaves(codes: Tensor, tree: Forest) -> Tensor:
    """Return the leaf that each row reaches in a forest of one tree."""
    return tree.leaf_indices(codes, torch.zeros(1, 1, dtype=torch.long, device=codes.device))[:, 0]


def leaf_sums(inputs: Tensor, targets: Tensor, reached: Tensor, leaves: int) -> Tensor:
    """Return (leaves, D, D + K): each leaf's X'X beside its X'Y, for (rows, D) inputs and (rows, K) targets."""
    # Each leaf's rows fill whole blocks, padded with zeros, so that one batched product serves all the leaves.
    block = max(len(reached) // (2 * leaves), _MIN_BLOCK)
    counts = torch.bincount(reached, minlength=leaves)
    blocks = (counts + block - 1) // block
    owners = torch.repeat_interleave(blocks)
    padding = blocks * block - counts
    leaf, order = reached.sort(stable=True)
    places = torch.arange(len(reached), device=reached.device) + (padding.cumsum(0) - padding)[leaf]
    size, width = inputs.shape[1], inputs.shape[1] + targets.shape[1]
    rows = targets.new_zeros(len(owners) * block, width)
    rows[places, :size], rows[places, size:] = inputs[order].float(), targets[order]
    rows = rows.view(len(owners), block, width)
    # Unlike `index_add_`, this adds in a fixed order on a GPU.
    return rows.new_zeros(leaves, size, width).index_put_((owners,), rows[..., :size].mT @ rows, accumulate=True)


def leaf_residuals(inputs: Tensor, targets: Tensor, reached: Tensor, weights: Tensor) -> Tensor:
    """Return what is left of the targets after each row's leaf, of (leaves, D, K) weights, has predicted them."""
    batches = zip(inputs.split(_ROWS_AT_ONCE), reached.split(_ROWS_AT_ONCE), strict=True)
    return targets - torch.cat([(rows.float()[:, None] @ weights[leaf])[:, 0] for rows, leaf in batches])


def solve_leaves(sums: Tensor, penalty: Tensor) -> Tensor:
    """Return (leaves, D, K) weights for a complete tree's `leaf_sums`.

    Each node is pulled toward its parent by the (D, D) `penalty`, and the root toward zero. A leaf with few samples
    then falls back on a coarser filter rather than on none.
    """
    size = sums.shape[1]
    levels = [sums.double()]
    while len(levels[-1]) > 1:
        levels.append(levels[-1].unflatten(0, (-1, 2)).sum(1))
    weights = torch.zeros_like(levels[-1][..., size:])
    for level in reversed(levels):
        prior = weights.repeat_interleave(len(level) // len(weights), dim=0)
        weights = torch.linalg.solve(level[..., :size] + penalty, level[..., size:] + penalty @ prior)
    return weights
