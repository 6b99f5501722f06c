"""The arithmetic that the CPU kernels do for an output pixel of a given image, counted from their source.

A multiply-add is two operations, and a comparison or a selection is one. Moving data and computing addresses are free.
"""

from collections import Counter

from torch import Tensor

from lsr_torch.features.hog import HOG_SIZE, ORIENTATIONS
from lsr_torch.features.representations import PATCH
from lsr_torch.features.structure import TERMS
from lsr_torch.inspection.maps import LEFT_OUT, pose_maps
from lsr_torch.kernels.cpu.paper.trees import LEVELS, NODES
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.cascade.reference import START_WINDOW
from lsr_torch.models.paper import LANCZOS_RADIUS, Branch, PaperNetwork, padded_ilr
from lsr_torch.trees.forest import Forest

# Subtracting the centre, an absolute value, a sum, a division and a multiply-add.
_CODING = 6
# Sums of values and squares down and then across the patch, the variance, and two tests.
_VARIANCE = 6 * PATCH + 8
# A gradient, its alignment with each direction and the best so far, its strength, and a vote for each direction.
_VOTING = 2 + 6 * ORIENTATIONS + 5 + 4 * ORIENTATIONS
# For a feature, the masks of at least each value of its two nibbles.
_LADDERS = 2 * (2 + 6 + 14)
# For a cell, rounded: smoothing three structure tensors twice, the pose, and the terms.
_DESCRIBING = 170

Counts = dict[str, float]


def _trees(forest: Forest) -> float:
    """The mean count for a pixel over the clusters, mostly of operations on single bits."""
    splits = (forest.features * 256 + forest.thresholds)[..., :NODES].flatten(1)
    distinct = sum(len(cluster.unique()) for cluster in splits) / len(splits)
    # Each node passes on two masks, or one on the last level, and adds to its level's. Deeper levels are walked.
    tree = 3 * NODES - 2 ** (LEVELS - 1) + max(forest.depth - LEVELS, 0) + 1
    return _LADDERS * forest.inputs + 2 * distinct + forest.trees * tree


def _branch(branch: Branch, share: float) -> Counts:
    clusters, fusion = len(branch.kmeans.centroids), branch.fusion
    posed, sorted_too = share * fusion, clusters > 1
    return {
        "easy or hard": _VARIANCE * fusion,
        "representations": posed * 2 * int(branch.filters.count_nonzero()),
        "coding": posed * (_CODING - 1) * len(branch.selected),  # The sums start from minus the centre.
        "HOG": sorted_too * fusion * (_VOTING + 2 * ORIENTATIONS * (branch.hog.cell - 1)),
        "clusters": sorted_too * posed * (2 * HOG_SIZE + 2 + (2 * HOG_SIZE + 5) * clusters),
        "trees": posed * _trees(branch.forest),
        "fusion and sum": fusion + 1,
    }


def _share(mask: Tensor) -> float:
    return int(mask.sum()) / mask.numel()


def _paper(network: PaperNetwork, lr: Tensor) -> tuple[Counts, Counts]:
    ilr, taps = padded_ilr(lr, network.scale), 2 * LANCZOS_RADIUS
    counts: Counter = Counter({"interpolation": (2 * taps - 1) * (1 + 1 / network.scale)})
    shares = {}
    for name, branch in (("easy", network.easy), ("hard", network.hard)):
        shares[name] = _share(branch.covers(ilr))
        counts.update(_branch(branch, shares[name]))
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
