"""The samples of one branch: patches of the ILR image, their HOG, and the residuals to predict."""

from collections.abc import Iterator

import torch

from lsr_torch.features.representations import PATCH, RADIUS
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.poses import POSES
from lsr_torch.models.paper import Branch, padded_ilr
from lsr_torch.training.config.schema import PaperConfig
from lsr_torch.training.data.sampling import View, plan_pass, read_pairs
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Tensors

# Neighbouring patches are nearly redundant, so only this share of a view's pixels is drawn.
DENSITY = 0.2


def plan_samples(job: Job, config: PaperConfig, name: str, samples: int, covered: float) -> list[list[View]]:
    """Plan a pass for a branch that takes the `covered` share of the pixels."""
    return plan_pass(job.sources, config, name, samples, config.scale**2 * covered, DENSITY, POSES)


def draw_samples(views: list[View], branch: Branch, config: PaperConfig, device: torch.device) -> Iterator[Tensors]:
    """Yield each view's patches, their HOG and their residuals."""
    for pair in read_pairs(views, config, device):
        ilr = padded_ilr(pair.lr, config.scale)
        chosen = pair.draw(branch.covers(ilr))
        width = pair.hr.shape[-1]
        patches = ilr[0, 0].unfold(0, PATCH, 1).unfold(1, PATCH, 1)[chosen // width, chosen % width].flatten(1)
        clustered = len(branch.kmeans.centroids) > 1
        yield {
            "patches": patches,
            "hog": branch.descriptors(ilr)[chosen] if clustered else patches[:, :0],
            "target": pair.hr.flatten()[chosen] * WHITE - patches[:, RADIUS * PATCH + RADIUS],
        }
