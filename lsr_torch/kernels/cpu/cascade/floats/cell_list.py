"""The list of the cells that a stage visits.

A slot is a position in the list, and each band has its own run of slots. Within each BATCH of slots, cells are sorted
by pose, so that consecutive cells share the offsets of their windows.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from lsr_torch.imaging.poses import POSES
from lsr_torch.kernels.cpu.cascade.floats.grid import BATCH, CELLS_FROM, CELLS_TO, FIRST_SLOT, SLACK, Grid
from lsr_torch.kernels.cpu.cascade.memory import Memory
from lsr_torch.kernels.cpu.cascade.structure import TENSOR_LINES, TERM_WORDS, Analysis, Structures, describe_rows
from lsr_torch.kernels.cpu.cascade.visits import columns_on, list_row
from lsr_torch.kernels.cpu.jit import inner, kernel
from lsr_torch.kernels.cpu.simd import get, load, put
from lsr_torch.stages.spec import PADDING
from lsr_torch.stages.structure import TERMS

Array = np.ndarray


class CellList(NamedTuple):
    band_ends: Array  # int64 (bands,): the slot after each band's last.
    pose_starts: Array  # int32 (batches, poses + 1): where in its batch each pose's cells start.
    places: Array  # int32 (slots,)
    gains: Array  # float32 (slots,): the sign over the contrast.
    terms: Array  # uint8 (slots, TERMS): their codes.
    # A sum of floats depends on its order. Adding windows in the order of their places makes it independent of the
    # tiling.
    in_order: Array  # int32 (slots, 2): each cell's place, and slot * POSES + pose.
    row_spans: Array  # int32 (rows, 2): each row's part of `in_order`.

    @classmethod
    def in_memory(cls, memory: Memory, owner: Hashable, grid: Grid, slots: int) -> "CellList":
        return cls(
            memory.array(("band ends", owner), len(grid.bands), dtype=np.int64),
            memory.array(("pose starts", owner), slots // BATCH, POSES + 1, dtype=np.int32),
            memory.array(("places", owner), slots, dtype=np.int32),
            memory.array(("gains", owner), slots),
            memory.array(("terms", owner), slots, TERMS, dtype=np.uint8),
            memory.array(("in order", owner), slots, 2, dtype=np.int32),
            np.zeros((grid.rows, 2), np.int32),
        )


@kernel
def describe_bands(first: int, last: int, bands: Array, analysis: Analysis, out: Structures) -> None:
    tensors = np.zeros((TENSOR_LINES, analysis.lr.shape[1]), np.float32)
    for band in range(first, last):
        describe_rows(analysis, bands[band, CELLS_FROM], bands[band, CELLS_TO], tensors, out)


@inner
def _sort_batch(places: Array, first: int, structures: Structures, cells: CellList, term_words: Array) -> None:
    """Put the cells at `places` in the slots from `first`, by a counting sort."""
    # The eight counts are the bytes of one register. A count in memory would stall on its own previous store.
    counts, ones = np.int64(0), 0x0101010101010101
    for place in places:
        counts += 1 << (8 * np.int64(get(structures.poses, place)) & 63)
    filled, starts = counts * ones << 8, cells.pose_starts[first // BATCH]
    for pose in range(POSES):
        starts[pose] = filled >> 8 * pose & 255
    starts[POSES] = len(places)
    for index, place in enumerate(places):
        own = np.int64(get(structures.poses, place))
        slot = first + (filled >> (8 * own & 63) & 255)
        filled += 1 << (8 * own & 63)
        put(cells.in_order, 2 * (first + index), place)
        put(cells.in_order, 2 * (first + index) + 1, slot * POSES + own)
        put(cells.places, slot, place)
        put(cells.gains, slot, np.float32(1) / get(structures.contrasts, place))
        put(term_words, slot * TERM_WORDS, load(structures.terms, place * TERM_WORDS, TERM_WORDS))


@kernel
def list_cells(
    first: int, last: int, bands: Array, structures: Structures, width: int, lattice: int, least: float, cells: CellList
) -> None:
    """List these bands' cells that are on the lattice with these bits, and whose contrast is above `least`."""
    stride, term_words = structures.contrasts.shape[1], cells.terms.view(np.int32)
    for band in range(first, last):
        top, bottom, slot, count = bands[band, CELLS_FROM], bands[band, CELLS_TO], bands[band, FIRST_SLOT], 0
        places = np.empty((bottom - top) * stride, np.int32)
        for row in range(top, bottom):  # Each image starts on an even row.
            cells.row_spans[row, 0] = slot + count
            columns = columns_on(lattice, row)
            if columns:
                count = list_row(structures.contrasts, row, width, columns, np.float32(least), places, count)
            cells.row_spans[row, 1] = slot + count
        for done in range(0, count, BATCH):
            _sort_batch(places[done : min(done + BATCH, count)], slot + done, structures, cells, term_words)
        cells.band_ends[band] = slot + count
        # The last group may run past the end of the list. It finds a valid place there, and its results are ignored.
        cells.places[slot + count : slot + count + SLACK] = top * stride + PADDING - 1
