"""The paper's whole model: interpolation, then an easy and a hard branch."""

import math
from typing import Any

import torch
from torch import Tensor

from lsr_torch.errors import require
from lsr_torch.features.representations import RADIUS
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.imaging.poses import apply_pose, undo_pose
from lsr_torch.imaging.resize import enlarge
from lsr_torch.kernels.choice import INTERPRETED, Kernels
from lsr_torch.models.counting import uncounted
from lsr_torch.models.network import Network, StateDict, forest_sizes
from lsr_torch.models.paper import operator
from lsr_torch.models.paper.reference import PlainBranch

LANCZOS_RADIUS = 3
# Patches that vary less than this get no residual, so that a flat image stays flat.
FLAT_VARIANCE = 0.05
# The poses that fusion averages: with a half turn, with all four turns, and with their mirror images too.
FUSION_POSES = {1: (0,), 2: (0, 3), 4: (0, 3, 5, 6), 8: tuple(range(8))}


def padded_ilr(lr: Tensor, scale: int) -> Tensor:
    """The ILR image on the 0-255 scale, padded so that every pixel has a whole patch."""
    return pad_symmetric(enlarge(lr * WHITE, scale, "lanczos"), RADIUS)


class Branch(PlainBranch):
    """Adds the kernels, and fusion over poses."""

    def __init__(self, variance: tuple[float, float], hog_cell: int, *, fusion: int, **sizes: Any) -> None:
        super().__init__(variance, hog_cell, **sizes)
        require(fusion in FUSION_POSES, f"fusion must be 1, 2, 4 or 8, not {fusion}")
        self.fusion = fusion

    def predict(self, ilr: Tensor, kernels: Kernels = False) -> Tensor:
        """Return the residual of a padded ILR image in one pose, with zero at the other branch's pixels."""
        if not kernels:
            return super().forward(ilr)
        return operator.branch(ilr, list(self.tables()), *self.variance, self.hog.cell, kernels == INTERPRETED)

    def forward(self, ilr: Tensor, kernels: Kernels = False) -> Tensor:
        """Fusion. Posing the image poses every patch in it, and each copy finds its own cluster."""
        first, *others = (undo_pose(self.predict(apply_pose(ilr, p), kernels), p) for p in FUSION_POSES[self.fusion])
        return sum(others, first) / self.fusion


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
        with uncounted():
            self.easy = Branch((FLAT_VARIANCE, boundary), hog_cell, **easy)
            self.hard = Branch((boundary, torch.finfo(torch.float32).max), hog_cell, **hard)

    @classmethod
    def arguments_from(cls, state: StateDict) -> dict[str, Any]:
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
        with uncounted():
            self.easy.derive_filters()
            self.hard.derive_filters()

    def forward(self, lr: Tensor, kernels: Kernels = False) -> Tensor:
        ilr = padded_ilr(lr, self.scale)
        # The leaves are constants, so with the decisions held fixed the whole gradient is the interpolation's.
        residual = self.easy(ilr.detach(), kernels) + self.hard(ilr.detach(), kernels)
        return (ilr[..., RADIUS:-RADIUS, RADIUS:-RADIUS] + residual) / WHITE
