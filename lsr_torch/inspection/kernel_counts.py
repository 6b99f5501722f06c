"""The arithmetic that the CPU kernels do for an output pixel of a given image, counted from their source.

A multiply-add is two operations, and a comparison or a selection is one. Moving data and computing addresses are free.
"""

from collections import Counter

import numpy as np
from torch import Tensor

from lsr_torch.features.hog import HOG_SIZE, ORIENTATIONS
from lsr_torch.features.representations import PATCH
from lsr_torch.features.structure import TERMS
from lsr_torch.imaging.poses import apply_pose
from lsr_torch.inspection.maps import LEFT_OUT, pose_maps
from lsr_torch.kernels.cpu.paper import RUN
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.cascade.reference import START_WINDOW
from lsr_torch.models.paper import FUSION_POSES, LANCZOS_RADIUS, Branch, PaperNetwork, padded_ilr
from lsr_torch.trees.forest import Forest

# Subtracting the centre, an absolute value, a sum, a division and a multiply-add.
_CODING = 6
# Sums of values and squares down and then across the patch, the variance, and two tests.
_VARIANCE = 6 * PATCH + 8
# A gradient, its alignment with each direction and the best so far, its strength, and a vote for each direction.
_VOTING = 2 + 6 * ORIENTATIONS + 5 + 4 * ORIENTATIONS
# For a cell, rounded: smoothing three structure tensors twice, the pose, and the terms.
_DESCRIBING = 170

Counts = dict[str, float]


def _share_in_runs(covered: Tensor) -> float:
    """The share of an (H, W) image whose features are computed: a run of RUN pixels starts at any that needs them."""
    ends, runs = np.zeros(len(covered), int), 0
    for x, column in enumerate(covered.numpy().T):
        starting = column & (ends <= x)
        ends[starting] = x + RUN
        runs += int(starting.sum())
    return runs * RUN / covered.numel()


def _blended_trees(forest: Forest) -> int:
    """The top levels compare and select at every node, so that they vectorise. The rest are walked."""
    blended = max(levels for levels in (0, 3, 6) if levels <= forest.depth)
    return forest.trees * (2 * (2**blended - 1) + forest.depth - blended + 1)


def _branch(branch: Branch, covered: Tensor) -> Counts:
    clusters, fusion = len(branch.kmeans.centroids), branch.fusion
    hog = _VOTING + 2 * ORIENTATIONS * (branch.hog.cell - 1) + 2 * HOG_SIZE + 2
    encoded = sum(_share_in_runs(apply_pose(covered, pose)) for pose in FUSION_POSES[fusion])
    return {
        "easy or hard": _VARIANCE * fusion,
        "representations": encoded * 2 * int(branch.filters.count_nonzero()),
        "coding": encoded * (_CODING - 1) * len(branch.selected),  # The sums start from minus the centre.
        "HOG": hog * fusion * (clusters > 1),
        "clusters": (2 * HOG_SIZE + 5) * clusters * fusion * (clusters > 1),
        "trees": _share(covered) * _blended_trees(branch.forest) * fusion,
        "fusion and sum": fusion + 1,
    }


def _share(mask: Tensor) -> float:
    return int(mask.sum()) / mask.numel()


def _paper(network: PaperNetwork, lr: Tensor) -> tuple[Counts, Counts]:
    ilr, taps = padded_ilr(lr, network.scale), 2 * LANCZOS_RADIUS
    counts: Counter = Counter({"interpolation": (2 * taps - 1) * (1 + 1 / network.scale)})
    shares = {}
    for name, branch in (("easy", network.easy), ("hard", network.hard)):
        covered = branch.covers(ilr)[0, 0]
        shares[name] = _share(covered)
        counts.update(_branch(branch, covered))
    return dict(counts), shares


def _cascade(network: Cascade, lr: Tensor) -> tuple[Counts, Counts]:
    cell = network.scale**2
    # Two gradients and three products a pixel, summed over the cell.
    structure = 8 * cell + 5 + _DESCRIBING
    counts: Counter = Counter({"start filter": 2 * START_WINDOW**2})
    analyses = [_share(poses != LEFT_OUT) for poses in pose_maps(network, lr)]
    shares = {f"busy in stage {number}": busy for number, busy in enumerate(analyses, start=1)}
    for index, stage in enumerate(network.stages):
        busy, analyses_too = analyses[min(index, len(analyses) - 1)], index < len(analyses)
        forest, coefficients = stage.forest, stage.basis.shape[1]
        # The leaves' matrices are summed as integers, and then used once.
        leaves = (forest.trees + 2) * forest.leaves[0, 0, 0].numel()
        steps = {
            "structure": analyses_too * structure,
            "projection": busy * 2 * stage.basis.numel(),
            "coding": analyses_too * _CODING * TERMS + busy * (_CODING + 2) * coefficients,
            "trees": busy * (forest.trees * forest.depth + leaves),
            "decoding and blending": busy * (2 * stage.decoder.numel() + stage.decoder.shape[1]),
        }
        counts.update({step: count / cell for step, count in steps.items()})
    return dict(counts), {"busy": analyses[0]} if network.wiring.shared_structure else shares


def kernel_operations(network: PaperNetwork | Cascade, lr: Tensor) -> tuple[Counts, Counts]:
    """Return the operations of each step on (1, 1, H, W) luma, and the shares of the image that reach the trees."""
    return _paper(network, lr) if isinstance(network, PaperNetwork) else _cascade(network, lr)
