"""The paper's model: trees predict the residual between the ILR image and the truth, a pixel at a time."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call
from torch.nn import functional

from lsr_torch.features.hog import HOG, HOG_SIZE
from lsr_torch.features.quantiser import Quantiser
from lsr_torch.features.representations import PATCH, RADIUS, Representations
from lsr_torch.features.windows import box_variance, rows_to_compute
from lsr_torch.frozen import Frozen
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.imaging.poses import apply_pose, undo_pose
from lsr_torch.imaging.resize import enlarge
from lsr_torch.kernels import operators
from lsr_torch.kernels.choice import INTERPRETED, Kernels
from lsr_torch.kernels.tables import BranchTables
from lsr_torch.learning.kmeans import KMeans
from lsr_torch.models.network import MAX_DEPTH, Network, State, forest_sizes, require
from lsr_torch.models.tiling import REFERENCE_TILE, in_tiles
from lsr_torch.trees.forest import Forest

LANCZOS_RADIUS = 3
# Patches that vary less than this get no residual, so that a flat image stays flat.
FLAT_VARIANCE = 0.05
# The poses that fusion averages: with a half turn, with all four turns, and with their mirror images too.
FUSION_POSES = {1: (0,), 2: (0, 3), 4: (0, 3, 5, 6), 8: tuple(range(8))}
MAX_CLUSTERS = 1024


def padded_ilr(lr: Tensor, scale: int) -> Tensor:
    """The ILR image on the 0-255 scale, padded so that every pixel has a whole patch."""
    return pad_symmetric(enlarge(lr * WHITE, scale, "lanczos"), RADIUS)


class Branch(Frozen):
    """The paper's three modules, for the pixels whose patch variance is in (low, high]."""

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
        fusion: int,
    ) -> None:
        super().__init__()
        require(types and features > 0 and trees > 0, "a branch needs a representation type, a feature and a tree")
        require(1 <= depth <= MAX_DEPTH, f"the depth must be from 1 to {MAX_DEPTH}, not {depth}")
        require(1 <= clusters <= MAX_CLUSTERS, f"clusters must be from 1 to {MAX_CLUSTERS}, not {clusters}")
        require(fusion in FUSION_POSES, f"fusion must be 1, 2, 4 or 8, not {fusion}")
        self.variance, self.fusion = variance, fusion
        self.representations = Representations(types)
        self.register_buffer("types", torch.tensor(sorted(types)))
        self.register_buffer("selected", torch.zeros(features, dtype=torch.long))
        # The loss of the whole pool, which only the plots read.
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

    def predict(self, ilr: Tensor, kernels: Kernels = False) -> Tensor:
        """Return the residual of a padded ILR image in one pose, with zero at the other branch's pixels."""
        if kernels:
            return operators.branch(ilr, list(self.tables()), *self.variance, self.hog.cell, kernels == INTERPRETED)
        covered = self.covers(ilr)
        rows = rows_to_compute(covered.flatten())
        features = functional.conv2d(ilr, self.filters.to(ilr.dtype)).movedim(1, -1).flatten(0, 2)
        clusters = self.kmeans(self.descriptors(ilr)[rows]) if len(self.kmeans.centroids) > 1 else None
        residual = self.forest(self.quantiser(features[rows]), clusters).to(ilr.dtype)
        return ilr.new_zeros(features.shape[0]).scatter(0, rows, residual).view(covered.shape) * covered

    def forward(self, ilr: Tensor, kernels: Kernels = False) -> Tensor:
        """Fusion. Posing the image poses every patch in it, and each copy finds its own cluster."""
        first, *others = (undo_pose(self.predict(apply_pose(ilr, p), kernels), p) for p in FUSION_POSES[self.fusion])
        return sum(others, first) / self.fusion

    def tables(self) -> BranchTables:
        quantiser, forest = self.quantiser, self.forest
        trees = forest.features, forest.thresholds, forest.leaves
        return BranchTables(self.filters, quantiser.centre, quantiser.spread, self.kmeans.centroids, *trees)


class PaperNetwork(Network):
    """LSR as published. `easy` and `hard` hold the keyword arguments of each `Branch`."""

    family = "paper"

    def __init__(
        self, *, scale: int, variance_threshold: float, hog_cell: int, easy: dict[str, Any], hard: dict[str, Any]
    ) -> None:
        easy, hard = ({**branch, "types": sorted(branch["types"])} for branch in (easy, hard))
        settings = {"scale": scale, "variance_threshold": float(variance_threshold), "hog_cell": hog_cell}
        super().__init__(settings | {"easy": easy, "hard": hard}, [*settings.values(), easy["fusion"], hard["fusion"]])
        require(2 <= hog_cell <= RADIUS, f"hog_cell must be from 2 to {RADIUS}, not {hog_cell}")
        boundary = max(float(variance_threshold), FLAT_VARIANCE)
        self.easy = Branch((FLAT_VARIANCE, boundary), hog_cell, **easy)
        self.hard = Branch((boundary, torch.finfo(torch.float32).max), hog_cell, **hard)

    @classmethod
    def arguments_from(cls, state: State) -> dict[str, Any]:
        scale, variance_threshold, hog_cell, *fusions = state["settings"].tolist()
        branches = {
            name: {
                "types": state[f"{name}.types"].tolist(),
                "features": len(state[f"{name}.selected"]),
                "clusters": len(state[f"{name}.kmeans.centroids"]),
                **forest_sizes(state, f"{name}.forest"),
                "fusion": int(fusion),
            }
            for name, fusion in zip(("easy", "hard"), fusions, strict=True)
        }
        return {"scale": int(scale), "variance_threshold": variance_threshold, "hog_cell": int(hog_cell), **branches}

    @property
    def reach(self) -> int:
        return LANCZOS_RADIUS + math.ceil(RADIUS / self.scale)

    def prepare(self) -> None:
        super().prepare()
        self.easy.derive_filters()
        self.hard.derive_filters()

    def forward(self, lr: Tensor, kernels: Kernels = False) -> Tensor:
        ilr = padded_ilr(lr, self.scale)
        # The leaves are constants, so with the decisions held fixed the whole gradient is the interpolation's.
        residual = self.easy(ilr.detach(), kernels) + self.hard(ilr.detach(), kernels)
        return (ilr[..., RADIUS:-RADIUS, RADIUS:-RADIUS] + residual) / WHITE


def _reference(ilr: Tensor, tables: list[Tensor], low: float, high: float, cell: int) -> Tensor:
    """The operator without its kernels: the branch that these tables came from, in one pose."""
    names = "filters quantiser.centre quantiser.spread kmeans.centroids forest.features forest.thresholds forest.leaves"
    state = dict(zip(names.split(), tables, strict=True))
    sizes = {"features": len(state["filters"]), "clusters": len(state["kmeans.centroids"])}
    with torch.device("meta"):
        empty = Branch((low, high), cell, types=[1], fusion=1, **sizes, **forest_sizes(state, "forest"))

    def same_size(part: Tensor) -> Tensor:
        return functional.pad(functional_call(empty, state, part), [RADIUS] * 4)

    residual = in_tiles(same_size, ilr, 1, REFERENCE_TILE["paper"], RADIUS)
    return residual[..., RADIUS:-RADIUS, RADIUS:-RADIUS].contiguous()


operators.REFERENCES["branch"] = _reference
