"""A cascade's sizes and tables, as the C source takes them."""

from typing import Any, NamedTuple

import numpy as np
import torch

from lsr_torch.features.quantiser import MIDDLE_CODE
from lsr_torch.imaging import activity, chroma, colour, poses
from lsr_torch.imaging.resize import KERNELS, resampling_taps
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.chroma import Chroma
from lsr_torch.stages import lattices, layout, packing, structure
from lsr_torch.stages.fixed_point import PLANE_BITS, VALUE_BITS, WEIGHT_BITS
from lsr_torch.stages.packing import PROJECTION_UNIT, as_array
from lsr_torch.stages.spec import CARRY_CELL, CARRY_WINDOW, PADDING, CascadeSpec, StageSpec
from lsr_torch.stages.tables import StageTables

Array = np.ndarray
Sizes = dict[str, int | float | str]

_CUBIC_REACH = int(KERNELS["bicubic"][1])
# The C loads this many nodes at once, even from a tree that has fewer.
_NODES_PER_LOAD = 16
_CONSTANTS = {
    lattices: ["PERIOD"],
    structure: ["TERMS", "ENERGY_FLOOR", "LINEAR_TIE", "TENSOR_TIE"],
    poses: ["POSES", "FLIP_COLUMNS", "FLIP_ROWS", "TRANSPOSE"],
    colour: ["WHITE", "LUMA_FLOOR", "LUMA_SPAN", "CB_TO_BLUE", "CR_TO_RED", "CB_FROM_GREEN", "CR_FROM_GREEN"],
}


class Tables(NamedTuple):
    """`sizes` become macros, `arrays` constants, and each of `stages` a `struct stage`."""

    sizes: Sizes
    arrays: dict[str, Array]
    stages: list[dict[str, Array]]
    leaves: Array  # int8 (leaves of all trees, weights)


def _constants() -> Sizes:
    named = {name: getattr(module, name) for module, names in _CONSTANTS.items() for name in names}
    return named | {
        "RED_SHARE": colour.LUMA_WEIGHTS[0],
        "BLUE_SHARE": colour.LUMA_WEIGHTS[2],
        "WEIGHT_BITS": WEIGHT_BITS,
        "MIDDLE_CODE": float(MIDDLE_CODE),
        "PADDING": PADDING,
        "CARRY_CELL": CARRY_CELL,
        "CARRY_SHIFT": (CARRY_WINDOW - CARRY_CELL) // 2,
        "CUBIC_REACH": _CUBIC_REACH,
        "CUBIC_TAPS": 2 * _CUBIC_REACH,
    }


def _units(int16: bool) -> Sizes:
    """Return the factors for the start filter's sum, for a projection and for a leaf's product.

    In floats, the C reads the leaves 2**16 times too large, which TO_COMPONENT undoes.
    """
    return {
        "SHORT_SAMPLES": int(int16),
        "FIXED_ONE": 2.0**PLANE_BITS,
        "START_UNIT": 2.0**-WEIGHT_BITS if int16 else 1.0,
        "PROJECTION_UNIT": PROJECTION_UNIT if int16 else 2.0**-PLANE_BITS,
        "TO_COMPONENT": 2.0 ** (PLANE_BITS - VALUE_BITS if int16 else -16),
    }


def _stage(tables: StageTables, stage: StageSpec, int16: bool) -> dict[str, Any]:
    return {
        "lattice": lattices.LATTICES[stage.lattice],
        "reads_own_writes": int(layout.reads_own_writes(stage)),
        "trees": stage.trees,
        "depth": stage.depth,
        "least_contrast": stage.least_contrast,
        "basis": packing.with_zero_row(packing.folded_basis(as_array(tables.basis), stage), int16),
        "to_value": packing.value_factors(tables) if int16 else as_array(tables.steps),
        "centres": as_array(tables.centre),
        "spreads": as_array(tables.spread),
        "decoder": packing.with_zero_row(as_array(tables.decoder).T, int16),
    }


def _stages(tables: list[StageTables], spec: CascadeSpec) -> list[dict[str, Array]]:
    stages, first_leaf = [], 0
    for its_tables, stage, reach in zip(tables, spec.stages, spec.stage_reaches, strict=True):
        fields = {"reach": reach, "first_leaf": first_leaf} | _stage(its_tables, stage, spec.int16)
        stages.append({name: np.asarray(value) for name, value in fields.items()})
        first_leaf += stage.trees * 2**stage.depth
    return stages


def _forests(tables: list[StageTables], spec: CascadeSpec) -> tuple[Sizes, dict[str, Array]]:
    """The nodes of all trees in turn. A tree's nodes start at the same index as its leaves."""
    nodes = np.concatenate([packing.node_table(stage).reshape(-1, 2) for stage in tables])
    features, thresholds = np.pad(nodes.astype(np.uint8), ((0, _NODES_PER_LOAD), (0, 0))).T
    counts = sorted({int(stage.trees) for stage in spec.stages})
    sizes: Sizes = {"MAX_TREES": counts[-1], "FOR_EACH_TREE_COUNT(DO)": " ".join(f"DO({count})" for count in counts)}
    sizes["MAX_DEPTH"] = max(stage.depth for stage in spec.stages)
    return sizes, {"node_features": features, "node_thresholds": thresholds}


def _windows(stage: StageSpec) -> tuple[Sizes, dict[str, Array]]:
    pairs = layout.pairs_of(stage)
    rows_read, (_, written_rows, written_width) = pairs.places[pairs.in_lr :, 0], pairs.written_at.shape
    sizes: Sizes = {
        "CHANNELS": layout.block_size(stage),
        "READ_PIXELS": stage.pixels_read,
        "PAIRS": len(pairs.places),
        "LUMA_PAIRS": pairs.in_lr,
        "PAIRS_WITHOUT_CARRY": pairs.without_carry,
        "WINDOW_ABOVE": max(-int(rows_read.min()), 0),
        "WINDOW_BELOW": max(int(rows_read.max()), written_rows - 1, 1),
        "WRITTEN_PIXELS": stage.pixels_written,
        "WRITTEN_ROWS": written_rows,
        "WRITTEN_WIDTH": written_width,
    }
    return sizes, {
        "pair_places": pairs.places.astype(np.int16),
        "read_depths": np.array(layout.read_depths(stage), np.uint8),
        "read_pixels": (pairs.read_at % (stage.pixels_read + 1)).astype(np.uint16),
        "written_pixels": (pairs.written_at % (stage.pixels_written + 1)).astype(np.uint16),
    }


def _start_filter(network: Cascade) -> Array:
    """Return (rows, pixels of a cell, columns). A last column of zeros makes the number of columns even."""
    by_column = as_array(network.start.weight.float()[:, 0].permute(2, 1, 0))
    taps = packing.with_zero_row(by_column.reshape(len(by_column), -1), network.spec.int16)
    return taps.reshape(-1, *by_column.shape[1:]).transpose(1, 2, 0)


def _chroma(model: Chroma | None, scale: int) -> tuple[Sizes, dict[str, Array]]:
    cubic = resampling_taps(1, scale, 1 / scale, "bicubic", torch.device("cpu"))[1]
    arrays = {"cubic": as_array(cubic.T.float())}
    if model is None:
        return {"CHROMA_STEPS": 0, "CHROMA_FADES": 0, "CHROMA_REACH": _CUBIC_REACH}, arrays
    sizes: Sizes = {
        "CHROMA_STEPS": len(model.arguments) + 1,
        "CHROMA_FADES": int(not model.clips),
        "CHROMA_REACH": model.reach,
        "CHROMA_TERMS": chroma.TERMS,
        "GATES": chroma.GATES,
        "ACTIVITIES": activity.ACTIVITIES,
        "POOLS": len(activity.POOLING),
        "SHADE_MARGIN": chroma.SHADE_MARGIN,
        "TINY": chroma.TINY,
    }
    names = "gate_numerators", "gate_denominators", "chroma_squares", "chroma_weights"
    return sizes, arrays | {
        **{name: as_array(table.float()) for name, table in zip(names, model.tables(), strict=True)},
        "chroma_spacings": np.array([*model.arguments, 1], np.uint8),
        "pool_spacings": np.array(activity.POOLING, np.uint8),
        "blur": np.array(activity.BINOMIAL, np.float32),
    }


def tables_of(network: Cascade, chroma_model: Chroma | None) -> Tables:
    """The cascade must be one that `C_EXPORT` supports, so that the first stage's windows are those of all."""
    spec, first, tables = network.spec, network.spec.stages[0], [stage.tables() for stage in network.stages]
    sizes: Sizes = {
        "SCALE": spec.scale,
        "CARRY": spec.carry,
        "START_WINDOW": spec.start_window,
        "START_REACH": spec.first(0).reach,
        "SHARED_STRUCTURE": int(spec.shared_structure),
        "STAGES": len(spec.stages),
        "OVERLAP": first.overlap,
        "COEFFICIENTS": first.coefficients,
        "COMPONENTS": first.components,
    }
    levels = torch.arange(256) / colour.WHITE
    arrays = {
        "start_filter": _start_filter(network),
        "luma_shares": as_array(torch.stack([levels * weight for weight in colour.LUMA_WEIGHTS])),
    }
    for more_sizes, more_arrays in (_windows(first), _forests(tables, spec), _chroma(chroma_model, spec.scale)):
        sizes, arrays = sizes | more_sizes, arrays | more_arrays
    leaves = np.concatenate([packing.paired_leaves(stage).reshape(-1, first.leaf_size) for stage in tables])
    return Tables(sizes | _units(spec.int16) | _constants(), arrays, _stages(tables, spec), leaves)
