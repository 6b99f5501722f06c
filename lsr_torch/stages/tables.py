"""The tensors of one stage, as every backend gets them. All are contiguous."""

from typing import NamedTuple

from torch import Tensor


class StageTables(NamedTuple):
    """The windows that `StageSpec` lists give the basis's rows and the decoder's columns."""

    basis: Tensor  # float32 (pixels read, coefficients)
    centre: Tensor  # float32 (features,)
    spread: Tensor  # float32 (features,)
    features: Tensor  # int32 (1, trees, nodes)
    thresholds: Tensor  # uint8 (1, trees, nodes)
    leaves: Tensor  # int8 (1, trees, nodes + 1, coefficients, components), or the same as floats that take a gradient
    steps: Tensor  # float32 (coefficients,)
    decoder: Tensor  # float32 (components, pixels written)


def split_stages(tensors: list[Tensor]) -> list[StageTables]:
    """Group the flat list of tensors that an operator receives into stages."""
    size = len(StageTables._fields)
    return [StageTables(*tensors[start : start + size]) for start in range(0, len(tensors), size)]
