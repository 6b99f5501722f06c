"""The tensors that a model hands to its kernels. All are contiguous."""

import math
from typing import NamedTuple

from torch import Tensor

from lsr_torch.features.cells import CARRY_WINDOW, LR_WINDOW


class ChromaTables(NamedTuple):
    """The chroma model. All are float32, and the last column of a matrix is its constant."""

    numerators: Tensor  # (gates, activities + 1)
    denominators: Tensor  # (gates, activities + 1)
    squares: Tensor  # (steps, 3): of a luma edge, a chroma edge and noise
    weights: Tensor  # (steps, terms, gates + 1)


class BranchTables(NamedTuple):
    """One branch of the paper's model."""

    filters: Tensor  # float32 (features, 1, 15, 15)
    centre: Tensor  # float32 (features,)
    spread: Tensor  # float32 (features,)
    centroids: Tensor  # float32 (clusters, 32)
    features: Tensor  # int32 (clusters, trees, nodes)
    thresholds: Tensor  # uint8 (clusters, trees, nodes)
    leaves: Tensor  # float32 (clusters, trees, nodes + 1)


class StageTables(NamedTuple):
    """One stage of the cascade. The windows that `Wiring` lists give the basis's rows and the decoder's columns."""

    basis: Tensor  # float32 (pixels read, coefficients)
    centre: Tensor  # float32 (coefficients + 16,)
    spread: Tensor  # float32 (coefficients + 16,)
    features: Tensor  # int32 (1, trees, nodes)
    thresholds: Tensor  # uint8 (1, trees, nodes)
    leaves: Tensor  # int8 (1, trees, nodes + 1, coefficients, components), or the same as floats that take a gradient
    steps: Tensor  # float32 (coefficients,)
    decoder: Tensor  # float32 (components, pixels written)


class Wiring(NamedTuple):
    """What a cascade's tables do not show. The defaults are those of model format 1.

    A stage reads a window of the LR image, one of the estimate and one of each of the `carry` planes, in that order,
    and adds to a window of the estimate and of each carry plane. With `shared_structure`, all stages take their
    cells' poses, contrast and terms from the first estimate. With `int16` they work in `features.fixed_point`.
    """

    scale: int
    flat: float
    carry: int = 0
    lr_window: int = LR_WINDOW
    shared_structure: bool = False
    int16: bool = False

    @property
    def carry_pixels(self) -> int:
        """How many of the pixels that a stage reads, and of those that it writes, are in carry planes."""
        return self.carry * CARRY_WINDOW**2

    def input_side(self, stage: StageTables) -> int:
        """The side of the window of the estimate that a stage reads."""
        return math.isqrt(stage.basis.shape[0] - self.lr_window**2 - self.carry_pixels)

    def output_side(self, stage: StageTables) -> int:
        """The side of the window of the estimate that a stage corrects."""
        return math.isqrt(stage.decoder.shape[1] - self.carry_pixels)


def split_stages(tensors: list[Tensor]) -> list[StageTables]:
    """Regroup the flat list that an operator receives."""
    size = len(StageTables._fields)
    return [StageTables(*tensors[start : start + size]) for start in range(0, len(tensors), size)]
