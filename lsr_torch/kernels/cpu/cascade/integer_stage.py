"""A stage in 16-bit integers, which multiply twice as many values an instruction as floats do."""

from functools import cache
from typing import Any

import numpy as np

from lsr_torch.features.structure import TERMS
from lsr_torch.imaging.poses import POSES
from lsr_torch.kernels.cpu.cascade.cell_list import CellList
from lsr_torch.kernels.cpu.cascade.grid import BATCH, FIRST_SLOT, PLACES_FROM, PLACES_TO, SLACK
from lsr_torch.kernels.cpu.cascade.integer_simd import add_held, dot_pairs, high_halves, narrowed, rounded, splat_pair
from lsr_torch.kernels.cpu.cascade.integer_tables import IntegerTables
from lsr_torch.kernels.cpu.jit import inline, kernel
from lsr_torch.kernels.cpu.simd import convert, get, load, prefetch, put, splat

Array = np.ndarray

_GROUP = 4  # Cells that share each load of the basis.
_WALKERS = 8  # Cells that walk together, to hide the wait for each other's loads.
_CELLS_AHEAD = 8
_CACHE_LINE = 64


@inline
def _add_pairs(source: Any, places: Array, slot: int, basis: Array, at: int, size: int, sums: Any) -> Any:
    image, pairs, pitch = source
    pa, pb = get(places, slot) * pitch, get(places, slot + 1) * pitch
    pc, pd = get(places, slot + 2) * pitch, get(places, slot + 3) * pitch
    a0, a1, b0, b1, c0, c1, d0, d1 = sums
    for index in range(len(pairs)):
        low, high = load(basis, at + index * 2 * size, 16), load(basis, at + index * 2 * size + 16, 16)
        step = get(pairs, index)
        a, b = splat_pair(image, pa, step), splat_pair(image, pb, step)
        a0, a1, b0, b1 = (
            a0 + dot_pairs(a, low),
            a1 + dot_pairs(a, high),
            b0 + dot_pairs(b, low),
            b1 + dot_pairs(b, high),
        )
        c, d = splat_pair(image, pc, step), splat_pair(image, pd, step)
        c0, c1, d0, d1 = (
            c0 + dot_pairs(c, low),
            c1 + dot_pairs(c, high),
            d0 + dot_pairs(d, low),
            d1 + dot_pairs(d, high),
        )
    return a0, a1, b0, b1, c0, c1, d0, d1


@inline
def _fetch_ahead(state: Any, places: Array, slot: int) -> None:
    """Sorting by pose hides the order of the rows from the processor, so ask for the next batch's lowest blocks."""
    image, pairs, pitch = state
    for ahead in range(slot + BATCH, slot + BATCH + _GROUP):
        prefetch(image, get(places, ahead) * pitch + get(pairs, len(pairs) - 1))


@inline
def _encode(low: Any, high: Any, gain: float, factors: Array, start: int, size: int, out: Any, cell: int) -> None:
    """Store 16 of a cell's codes, made unsigned, and values."""
    (codes, values), a, b, gains = out, convert(low, np.float32), convert(high, np.float32), splat(gain, 8)
    code = narrowed(rounded(a * load(factors, start, 8) * gains), rounded(b * load(factors, start + 8, 8) * gains))
    put(codes, cell * (size + TERMS) + start, convert(code + splat(np.int16(-(2**15)), 16), np.uint16))
    value = narrowed(rounded(a * load(factors, size + start, 8)), rounded(b * load(factors, size + start + 8, 8)))
    put(values, cell * size + start, value)


@inline
def _project(sources: Any, cells: CellList, batch: int, tables: IntegerTables, size: int, out: Any) -> None:
    (lr, state), basis, factors, gains = sources, tables.basis, tables.factors, cells.gains
    starts, zero = cells.pose_starts[batch // BATCH], splat(np.int32(0), 8)
    for pose in range(POSES):
        # A short group runs into the next pose's cells, which are then done again.
        for cell in range(starts[pose], starts[pose + 1], _GROUP):
            for start in range(0, size, 16):
                at, slot = (pose * basis.shape[1] * size + start) * 2, batch + cell
                _fetch_ahead(state, cells.places, slot)
                sums = _add_pairs(
                    lr, cells.places, slot, basis, at, size, (zero, zero, zero, zero, zero, zero, zero, zero)
                )
                sums = _add_pairs(state, cells.places, slot, basis, at + len(lr[1]) * 2 * size, size, sums)
                _encode(sums[0], sums[1], get(gains, slot), factors, start, size, out, cell)
                _encode(sums[2], sums[3], get(gains, slot + 1), factors, start, size, out, cell + 1)
                _encode(sums[4], sums[5], get(gains, slot + 2), factors, start, size, out, cell + 2)
                _encode(sums[6], sums[7], get(gains, slot + 3), factors, start, size, out, cell + 3)
    for cell in range(starts[POSES]):
        put(out[0], cell * (size + TERMS) + size, convert(load(cells.terms, (batch + cell) * TERMS, TERMS), np.uint16))


@inline
def _child(codes: Array, at: int, nodes: Array, one: int, node: int) -> int:
    # With a 1 that the compiler cannot see, this is a comparison and a subtraction with borrow.
    return 2 * node + one - (get(codes, at + get(nodes, 2 * node)) < get(nodes, 2 * node + 1))


@inline
def _walk(all_codes: Array, count: int, width: int, nodes: Array, first_leaf: int, reached: Array) -> None:
    one = nodes.shape[1] - 1
    for cell in range(0, count, _WALKERS):
        codes = all_codes[cell:]
        a = b = c = d = e = f = g = h = level = 1
        while level < len(nodes):
            a, b = _child(codes, 0, nodes, one, a), _child(codes, width, nodes, one, b)
            c, d = _child(codes, 2 * width, nodes, one, c), _child(codes, 3 * width, nodes, one, d)
            e, f = _child(codes, 4 * width, nodes, one, e), _child(codes, 5 * width, nodes, one, f)
            g, h = _child(codes, 6 * width, nodes, one, g), _child(codes, 7 * width, nodes, one, h)
            level *= 2
        for offset, node in enumerate((a, b, c, d, e, f, g, h)):
            put(reached, cell + offset, first_leaf + node - level)


@inline
def _summed(leaves: Array, reached: Array, cell: int, trees: int, weights: int, at: int) -> Any:
    total = convert(load(leaves, get(reached, cell) * weights + at, 16), np.int16)
    for tree in range(1, trees):
        total = total + convert(load(leaves, get(reached, tree * (BATCH + SLACK) + cell) * weights + at, 16), np.int16)
    return total


@inline
def _apply_leaves(values: Array, count: int, reached: Array, tables: IntegerTables, sizes: Any, out: Array) -> None:
    (size, components, trees), leaves = sizes, tables.leaves
    for cell in range(count):
        for tree in range(trees):
            ahead = get(reached, tree * (BATCH + SLACK) + cell + _CELLS_AHEAD) * size * components
            for line in range(0, size * components, _CACHE_LINE):
                prefetch(leaves, ahead + line)
        for start in range(0, components, 8):
            total = splat(np.int32(0), 8)
            for index in range(0, size, 2):
                weights = _summed(leaves, reached, cell, trees, size * components, index * components + 2 * start)
                total = total + dot_pairs(weights, splat_pair(values, cell * size, index))
            put(out, cell * components + start, total)


@cache
def predictor(size: int, components: int, trees: int) -> Any:
    """Build the kernel that fills some bands' components. Its sizes are constants, so that its loops unroll."""

    def predict(
        first: int, last: int, bands: Array, sources: Any, cells: CellList, tables: Any, kept: Array, out: Array
    ) -> None:
        room = BATCH + SLACK
        codes, values = np.zeros((room, size + TERMS), np.uint16), np.zeros((room, size), np.int16)
        reached, sums = np.zeros((trees, room), np.int32), np.zeros((room, components), np.int32)
        factors = np.empty(components + 16, np.float32)
        for at in range(len(factors)):
            factors[at] = tables.component_factors[at % components]
        for band in range(first, last):
            for batch in range(bands[band, FIRST_SLOT], cells.band_ends[band], BATCH):
                count = min(cells.band_ends[band] - batch, BATCH)
                _project(sources, cells, batch, tables, size, (codes, values))
                for tree in range(trees):
                    _walk(codes, count, size + TERMS, tables.nodes[tree], tree * tables.nodes.shape[1], reached[tree])
                _apply_leaves(values, count, reached, tables, (size, components, trees), sums)
                for at in range(0, count * components, 16):
                    low = convert(load(sums, at, 8), np.float32) * load(factors, at % components, 8)
                    high = convert(load(sums, at + 8, 8), np.float32) * load(factors, at % components + 8, 8)
                    put(out, batch * components + at, narrowed(rounded(low), rounded(high)))
                if len(kept):
                    for at in range(reached.size):
                        put(kept, batch // BATCH * reached.size + at, get(reached, at))

    return kernel(predict)


@inline
def _add_run(values: Array, first: int, components: int, decoder: Array, at: int, state: Array, to: int) -> None:
    even = odd = splat(np.int32(2**15), 8)
    for index in range(0, components, 2):
        pair = splat_pair(values, first, index)
        even = even + dot_pairs(pair, load(decoder, at + index * 16, 16))
        odd = odd + dot_pairs(pair, load(decoder, at + index * 16 + 16, 16))
    put(state, to, add_held(load(state, to, 16), high_halves(even, odd)))


@cache
def spreader(components: int, rows: int, runs: int) -> Any:
    """Build `windows.spread` for windows of `rows` rows of blocks, each `runs` vectors long."""

    def spread(
        first: int, last: int, bands: Array, cells: CellList, values: Array, decoder: Array, state: Array
    ) -> None:
        top, bottom, (_, stride, pitch) = bands[first, PLACES_FROM], bands[last - 1, PLACES_TO], state.shape
        for y in range(max(top - rows + 1, 0), bottom):
            whole = top <= y and y + rows <= bottom
            for index in range(cells.row_spans[y, 0], cells.row_spans[y, 1]):
                corner, packed = get(cells.in_order, 2 * index) * pitch, get(cells.in_order, 2 * index + 1)
                start, pose = (packed >> 3) * components, packed & (POSES - 1)
                for row in range(rows):
                    if whole or top <= y + row < bottom:
                        for run in range(runs):
                            at, to = (
                                ((pose * rows + row) * runs + run) * components * 16,
                                row * stride * pitch + run * 16,
                            )
                            _add_run(values, start, components, decoder, at, state, corner + to)

    return kernel(spread)
