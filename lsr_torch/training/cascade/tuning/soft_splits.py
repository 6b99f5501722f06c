"""A gradient for the trees' decisions.

With the decisions held fixed, no gradient would teach a coefficient to split well. But changing a code moves some cells
across thresholds, and each such cell jumps from one leaf's output to another's. Averaged over the cells near a
threshold, that jump gives a slope. The forward pass still uses hard splits.
"""

import torch
from torch import Tensor

from lsr_torch.features.quantiser import NEVER
from lsr_torch.models.cascade.reference import step_down
from lsr_torch.stages.tables import StageTables


def soft_splits(stage: StageTables, exact: Tensor, values: Tensor, softness: int) -> Tensor:
    """Return zeros to add to the components, with that slope for the codes within `softness` of a threshold."""
    codes, values = exact.detach().to(torch.uint8), values.detach()
    total, depth = values.new_zeros(len(values), stage.leaves.shape[-1]), stage.features.shape[-1].bit_length()
    if not softness:
        return total
    for features, thresholds, leaves in zip(
        stage.features[0], stage.thresholds[0], stage.leaves[0].detach(), strict=True
    ):
        path = [torch.zeros(len(codes), dtype=torch.long, device=codes.device)]
        for _ in range(depth):
            path.append(step_down(codes, features, thresholds, path[-1]))
        for level, node in enumerate(path[:-1]):
            feature, threshold = features[node, None].long(), thresholds[node]
            margin = codes.gather(1, feature)[:, 0] + 0.5 - threshold.detach()
            near = ((margin.abs() < softness) & (threshold != NEVER)).nonzero()[:, 0]
            margin = margin[near]
            other = 2 * node[near] + 1 + (margin < 0)
            for _ in range(level + 1, depth):
                other = step_down(codes[near], features, thresholds, other)
            jump = (values[near, None] @ (leaves[other - len(features)] - leaves[path[-1][near] - len(features)]))[:, 0]
            density = (softness - margin.abs()) / softness**2
            shift = exact.gather(1, feature)[near, 0] - threshold[near]
            total = total.index_add(0, near, jump * ((shift - shift.detach()) * density * -margin.sign())[:, None])
    return total
