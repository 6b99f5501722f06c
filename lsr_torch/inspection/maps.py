"""How a model sorts the pixels of a (1, 1, H, W) LR image."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lsr_torch.features.cells import Cells, least_contrast
from lsr_torch.kernels.choice import uses_kernels
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.paper import Branch

LEFT_OUT = -1


def cluster_map(branch: Branch, ilr: Tensor) -> Tensor:
    """Return each pixel's cluster in a padded ILR image, and LEFT_OUT where the branch does not cover it."""
    covered = branch.covers(ilr)[0, 0]
    return torch.where(covered, branch.kmeans(branch.descriptors(ilr)).view_as(covered), LEFT_OUT)


def pose_maps(network: Cascade, lr: Tensor) -> Iterator[Tensor]:
    """Yield for each analysis of the structure the pose of each LR pixel's cell, and LEFT_OUT where it is flat."""
    for done in range(1 if network.wiring.shared_structure else len(network.stages)):
        cells = Cells(lr, network(lr, uses_kernels("auto", lr.device), stages=done), network.scale)
        poses = torch.where(cells.contrast > least_contrast(network.flat), cells.pose, LEFT_OUT)
        yield poses.view(cells.grid)[0, 1:-1, 1:-1]
