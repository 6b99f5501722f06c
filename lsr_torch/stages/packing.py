"""A stage's weights in the forms that kernels and exports multiply by.

Integer multiply-add instructions work on pairs of values, so a packed matrix interleaves its rows in pairs.
"""

import numpy as np
from torch import Tensor

from lsr_torch.stages.fixed_point import INT16_MAX, PLANE_BITS, VALUE_BITS, WEIGHT_BITS
from lsr_torch.stages.layout import pairs_of
from lsr_torch.stages.spec import StageSpec
from lsr_torch.stages.tables import StageTables

Array = np.ndarray

# Multiplying an integer projection by this gives the coefficient as a real number.
PROJECTION_UNIT = 2.0 ** -(PLANE_BITS + WEIGHT_BITS)
# One vector product with the decoder gives this many consecutive values of the state.
RUN = 16


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().contiguous().numpy()


def folded_basis(basis: Array, stage: StageSpec) -> Array:
    """Fold the subtraction of the cell's LR pixel into that pixel's row of the basis, so kernels can skip it."""
    folded = basis.copy()
    folded[stage.lr_window**2 // 2] -= basis[: stage.pixels_read - stage.carry_pixels].sum(0)
    return folded


def with_zero_row(weights: Array, int16: bool) -> Array:
    """Append a row of zeros, which an index of -1 then selects. With `int16`, also convert the weights to integers."""
    if int16:
        weights = np.rint(weights * 2**WEIGHT_BITS).clip(-INT16_MAX, INT16_MAX).astype(np.int16)
    return np.pad(weights, ((0, 1), (0, 0)))


def value_factors(tables: StageTables) -> Array:
    """Return each coefficient's factor from its integer projection to the integer that multiplies the leaves."""
    return as_array(tables.steps) * np.float32(PROJECTION_UNIT * 2**VALUE_BITS)


def node_table(tables: StageTables) -> Array:
    """Return (trees, leaves, 2): each node's feature and threshold. Node 1 is the root, and n has 2n and 2n + 1."""
    nodes = np.stack([as_array(tables.features)[0], as_array(tables.thresholds)[0]], axis=-1)
    return np.pad(nodes, ((0, 0), (1, 0), (0, 0)))


def paired_leaves(tables: StageTables) -> Array:
    """Return int8 (trees * leaves, coefficients / 2, components, 2)."""
    coefficients, components = tables.leaves.shape[-2:]
    leaves = as_array(tables.leaves).astype(np.int8).reshape(-1, coefficients // 2, 2, components)
    return np.ascontiguousarray(leaves.swapaxes(2, 3))


def posed_basis(tables: StageTables, stage: StageSpec) -> Array:
    """Return int16 (poses, pairs of pixels, coefficients, 2)."""
    whole = with_zero_row(folded_basis(as_array(tables.basis), stage), int16=True)
    return np.ascontiguousarray(whole[pairs_of(stage).read_at].swapaxes(2, 3))


def posed_decoder(tables: StageTables, stage: StageSpec) -> Array:
    """Return int16 (poses, rows of blocks, runs, components / 2, even and odd values of a run, RUN / 2, 2)."""
    whole, written_at = with_zero_row(as_array(tables.decoder).T, int16=True), pairs_of(stage).written_at
    written_at = np.pad(written_at, ((0, 0), (0, 0), (0, -written_at.shape[2] % RUN)), constant_values=-1)
    weights = whole[written_at].reshape(*written_at.shape[:2], -1, RUN // 2, 2, stage.components // 2, 2)
    return np.ascontiguousarray(weights.transpose(0, 1, 2, 5, 4, 3, 6))
