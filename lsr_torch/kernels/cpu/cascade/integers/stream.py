"""Taking a strip of an image's rows through all the stages, a band at a time.

All stages correct one state in place, each a few rows behind the one before it. A stage tells the next how many rows
of blocks are ready: it has added all its corrections to those, and will not read them again.
"""

from typing import NamedTuple

import numpy as np

from lsr_torch.kernels.cpu.cascade.integers import rows, stage
from lsr_torch.kernels.cpu.cascade.integers.packed import PackedCascade
from lsr_torch.kernels.cpu.cascade.integers.row_buffer import EDGE, Geometry, RowBuffer, mirror, slide
from lsr_torch.kernels.cpu.cascade.integers.stage import BATCH, CAPACITY, CellBatch
from lsr_torch.kernels.cpu.cascade.memory import Memory
from lsr_torch.kernels.cpu.cascade.structure import TENSOR_LINES, Analysis, describe_rows
from lsr_torch.kernels.cpu.cascade.visits import EVEN_COLUMNS, ODD_COLUMNS, columns_on, list_row
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import get, load, put
from lsr_torch.stages.lattices import PERIOD
from lsr_torch.stages.spec import PADDING, CascadeSpec
from lsr_torch.stages.structure import STRUCTURE_REACH, TERMS

Array = np.ndarray

# The buffer keeps this many rows above the first unfinished row, and as many below the last estimated one.
KEPT_ROWS = 2 * PADDING
_ALL_READY, _NONE_READY = 2**40, -(2**40)

# How far a stage has come in a strip.
PROGRESS = np.dtype(
    [
        ("predicted", np.int64),  # The first row of cells that the stage has not visited.
        ("stop", np.int64),  # The first row of cells that it need not visit.
        ("mirrored", np.int64),  # The first row of blocks whose margins it has not filled.
        ("waiting", np.int64),  # How many cells' corrections it holds back.
    ]
)


# A claim is the range of rows that a thread will enlarge, counted through all the images of the batch. FRONT is the
# first row that it has not begun, and END is the end of the range. Another thread may lower END at any time to steal
# work. A row may then be computed twice, which is safe because both threads get the same bits.
FRONT, END = range(2)


class Strip(NamedTuple):
    """The rows from `first` to before `last` of one image of a batch."""

    image: int
    first: int
    last: int
    visited: Array  # int64 (stages, 2): for each stage, the range of rows of cells that can affect the strip.
    # int64 (PERIOD, stages): how far below `last` each stage must stop, for an even and for an odd `last`.
    overhangs: Array
    claim: Array  # int64 (2,)


class Scratch(NamedTuple):
    tensors: Array  # For `describe_rows`.
    first_lines: Array  # For `start_state`.
    last_lines: Array  # For `write_rows`.
    smooth: Array
    places: Array  # int32 (cells,): the places of the cells that a stage is working on.
    components: Array  # int16 (cells, components): the components of those cells.
    # int64 (stages, cells): the places whose corrections each stage holds back, counted from the image's row 0.
    waiting_places: Array
    waiting_components: Array
    batch: CellBatch

    @classmethod
    def in_memory(cls, memory: Memory, buffer: RowBuffer, model: PackedCascade, spec: CascadeSpec) -> "Scratch":
        (height, stride, size), components = buffer.state.shape, spec.stages[0].components
        waiting = len(spec.stages), int(model.stages["wait"].max()) * stride
        return cls(
            memory.array("tensors", TENSOR_LINES, stride),
            memory.array("first lines", size, stride, dtype=np.int16),
            memory.array("last lines", 2 * size, stride, dtype=np.int16),
            memory.array("smooth", 1, *buffer.phases.shape[1:]),
            memory.array("listed places", height * stride, dtype=np.int32),
            memory.array("listed components", height * stride, components, dtype=np.int16),
            memory.array("waiting places", *waiting, dtype=np.int64),
            memory.array("waiting components", *waiting, components, dtype=np.int16),
            CellBatch.in_memory(memory, spec),
        )


class Trace(NamedTuple):
    """Each stage's results at each place of the padded images. Arrays that the caller does not need are empty."""

    image_places: int = 0  # The number of places from one image of a batch to the next.
    leaves: Array = np.empty((0, 0, 0), np.uint16)  # (stages, places, trees): the leaf of each tree.
    values: Array = np.empty((0, 0, 0), np.int16)  # (stages, places, coefficients)
    components: Array = np.empty((0, 0, 0), np.int16)  # (stages, places, components)


@inline
def _record(
    trace: Trace, model: PackedCascade, index: int, places: Array, offset: int, batch: CellBatch, found: Array
) -> None:
    trees, mask = model.stages[index].trees, (1 << model.stages[index].depth) - 1
    for cell in range(len(places)):
        place = index * trace.leaves.shape[1] + get(places, cell) + offset
        for tree in range(trees):
            leaf = get(batch.reached, tree * CAPACITY + cell) - model.stages[index].first_leaf
            put(trace.leaves, place * trace.leaves.shape[2] + tree, leaf & mask)
        for at in range(trace.values.shape[2]):
            put(
                trace.values,
                place * trace.values.shape[2] + at,
                get(batch.values, (at // 16 * CAPACITY + cell) * 16 + at % 16),
            )
        for at in range(trace.components.shape[2]):
            put(trace.components, place * found.shape[1] + at, get(found, cell * found.shape[1] + at))


@inline
def _copy_components(source: Array, first: int, target: Array, count: int) -> None:
    size = source.shape[1]
    for at in range(0, count * size, 8):
        put(target, at, load(source, first * size + at, 8))


@inner
def _advance(
    buffer: RowBuffer,
    origin: int,
    geometry: Geometry,
    model: PackedCascade,
    index: int,
    every_progress: Array,
    ready: int,
    scratch: Scratch,
    trace: Trace,
    first_place: int,
) -> int:
    """Take a stage as far as `ready` rows of blocks allow, and return how many it leaves ready for the next."""
    own, progress, stride = model.stages[index], every_progress[index], buffer.state.shape[1]
    if ready != _ALL_READY:  # A margin mirrors several rows, so they must all have finished the same stage.
        ready = min(ready, geometry.height - EDGE) if min(ready, geometry.height - EDGE) >= EDGE else _NONE_READY
    end = min(ready - own.below, progress.stop)
    if end > progress.predicted:
        mirror(buffer.state, geometry.state_margins, origin, progress.mirrored, end + own.below, geometry.height)
        places, components, waited = scratch.places, scratch.components, progress.waiting
        for cell in range(waited):
            places[cell] = scratch.waiting_places[index, cell] - origin * stride
        _copy_components(scratch.waiting_components[index], 0, components, waited)
        count = waited
        for y in range(progress.predicted, end):
            # A load that partly overlaps the previous store stalls, so even and odd columns are listed separately.
            for columns in (EVEN_COLUMNS, ODD_COLUMNS):
                if columns_on(own.lattice, y) & columns:
                    contrasts = buffer.structures.contrasts
                    count = list_row(contrasts, y - origin, geometry.width, columns, own.least_contrast, places, count)
        for first in range(waited, count, BATCH):
            some = places[first : min(first + BATCH, count)]
            stage.project(buffer, geometry, model, index, some, scratch.batch)
            stage.find_leaves(model, index, len(some), scratch.batch)
            stage.apply_leaves(model, index, len(some), scratch.batch, components[first:])
            if len(trace.leaves):
                _record(trace, model, index, some, first_place + origin * stride, scratch.batch, components[first:])
        due = count
        while end < progress.stop and due and places[due - 1] >= (end - own.wait - origin) * stride:
            due -= 1
        stage.blend(buffer, model, index, places[:due], components)
        for cell in range(due, count):
            scratch.waiting_places[index, cell - due] = places[cell] + origin * stride
        _copy_components(components, due, scratch.waiting_components[index], count - due)
        progress.predicted, progress.mirrored, progress.waiting = end, end + own.below, count - due
    if progress.predicted >= progress.stop:
        return ready
    return min(ready, progress.predicted - max(own.wait, own.above))


@inline
def _end_at(last: int, strip: Strip, every_progress: Array) -> int:
    """Shorten the strip to end before row `last`. Return the first row of cells that no stage will visit."""
    bottom = last + 1
    for index in range(len(every_progress)):
        progress = every_progress[index]
        # A stage that is already past the new end must run once more, to add the corrections that it holds back.
        progress.stop = min(progress.stop, max(last + strip.overhangs[last % PERIOD, index], progress.predicted + 1))
        bottom = max(bottom, progress.stop)
    return bottom


@kernel
def stream(
    image: Array,
    strip: Strip,
    band: int,
    geometry: Geometry,
    model: PackedCascade,
    buffer: RowBuffer,
    scratch: Scratch,
    output: Array,
    trace: Trace,
) -> None:
    """Enlarge a strip of the image, taking in `band` rows at a time."""
    height, width, progress = geometry.height, geometry.width, np.empty(len(strip.visited), PROGRESS)
    first_place = strip.image * trace.image_places + PADDING * buffer.state.shape[1]
    first, last, top, bottom = strip.first, strip.last, strip.first, strip.last + 1
    for index in range(len(progress)):
        own, start, stop = progress[index], strip.visited[index, 0], strip.visited[index, 1]
        own.predicted, own.stop, own.mirrored, own.waiting = start, stop, start - model.stages[index].above, 0
        top, bottom = min(top, start), max(bottom, stop)
    for at in range(scratch.first_lines.size):
        put(scratch.first_lines, at, 0)
    centres, spreads = model.centres[0, -TERMS:], model.spreads[0, -TERMS:]
    analysis = Analysis(buffer.rounded, buffer.phases, geometry.neighbours, width, centres, spreads)

    # Each of these variables is the first row that has not yet been estimated, described, written or loaded.
    estimated, described, written = max(top - PADDING, -PADDING), top, first
    loaded, origin = max(estimated - len(model.taps) // 2, -PADDING), top - KEPT_ROWS
    while written < last:
        claimed = get(strip.claim, END) - strip.image * height
        if claimed <= written:
            break
        if claimed < last:
            last, bottom = claimed, _end_at(claimed, strip, progress)
        final = max(min(bottom, height) + PADDING, estimated)
        end = min(max(estimated + band, EDGE), final)
        put(strip.claim, FRONT, strip.image * height + min(max(end - PADDING, first), last))
        if end + KEPT_ROWS - origin > len(buffer.state):
            kept = written
            for index in range(len(progress)):
                kept = min(kept, progress[index].predicted)
            slide(buffer, kept - KEPT_ROWS - origin, loaded - kept + KEPT_ROWS)
            origin = kept - KEPT_ROWS
            assert end + KEPT_ROWS - origin <= len(buffer.state)

        needed = min(end + len(model.taps) // 2, height + PADDING)
        rows.load_rows(image, buffer, geometry, origin, loaded, needed)
        rows.estimate_rows(buffer, width, model.taps, max(estimated, 0) - origin, min(end, height) - origin)
        mirror(buffer.phases, geometry.phase_margins, origin, estimated, end, height)
        rows.start_state(
            buffer, geometry, scratch.first_lines, max(estimated, 0) - origin, min(end, height + 1) - origin
        )
        known = min(end - STRUCTURE_REACH, bottom)
        if known > described:
            describe_rows(analysis, described - origin, known - origin, scratch.tensors, buffer.structures)
        loaded, estimated, described = needed, end, max(known, described)

        ready = _ALL_READY if end == final else described
        for index in range(len(progress)):
            ready = _advance(buffer, origin, geometry, model, index, progress, ready, scratch, trace, first_place)
        done = min(ready - 1, last)
        if done > written:
            rows.write_rows(
                buffer, geometry, model.taps, scratch.last_lines, scratch.smooth, origin, written, done, output
            )
            written = done


def rows_held(model: PackedCascade, band: int) -> int:
    """Return the most rows that `stream` needs in its buffer at once."""
    lags = model.stages["below"] + np.maximum(model.stages["wait"], model.stages["above"])
    return int(lags.sum()) + band + 2 * (KEPT_ROWS + EDGE + PADDING)
