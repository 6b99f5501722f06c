"""The list of busy cells, which the stages work through.

Each band has its own run of slots. Within each BATCH of them, cells are sorted by pose, so that neighbours in the list
share the offsets of their windows.
"""

from typing import Any, NamedTuple

import numpy as np

from lsr_torch.features.cells import PADDING
from lsr_torch.features.structure import TERMS
from lsr_torch.imaging.poses import POSES
from lsr_torch.kernels.cpu.cascade import structure
from lsr_torch.kernels.cpu.cascade.grid import BAND, BATCH, CELLS_FROM, CELLS_TO, FIRST_SLOT, SLACK
from lsr_torch.kernels.cpu.cascade.linear_leaves import CODE_LANES, quantise
from lsr_torch.kernels.cpu.jit import inner, kernel
from lsr_torch.kernels.cpu.simd import convert, get, load, put, splat

WORDS = TERMS // 4
Array = np.ndarray


class CellList(NamedTuple):
    band_ends: Array  # int64 (bands,): the slot after each band's last.
    pose_starts: Array  # int32 (batches, poses + 1): where in its batch each pose's cells start.
    places: Array  # int32 (slots,)
    gains: Array  # float32 (slots,): the sign over the contrast.
    terms: Array  # uint8 (slots, TERMS): their codes.
    # Sums of floats depend on their order, so windows are added in the order of their places, whatever the tiles.
    in_order: Array  # int32 (slots, 2): a place, beside its slot times POSES plus its pose.
    row_spans: Array  # int32 (rows, 2): each row's part of `in_order`.


@inner
def _encode_terms(terms: Array, last: int, centre: Array, spread: Array, words: Array) -> None:
    """Code a row's terms, four to a little-endian word, so that a cell's codes take few moves to collect."""
    stride = terms.shape[1]
    for word in range(WORDS):
        for x in range(PADDING - 1, last, CODE_LANES):
            packed = splat(np.int32(0), CODE_LANES)
            for term in range(4 * word + 3, 4 * word - 1, -1):
                mean, deviation = splat(get(centre, term), CODE_LANES), splat(get(spread, term), CODE_LANES)
                code = convert(quantise(load(terms, term * stride + x, CODE_LANES), mean, deviation), np.int32)
                packed = packed * splat(np.int32(256), CODE_LANES) + code
            put(words, word * stride + x, packed)


@inner
def _sort_batch(first: int, count: int, waiting: Any, cells: CellList) -> None:
    """Move `count` waiting cells to the slots from `first`, by a counting sort."""
    gains, words, term_words = waiting
    # Each pose's count is a byte of one word, since a count in memory would wait for its own last store.
    counts, ones = 0, 0x0101010101010101
    for index in range(first, first + count):
        counts += 1 << (8 * get(cells.in_order, 2 * index + 1) & 63)
    filled, starts = counts * ones << 8, cells.pose_starts[first // BATCH]
    for pose in range(POSES):
        starts[pose] = filled >> 8 * pose & 255
    starts[POSES] = count
    for index in range(count):
        at = 2 * (first + index)
        pose = get(cells.in_order, at + 1)
        slot = first + (filled >> (8 * pose & 63) & 255)
        filled += 1 << (8 * pose & 63)
        put(cells.in_order, at + 1, slot * POSES + pose)
        put(cells.places, slot, get(cells.in_order, at))
        put(cells.gains, slot, get(gains, index))
        put(term_words, slot * WORDS, load(words, index * WORDS, WORDS))


@kernel
def list_cells(
    first: int, last: int, bands: Array, images: Any, width: int, flat: float, coding: Any, cells: CellList
) -> None:
    """List these bands' cells whose contrast is above `flat`. `coding` is the terms' centres and spreads."""
    lr, phases, neighbours = images
    stride, left, right = lr.shape[1], PADDING - 1, PADDING + width + 1
    fine, middle = np.zeros((BAND + 4, 3, stride), np.float32), np.zeros((BAND + 4, 3, stride), np.float32)
    terms, row_words = np.zeros((TERMS, stride), np.float32), np.zeros((WORDS, stride), np.int32)
    poses, busy = np.zeros(stride, np.int32), np.zeros(stride, np.int64)
    gains, words = np.zeros(BATCH, np.float32), np.zeros((BATCH, WORDS), np.int32)
    waiting = (gains, words, cells.terms.view(np.int32))
    for band in range(first, last):
        top, bottom, slot, count = bands[band, CELLS_FROM], bands[band, CELLS_TO], bands[band, FIRST_SLOT], 0
        for row in range(bottom - top + 4):
            structure.cell_tensors(phases, top - 2 + row, width + 2 * PADDING, neighbours, fine[row])
        structure.smooth_tensors(fine[: bottom - top + 4], middle)
        for y in range(top, bottom):
            structure.describe_row(lr, y, left, right, fine, middle, y - top + 2, terms, poses)
            _encode_terms(terms, right, coding[0], coding[1], row_words)
            found = 0
            for x in range(left, right):  # Without branches, which flat and busy cells in turn would mispredict.
                put(busy, found, x)
                found += get(terms, x) > flat
            cells.row_spans[y, 0], cells.row_spans[y, 1] = slot + count, slot + count + found
            for index in range(found):
                x = get(busy, index)
                put(cells.in_order, 2 * (slot + count), y * stride + x)
                put(cells.in_order, 2 * (slot + count) + 1, get(poses, x) & (POSES - 1))
                put(gains, count, np.float32(1 - 2 * (get(poses, x) >= POSES)) / get(terms, x))
                for word in range(WORDS):
                    put(words, count * WORDS + word, get(row_words, word * stride + x))
                count += 1
                if count == BATCH:
                    _sort_batch(slot, count, waiting, cells)
                    slot, count = slot + count, 0
        _sort_batch(slot, count, waiting, cells)
        cells.band_ends[band] = slot + count
        cells.places[slot + count : slot + count + SLACK] = top * stride + left  # A short group reads on.
