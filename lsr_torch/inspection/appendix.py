"""Operations per output pixel, and parameters, by the formulas in the paper's appendix."""

from dataclasses import dataclass

from lsr_torch.features.hog import HOG_SIZE
from lsr_torch.models.cascade import Cascade, Stage
from lsr_torch.models.paper import Branch, PaperNetwork
from lsr_torch.trees.forest import Forest

# The paper weights its branches by their shares of its training set.
SHARES = {"easy": 0.56, "hard": 0.44}
# The side of each type's square banks. The appendix counts a channel-wise PCA as a second bank of the same size.
_BANK_SIDES = {1: (), 2: (5, 7), 3: (3,), 4: (2, 2), 5: (3, 3)}


@dataclass(frozen=True)
class Cost:
    operations: float = 0
    parameters: int = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.operations + other.operations, self.parameters + other.parameters)

    def used(self, times: float) -> "Cost":
        """The cost of running the same parameters `times` times."""
        return Cost(self.operations * times, self.parameters)


def _product(inputs: int, outputs: int) -> Cost:
    """A matrix times a vector, which is also a filter bank at one position."""
    return Cost((2 * inputs - 1) * outputs, inputs * outputs)


def _trees(forest: Forest) -> Cost:
    """Count one comparison per level. An inner node stores a feature's index and a threshold."""
    return Cost(forest.depth * forest.trees, 2 * forest.features.numel() + forest.leaves.numel())


def _branch(branch: Branch) -> dict[str, Cost]:
    sides = [side for number in branch.get_buffer("types").tolist() for side in _BANK_SIDES[number]]
    clusters, fusion = len(branch.kmeans.centroids), branch.fusion
    distances = Cost((3 * HOG_SIZE - 1) * clusters, HOG_SIZE * clusters) if clusters > 1 else Cost()
    return {
        "representations": sum((_product(side**2, side**2) for side in sides), Cost()).used(fusion),
        "feature selection": Cost(parameters=len(branch.selected)),
        "clusters": distances.used(fusion),
        "trees": _trees(branch.forest).used(fusion),
        "fusion and sum": Cost((fusion if fusion > 1 else 0) + 1),
    }


def _stage(stage: Stage) -> dict[str, Cost]:
    """The cost of one cell. Each tree's leaf is a matrix product, and the trees' results are added."""
    (components, area), trees = stage.decoder.shape, stage.forest.trees
    regressions = _product(stage.basis.shape[1], components).operations * trees + components * (trees - 1)
    return {
        "projection": _product(*stage.basis.shape),
        "trees": _trees(stage.forest) + Cost(regressions),
        "decoding and blending": _product(components, area) + Cost(area),
    }


def appendix_costs(network: PaperNetwork | Cascade) -> dict[str, Cost]:
    """Return the cost of each step. As in the paper, interpolation and the descriptors that sort pixels are free."""
    if isinstance(network, PaperNetwork):
        costs = {}
        parts = [(_branch(getattr(network, name)), share) for name, share in SHARES.items()]
    else:
        cell = network.scale**2
        costs = {"start filter": _product(network.spec.start_window**2, cell).used(1 / cell)}
        parts = [
            (_stage(stage), s.density / cell) for stage, s in zip(network.stages, network.spec.stages, strict=True)
        ]
    for steps, weight in parts:
        for step, cost in steps.items():
            costs[step] = costs.get(step, Cost()) + cost.used(weight)
    return costs
