"""A cascade's weights and sizes as the integer kernels take them. Packing is slow, so the results are cached."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lsr_torch.kernels.cpu.cascade.integer_simd import SUMMED_BYTES
from lsr_torch.kernels.cpu.cascade.integers.walk import Nodes
from lsr_torch.kernels.cpu.cascade.memory import aligned_copy
from lsr_torch.kernels.cpu.cascade.start_filter import start_taps
from lsr_torch.stages import packing
from lsr_torch.stages.lattices import LATTICES
from lsr_torch.stages.layout import pairs_of, reads_own_writes
from lsr_torch.stages.spec import CascadeSpec
from lsr_torch.stages.tables import StageTables

Array = np.ndarray

_MODELS_KEPT = 6

# What the kernels need to know of each stage besides its weights.
STAGE = np.dtype(
    [
        ("lattice", np.int64),  # The lattice's bits, as in LATTICES.
        ("least_contrast", np.float32),
        ("trees", np.int64),
        ("depth", np.int64),
        ("first_leaf", np.int64),  # Where its trees start, in both `nodes` and `leaves`.
        ("pairs", np.int64),  # The number of pairs that the stage reads.
        ("above", np.int64),  # A cell reads this many rows of blocks above its own.
        ("below", np.int64),  # A cell reads or writes this many rows of blocks below its own.
        ("wait", np.int64),  # A cell's corrections are held back until this many more rows have read the state.
    ],
    align=True,
)


class PackedCascade(NamedTuple):
    """An array with an axis of stages has that axis first. `stages.packing` describes the other axes."""

    stages: Array  # STAGE
    taps: Array  # The start filter.
    basis: Array
    centres: Array  # float32 (stages, features)
    spreads: Array
    value_factors: Array
    nodes: Nodes
    leaves: Array
    decoder: Array


def _stage_table(spec: CascadeSpec) -> Array:
    rows, first_leaf = [], 0
    for index, stage in enumerate(spec.stages):
        pairs = pairs_of(stage)
        read, last_written = pairs.places[pairs.in_lr :, 0], pairs.written_at.shape[1] - 1
        above, below = max(-read.min(), 0), max(read.max(), last_written)
        count = len(pairs.places) if index else pairs.without_carry  # The carry planes start empty.
        forest = stage.trees, stage.depth, first_leaf
        wait = above + last_written if reads_own_writes(stage) else 0
        rows.append((LATTICES[stage.lattice], stage.least_contrast, *forest, count, above, below, wait))
        first_leaf += stage.trees * 2**stage.depth
    return np.array(rows, STAGE)


def _leaves(tables: StageTables) -> Array:
    """Return (leaves, runs of 8 components, coefficients / 4, 32), so that `add_bytes` gives two pairs of rows."""
    paired = packing.paired_leaves(tables)
    count, pairs, components, _ = paired.shape
    runs = paired.reshape(count, pairs, components // 8, 16).swapaxes(1, 2).reshape(count, -1, pairs // 2, 32)
    return runs.take(np.argsort(SUMMED_BYTES), axis=-1)


def _pack(start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec) -> PackedCascade:
    return PackedCascade(
        _stage_table(spec),
        start_taps(start),
        aligned_copy(np.stack(list(map(packing.posed_basis, stages, spec.stages)))),
        np.stack([tables.centre.numpy() for tables in stages]),
        np.stack([tables.spread.numpy() for tables in stages]),
        np.stack(list(map(packing.value_factors, stages))),
        Nodes.from_table(np.concatenate([packing.node_table(tables).reshape(-1, 2) for tables in stages])),
        aligned_copy(np.concatenate(list(map(_leaves, stages)))),
        aligned_copy(np.stack(list(map(packing.posed_decoder, stages, spec.stages)))),
    )


class _Kept(NamedTuple):
    packed: PackedCascade
    sources: list[memoryview]  # Views of the tensors' memory. Holding them stops that memory from being reused.
    copies: list[bytearray]  # The tensors' bytes at the time when they were packed.


_kept: OrderedDict[Hashable, _Kept] = OrderedDict()
_lock = threading.Lock()


def packed(start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec) -> PackedCascade:
    """Return the packed weights, from the cache if they have not changed.

    Their bytes are compared, since a change through `.data` or NumPy does not update a tensor's version.
    """
    tensors = [start, *(table for tables in stages for table in tables)]
    key = spec, *map(Tensor.data_ptr, tensors)
    kept = _kept.get(key)
    if kept and all(map(bytearray.__eq__, kept.copies, kept.sources)):
        return kept.packed
    result = _pack(start, stages, spec)
    if all(tensor.is_contiguous() for tensor in tensors):
        sources = [tensor.numpy().data.cast("B") for tensor in tensors]
        with _lock:
            _kept[key] = _Kept(result, sources, list(map(bytearray, sources)))
            if len(_kept) > _MODELS_KEPT:
                _kept.popitem(last=False)
    return result
