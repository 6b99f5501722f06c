"""Enforcing a minimum size on a tree's leaves. XGBoost before 3.4 ignores `min_child_weight` for vector leaves."""

import torch
from torch import Tensor

from lsr_torch.trees.forest import Forest

_LEVELS = 256
# Codes stay below 255, so these thresholds send every row one way.
_ALL_RIGHT, _ALL_LEFT = 0, 255


def enforce_smallest_leaf(tree: Forest, codes: Tensor, smallest: float) -> None:
    """Change the thresholds of one coded tree so that each leaf holds none of the `codes`, or at least `smallest`.

    From the root down, a split that leaves too few rows on one side moves to the nearest threshold that does not. If
    there is none, all rows go to its fuller side.
    """
    node = torch.zeros(len(codes), dtype=torch.long, device=codes.device)
    candidates = torch.arange(_LEVELS, device=codes.device)
    for level in range(tree.depth):
        nodes = slice(2**level - 1, 2 ** (level + 1) - 1)
        features, given = tree.features[0, 0, nodes].long(), tree.thresholds[0, 0, nodes].long()[:, None]
        values = codes.gather(1, features.index_select(0, node)[:, None])[:, 0]
        counts = torch.bincount(node * _LEVELS + values, minlength=2**level * _LEVELS).view(-1, _LEVELS)
        left = counts.cumsum(1) - counts
        right = counts.sum(1, keepdim=True) - left
        allowed = (torch.minimum(left, right) >= smallest) & (given != _ALL_LEFT)
        distance, nearest = torch.where(allowed, (candidates - given).abs(), _LEVELS).min(1)
        fuller = torch.where((left >= right).gather(1, given)[:, 0], _ALL_LEFT, _ALL_RIGHT)
        thresholds = torch.where(distance < _LEVELS, nearest, fuller).byte()
        tree.thresholds[0, 0, nodes] = thresholds
        node = 2 * node + (values >= thresholds.index_select(0, node))
