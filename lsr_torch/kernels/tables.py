"""The tensors that a model hands to its kernels. All are contiguous."""

from typing import NamedTuple

from torch import Tensor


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
    """One stage of the cascade."""

    basis: Tensor  # float32 (25 + window * window, coefficients)
    centre: Tensor  # float32 (coefficients + 16,)
    spread: Tensor  # float32 (coefficients + 16,)
    features: Tensor  # int32 (1, trees, nodes)
    thresholds: Tensor  # uint8 (1, trees, nodes)
    leaves: Tensor  # int8 (1, trees, nodes + 1, coefficients, components)
    steps: Tensor  # float32 (coefficients,)
    decoder: Tensor  # float32 (components, side * side)


def split_stages(tensors: list[Tensor]) -> list[StageTables]:
    """Regroup the flat list that an operator receives."""
    size = len(StageTables._fields)
    return [StageTables(*tensors[start : start + size]) for start in range(0, len(tensors), size)]
