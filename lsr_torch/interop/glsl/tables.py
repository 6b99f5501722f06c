"""A cascade's weights as the shader's source takes them: constants for the small tables, and a texture for a forest."""

from itertools import product
from typing import NamedTuple

import numpy as np

from lsr_torch.errors import UsageError
from lsr_torch.interop.glsl.passes import SCALE, TEXTURE_SIDE
from lsr_torch.stages.fixed_point import PLANE_BITS, VALUE_BITS
from lsr_torch.stages.packing import as_array, node_table
from lsr_torch.stages.spec import CARRY_WINDOW, StageSpec
from lsr_torch.stages.structure import TERMS
from lsr_torch.stages.tables import StageTables

Array = np.ndarray

LANES = 4
# Players have no integer texture format in common, so leaves are stored in floats. Each holds three bytes exactly.
BYTES_PER_LANE = 3
LEAF_BIAS = 128


class Words(NamedTuple):
    """The words of the state that hold a stage's windows."""

    places: Array  # (words, 3): across and down from the posed cell's first pixel, and which of that pixel's words.
    pixels: Array  # (words, 2): the number of each half among the windows' pixels, or -1.


def words_in(side: int, carry: int) -> Words:
    """`side` is that of the estimate's window, which the carry planes' windows follow."""
    halves: dict[tuple[int, int, int], list[int]] = {}
    number = 0
    for plane, length in enumerate([side, *[CARRY_WINDOW] * carry]):
        margin = (length - SCALE) // 2
        for y, x in product(range(-margin, SCALE + margin), repeat=2):
            halves.setdefault((x, y, plane // 2), [-1, -1])[plane % 2] = number
            number += 1
    return Words(np.array(list(halves)), np.array(list(halves.values())))


def _paired(weights: Array, words: Words) -> Array:
    """Rearrange (pixels, values) weights into (words * vectors of values, the word's two halves, LANES)."""
    rows = np.pad(weights, ((0, 1), (0, 0)))[words.pixels]
    return rows.reshape(len(rows), 2, -1, LANES).swapaxes(1, 2).reshape(-1, 2, LANES)


def _families(tables: StageTables) -> Array:
    """Return (trees, leaves, LANES): each node, and then its two children if they are nodes too."""
    nodes = node_table(tables).astype(np.int32) @ np.array([256, 1])
    families = np.zeros((*nodes.shape, LANES), np.float32)
    families[..., 0] = nodes
    families[:, : nodes.shape[1] // 2, 1:3] = nodes.reshape(len(nodes), -1, 2)
    return families


def reads_per_walk(stage: StageSpec) -> int:
    """Return the texture reads per walk. Each read covers two levels, and the first two levels are constants."""
    return (stage.depth - 1) // 2


def term_constants(tables: StageTables) -> dict[str, Array]:
    coding = {"TERM_CENTRES": tables.centre, "TERM_SPREADS": tables.spread}
    return {name: as_array(values)[-TERMS:].reshape(-1, LANES) for name, values in coding.items()}


def stage_constants(tables: StageTables, stage: StageSpec) -> dict[str, Array]:
    """Return a stage's small tables. The basis omits the cell's own luma, which is zero after it is subtracted."""
    basis, side = as_array(tables.basis), stage.lr_window
    near = np.delete(np.arange(side**2), side**2 // 2)
    read, written = words_in(stage.input_side, stage.carry), words_in(stage.output_side, stage.carry)
    # A stage that works in place has read every word that it writes, and adds to its own copy.
    copies = (written.places[:, None] == read.places).all(2).argmax(1)
    return {
        "NEAR": np.stack([near % side, near // side], axis=1) - side // 2,
        "NEAR_BASIS": basis[near].reshape(-1, LANES),
        "READ": read.places,
        "BASIS": _paired(basis[side**2 :], read),
        "CENTRES": as_array(tables.centre)[:-TERMS].reshape(-1, LANES),
        "SPREADS": as_array(tables.spread)[:-TERMS].reshape(-1, LANES),
        "ROOTS": _families(tables)[:, 1],
        "TO_VALUES": as_array(tables.steps).reshape(-1, LANES) * 2 ** (VALUE_BITS - PLANE_BITS),
        "WRITTEN": np.column_stack([written.places, copies]),
        "DECODER": _paired(as_array(tables.decoder).T, written),
    }


def leaf_texels(stage: StageSpec) -> int:
    return -(-stage.leaf_size // (LANES * BYTES_PER_LANE))


def row_bits(stage: StageSpec) -> int:
    """Return log2 of the slots per row of the forest's texture: the fewest that keep its height within the limit."""
    slots = stage.trees << stage.depth
    for bits in range(stage.depth + 1):
        if slots >> bits <= TEXTURE_SIDE and (leaf_texels(stage) + 1) << bits <= TEXTURE_SIDE:
            return bits
    raise UsageError(
        f"a stage of {stage.trees} trees of depth {stage.depth} is too large for a shader's texture: "
        "train it with fewer or shallower trees, or export it as OUT.c or OUT.onnx"
    )


def forest_texture(tables: StageTables, stage: StageSpec) -> Array:
    """Return float32 (height, width, LANES), laid out as `stage.glsl` says."""
    slots, texels = stage.trees << stage.depth, leaf_texels(stage)
    rows = slots >> row_bits(stage)
    weights = as_array(tables.leaves).reshape(slots, -1).astype(np.int32) + LEAF_BIAS
    weights = np.pad(weights, ((0, 0), (0, texels * BYTES_PER_LANE * LANES - stage.leaf_size)))
    leaves = (weights.reshape(slots, texels, BYTES_PER_LANE, LANES) << 8 * np.arange(BYTES_PER_LANE)[:, None]).sum(2)
    parts = [part.reshape(rows, -1, LANES) for part in (leaves, _families(tables))]
    return np.concatenate(parts, axis=1).astype("<f4")
