"""The steps of a stage in 16-bit integers, which multiply twice as many values per instruction as floats do."""

from typing import NamedTuple

import numpy as np

from lsr_torch.imaging.poses import POSES
from lsr_torch.kernels.cpu.cascade.codes import quantise
from lsr_torch.kernels.cpu.cascade.integer_simd import (
    add_bytes,
    add_saturating,
    dot_pairs,
    shifted_shorts,
    splat_pair,
    to_bytes,
    to_shorts,
)
from lsr_torch.kernels.cpu.cascade.integers.packed import PackedCascade
from lsr_torch.kernels.cpu.cascade.integers.row_buffer import Geometry, RowBuffer
from lsr_torch.kernels.cpu.cascade.integers.walk import LANES, to_columns, walk
from lsr_torch.kernels.cpu.cascade.memory import Memory
from lsr_torch.kernels.cpu.cascade.structure import TERM_WORDS
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import Vector, convert, get, join, load, prefetch, put, shuffler, splat, splat_like
from lsr_torch.stages.fixed_point import PLANE_BITS, VALUE_BITS, WEIGHT_BITS
from lsr_torch.stages.packing import PROJECTION_UNIT, RUN
from lsr_torch.stages.spec import CascadeSpec

Array = np.ndarray
Four = tuple[Vector, Vector, Vector, Vector]

# This many cells go through the steps together, so that their values stay in the L1 cache. The number is a multiple of
# the widest vector, and fits in a byte.
BATCH = 192
CAPACITY = BATCH + 16  # Prefetching reads indices past the end of a batch.
_GROUP = 4  # This many cells of one pose share each load of the basis.
_CELLS_AHEAD = 8
_CACHE_LINE = 64

_first_half, _second_half = shuffler(*range(16)), shuffler(*range(16, 32))


class CellBatch(NamedTuple):
    """What one step hands to the next. Coefficients are held in runs of 16, as (runs, CAPACITY, 16)."""

    by_pose: Array  # int32 (poses, CAPACITY): the cells of each pose.
    gains: Array  # float32 (CAPACITY,): the factor from a cell's integer projections to the features that are coded.
    terms: Array  # int32 (CAPACITY, TERM_WORDS)
    projections: Array  # int32
    codes: Array  # uint8, of the coefficients
    values: Array  # int16: the coefficients in the leaves' units.
    columns: Array  # int8 (vectors, features, LANES): all the codes, as `walk` takes them.
    reached: Array  # int32 (trees, CAPACITY): each leaf's index among those of all the stages.
    sums: Array  # int32 (CAPACITY, components)

    @classmethod
    def in_memory(cls, memory: Memory, spec: CascadeSpec) -> "CellBatch":
        stage, trees = spec.stages[0], max(stage.trees for stage in spec.stages)
        return cls(
            memory.array("batch by pose", POSES, CAPACITY, dtype=np.int32),
            memory.array("batch gains", CAPACITY),
            memory.array("batch terms", CAPACITY, TERM_WORDS, dtype=np.int32),
            memory.array("batch projections", CAPACITY * stage.coefficients, dtype=np.int32),
            memory.array("batch codes", CAPACITY * stage.coefficients, dtype=np.uint8),
            memory.array("batch values", CAPACITY * stage.coefficients, dtype=np.int16),
            memory.array("batch columns", BATCH // LANES, stage.features, LANES, dtype=np.int8),
            memory.array("batch reached", trees, CAPACITY, dtype=np.int32),
            memory.array("batch sums", CAPACITY, stage.components, dtype=np.int32),
        )


@inline
def _gather(buffer: RowBuffer, places: Array, batch: CellBatch) -> np.int64:
    """Collect the cells' structures, and sort the cells by pose. Return each pose's count, as a byte of one word."""
    structures, counts = buffer.structures, np.int64(0)  # A count in memory would stall on its own previous store.
    for cell in range(len(places)):
        place = np.int64(get(places, cell))
        pose = np.int64(get(structures.poses, place))
        put(batch.by_pose, pose * CAPACITY + (counts >> (8 * pose & 63) & 255), cell)
        counts += 1 << (8 * pose & 63)
        put(batch.gains, cell, get(structures.contrasts, place))
        put(batch.terms, cell * TERM_WORDS, load(structures.terms, place * TERM_WORDS, TERM_WORDS))
    one, step = splat(np.float32(1), 8), splat(np.float32(PROJECTION_UNIT), 8)
    for cell in range(0, len(places), 8):
        put(batch.gains, cell, one / load(batch.gains, cell, 8) * step)
    return counts


@inline
def _add_pairs(plane: Array, at: tuple[int, ...], pairs: Array, basis: Array, row: int, size: int, sums: Four) -> Four:
    a, b, c, d = sums
    for index in range(len(pairs)):
        weights, step = load(basis, row + index * 2 * size, 32), get(pairs, index)
        a = a + dot_pairs(splat_pair(plane, at[0], step, 32), weights)
        b = b + dot_pairs(splat_pair(plane, at[1], step, 32), weights)
        c = c + dot_pairs(splat_pair(plane, at[2], step, 32), weights)
        d = d + dot_pairs(splat_pair(plane, at[3], step, 32), weights)
    return a, b, c, d


@inline
def _twice(table: Array, at: int) -> Vector:
    return join(load(table, at, 16), load(table, at, 16))


@inline
def _encode(model: PackedCascade, index: int, count: int, batch: CellBatch) -> None:
    """Fill the codes and the values, two cells at a time. A leaf is linear, so only the codes need a cell's sign."""
    features, size = model.centres.shape[1], model.value_factors.shape[1]
    for start in range(0, size, 16):
        centre, spread = (
            _twice(model.centres, index * features + start),
            _twice(model.spreads, index * features + start),
        )
        factor = _twice(model.value_factors, index * size + start)
        for cell in range(0, count, 2):
            at, gain = (
                start * CAPACITY + cell * 16,
                join(splat(get(batch.gains, cell), 16), splat(get(batch.gains, cell + 1), 16)),
            )
            floats = convert(load(batch.projections, at, 32), np.float32)
            put(batch.codes, at, to_bytes(quantise(floats * gain, centre, spread)))
            put(batch.values, at, to_shorts(floats * factor))


@inline
def _project(
    buffer: RowBuffer,
    geometry: Geometry,
    model: PackedCascade,
    index: int,
    places: Array,
    counts: np.int64,
    size: int,
    batch: CellBatch,
) -> None:
    in_lr, in_state = (
        geometry.pairs[: geometry.pairs_in_lr],
        geometry.pairs[geometry.pairs_in_lr : model.stages[index].pairs],
    )
    pitch, zero = buffer.state.shape[2], splat(np.int32(0), 16)
    for pose in range(POSES):
        count, row = counts >> 8 * pose & 255, (index * POSES + pose) * len(geometry.pairs) * size * 2
        # A short group is filled up with the pose's first cell, which is then done again.
        put(batch.by_pose, pose * CAPACITY + count, splat(get(batch.by_pose, pose * CAPACITY), _GROUP))
        for first in range(pose * CAPACITY, pose * CAPACITY + count, _GROUP):
            a, b = get(batch.by_pose, first), get(batch.by_pose, first + 1)
            c, d = get(batch.by_pose, first + 2), get(batch.by_pose, first + 3)
            at = np.int64(get(places, a)), np.int64(get(places, b)), np.int64(get(places, c)), np.int64(get(places, d))
            blocks = at[0] * pitch, at[1] * pitch, at[2] * pitch, at[3] * pitch
            for start in range(0, size, 16):
                sums = _add_pairs(buffer.lr, at, in_lr, model.basis, row + 2 * start, size, (zero, zero, zero, zero))
                sums = _add_pairs(
                    buffer.state, blocks, in_state, model.basis, row + 2 * (len(in_lr) * size + start), size, sums
                )
                put(batch.projections, start * CAPACITY + a * 16, sums[0])
                put(batch.projections, start * CAPACITY + b * 16, sums[1])
                put(batch.projections, start * CAPACITY + c * 16, sums[2])
                put(batch.projections, start * CAPACITY + d * 16, sums[3])


@inline
def project(
    buffer: RowBuffer, geometry: Geometry, model: PackedCascade, index: int, places: Array, batch: CellBatch
) -> None:
    """Fill the batch's codes, terms and values."""
    counts, size = _gather(buffer, places, batch), model.value_factors.shape[1]
    if size == 16:  # Passing the usual size as a constant lets the compiler unroll the loops.
        _project(buffer, geometry, model, index, places, counts, 16, batch)
    else:
        _project(buffer, geometry, model, index, places, counts, size, batch)
    _encode(model, index, len(places), batch)


@inline
def find_leaves(model: PackedCascade, index: int, count: int, batch: CellBatch) -> None:
    stage, size = model.stages[index], model.value_factors.shape[1]
    for start in range(0, size, 16):
        to_columns(batch.codes, start * CAPACITY, count, batch.columns, start)
    to_columns(batch.terms, 0, count, batch.columns, size)
    for tree in range(stage.trees):
        first = stage.first_leaf + (tree << stage.depth)
        walk(batch.columns, count, model.nodes, first, stage.depth, batch.reached[tree])


@inline
def _summed(leaves: Array, reached: Array, cell: int, trees: int, weights: int, at: int) -> Vector:
    total = splat(np.int16(0), 32)
    for tree in range(0, trees, 2):
        first = load(leaves, get(reached, tree * CAPACITY + cell) * weights + at, 32)
        second = (
            load(leaves, get(reached, (tree + 1) * CAPACITY + cell) * weights + at, 32)
            if tree + 1 < trees
            else splat_like(first, 0)
        )
        total = total + add_bytes(first, second)
    return total


@inline
def _apply_leaves(leaves: Array, count: int, size: int, components: int, trees: int, batch: CellBatch) -> None:
    reached, weights = batch.reached, size * components
    for cell in range(count):
        for tree in range(trees):
            ahead = get(reached, tree * CAPACITY + cell + _CELLS_AHEAD) * weights
            for line in range(0, weights, _CACHE_LINE):
                prefetch(leaves, ahead + line)
        for start in range(0, components, 8):
            even = odd = splat(np.int32(0), 8)
            for index in range(0, size, 4):
                summed = _summed(leaves, reached, cell, trees, weights, start * size + index * 8)
                at = index // 16 * 16 * CAPACITY + index % 16
                even = even + dot_pairs(_first_half(summed, summed), splat_pair(batch.values, cell * 16, at, 16))
                odd = odd + dot_pairs(_second_half(summed, summed), splat_pair(batch.values, cell * 16, at + 2, 16))
            put(batch.sums, cell * components + start, even + odd)


@inline
def apply_leaves(model: PackedCascade, index: int, count: int, batch: CellBatch, out: Array) -> None:
    """Fill `out` with the cells' components. This may write one cell further."""
    size, components, trees = model.value_factors.shape[1], out.shape[1], model.stages[index].trees
    # Passing the usual sizes as constants lets the compiler unroll the loops.
    if size == 16 and components == 8 and trees == 2:
        _apply_leaves(model.leaves, count, 16, 8, 2, batch)
    elif size == 16 and components == 8 and trees == 1:
        _apply_leaves(model.leaves, count, 16, 8, 1, batch)
    elif size == 16 and components == 16 and trees == 2:
        _apply_leaves(model.leaves, count, 16, 16, 2, batch)
    else:
        _apply_leaves(model.leaves, count, size, components, trees, batch)
    to_component = splat(np.float32(2.0 ** (PLANE_BITS - VALUE_BITS)), 16)
    for at in range(0, count * components, 16):
        put(out, at, to_shorts(convert(load(batch.sums, at, 16), np.float32) * to_component))


@inline
def _eight(values: Array, first: int) -> Four:
    a, b = splat_pair(values, first, 0, 32), splat_pair(values, first, 2, 32)
    return a, b, splat_pair(values, first, 4, 32), splat_pair(values, first, 6, 32)


@inline
def _decode_eight(eight: Four, decoder: Array, at: int) -> Vector:
    a = dot_pairs(eight[0], load(decoder, at, 32)) + dot_pairs(eight[1], load(decoder, at + 32, 32))
    return a + dot_pairs(eight[2], load(decoder, at + 64, 32)) + dot_pairs(eight[3], load(decoder, at + 96, 32))


@inline
def _blend(
    buffer: RowBuffer, decoder: Array, places: Array, values: Array, components: int, rows: int, runs: int
) -> None:
    state, (_, stride, pitch) = buffer.state, buffer.state.shape
    half = splat(np.int32(2 ** (WEIGHT_BITS - 1)), RUN)
    for cell in range(len(places)):
        place, first = np.int64(get(places, cell)), cell * components
        # The first eight components stay in registers. Otherwise the compiler would reload them after every store.
        pose, eight = np.int64(get(buffer.structures.poses, place)), _eight(values, first)
        for row in range(rows):
            for run in range(runs):
                at, to = (
                    ((pose * rows + row) * runs + run) * components * RUN,
                    (place + row * stride) * pitch + run * RUN,
                )
                total = half + _decode_eight(eight, decoder, at)
                for start in range(8, components, 8):
                    total = total + _decode_eight(_eight(values, first + start), decoder, at + start * RUN)
                put(state, to, add_saturating(load(state, to, RUN), shifted_shorts(total, WEIGHT_BITS)))


@inner
def blend(buffer: RowBuffer, model: PackedCascade, index: int, places: Array, components: Array) -> None:
    """Decode the cells' components, and add their windows to the state."""
    decoder, size = model.decoder[index], components.shape[1]
    rows, runs = decoder.shape[1], decoder.shape[2]
    # Passing the usual sizes as constants lets the compiler unroll the loops.
    if size == 8 and rows == 2 and runs == 1:
        _blend(buffer, decoder, places, components, 8, 2, 1)
    elif size == 8:
        _blend(buffer, decoder, places, components, 8, rows, runs)
    elif size == 16:
        _blend(buffer, decoder, places, components, 16, rows, runs)
    else:
        _blend(buffer, decoder, places, components, size, rows, runs)
