"""A branch of the paper's model in plain PyTorch, which the kernels are tested against."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from lsr_torch.errors import require
from lsr_torch.features.hog import HOG, HOG_SIZE
from lsr_torch.features.quantiser import Quantiser
from lsr_torch.features.representations import PATCH, RADIUS, Representations
from lsr_torch.features.windows import box_variance, rows_to_compute
from lsr_torch.frozen import Frozen
from lsr_torch.kernels.tables import BranchTables
from lsr_torch.learning.kmeans import KMeans
from lsr_torch.trees.forest import MAX_DEPTH, Forest

MAX_CLUSTERS = 1024


class PlainBranch(Frozen):
    """The paper's three modules, for the pixels whose patch variance is in (low, high], in one pose."""

    selected: Tensor
    rft_losses: Tensor
    filters: Tensor

    def __init__(
        self,
        variance: tuple[float, float],
        hog_cell: int,
        *,
        types: Sequence[int],
        features: int,
        clusters: int,
        trees: int,
        depth: int,
    ) -> None:
        super().__init__()
        require(types and features > 0 and trees > 0, "a branch needs a representation type, a feature and a tree")
        require(1 <= depth <= MAX_DEPTH, f"the depth must be from 1 to {MAX_DEPTH}, not {depth}")
        require(1 <= clusters <= MAX_CLUSTERS, f"clusters must be from 1 to {MAX_CLUSTERS}, not {clusters}")
        self.variance = variance
        self.representations = Representations(types)
        self.register_buffer("types", torch.tensor(sorted(types)))
        self.register_buffer("selected", torch.zeros(features, dtype=torch.long))
        # The RFT loss of every candidate feature. Only the plots read it.
        self.register_buffer("rft_losses", torch.zeros(self.representations.size))
        # Every representation is linear in the patch, so those that RFT selected make one convolution.
        self.register_buffer("filters", torch.zeros(features, 1, PATCH, PATCH), persistent=False)
        self.quantiser = Quantiser(features)
        self.hog = HOG(hog_cell)
        self.kmeans = KMeans(clusters, HOG_SIZE)
        self.forest = Forest(features, trees, depth, groups=clusters, coded=True)

    def derive_filters(self) -> None:
        pool = self.representations.filters(self.filters.device)
        inside = (self.selected >= 0) & (self.selected < pool.shape[1])
        require(inside.all(), f"a selected feature lies outside the pool of {pool.shape[1]}")
        self.filters = pool.T[self.selected].reshape(self.filters.shape).contiguous()

    def covers(self, ilr: Tensor) -> Tensor:
        """Mark the pixels of a padded ILR image that belong to this branch."""
        variance = box_variance(ilr, PATCH)
        return (variance > self.variance[0]) & (variance <= self.variance[1])

    def descriptors(self, ilr: Tensor) -> Tensor:
        """Return each pixel's HOG, (pixels, 32)."""
        crop = RADIUS - self.hog.cell
        window = ilr[..., crop : ilr.shape[-2] - crop, crop : ilr.shape[-1] - crop]
        return self.hog(window).movedim(1, -1).flatten(0, 2)

    def forward(self, ilr: Tensor) -> Tensor:
        """Return the residual of a padded ILR image, with zero at the other branch's pixels."""
        covered = self.covers(ilr)
        rows = rows_to_compute(covered.flatten())
        features = functional.conv2d(ilr, self.filters.to(ilr.dtype)).movedim(1, -1).flatten(0, 2)
        clusters = self.kmeans(self.descriptors(ilr)[rows]) if len(self.kmeans.centroids) > 1 else None
        residual = self.forest(self.quantiser(features[rows]), clusters).to(ilr.dtype)
        return ilr.new_zeros(features.shape[0]).scatter(0, rows, residual).view(covered.shape) * covered

    def tables(self) -> BranchTables:
        quantiser, forest = self.quantiser, self.forest
        trees = forest.features, forest.thresholds, forest.leaves
        return BranchTables(self.filters, quantiser.centre, quantiser.spread, self.kmeans.centroids, *trees)
