"""The forward pass. Each stage first predicts its cells' components, then adds their windows to the state."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lsr_torch.kernels.cpu.cascade.floats import copying, windows
from lsr_torch.kernels.cpu.cascade.floats.cell_list import CellList, describe_bands, list_cells
from lsr_torch.kernels.cpu.cascade.floats.grid import BATCH, FIRST_SLOT, SLACK, Pixels, grid_for
from lsr_torch.kernels.cpu.cascade.floats.linear_leaves import CODE_STRIDE, Trees, apply_leaves, encode, walk
from lsr_torch.kernels.cpu.cascade.memory import Memory
from lsr_torch.kernels.cpu.cascade.start_filter import phase_count, start_taps
from lsr_torch.kernels.cpu.cascade.structure import Analysis, Structures
from lsr_torch.kernels.cpu.jit import kernel
from lsr_torch.kernels.cpu.simd import get, load, put
from lsr_torch.kernels.cpu.threads import for_bands
from lsr_torch.stages.lattices import LATTICES
from lsr_torch.stages.packing import folded_basis
from lsr_torch.stages.spec import PADDING, CascadeSpec
from lsr_torch.stages.structure import TERMS
from lsr_torch.stages.tables import StageTables

Array = np.ndarray

# A thread takes at least this many cells at once.
_CELLS_PER_CALL = 2**14


class Predictions(NamedTuple):
    """A stage's results for the cell in each slot. Arrays that the caller did not ask to keep are empty."""

    coefficients: Array  # float32 (slots, coefficients)
    reached: Array  # int32 (batches, trees, BATCH + SLACK): the leaf's index among the leaves of all the trees.
    components: Array  # float32 (slots, components)


class Record(NamedTuple):
    """What the backward pass needs from one stage."""

    basis: Array
    trees: Trees
    decoder: Array
    cells: CellList
    state: Array  # Before the stage.
    predictions: Predictions


@kernel
def _predict(
    first: int,
    last: int,
    bands: Array,
    sources: tuple[windows.Source, ...],
    cells: CellList,
    basis: Array,
    trees: Trees,
    out: Predictions,
) -> None:
    size, (tree_count, nodes) = basis.shape[1], trees.features.shape
    values, codes = np.zeros((BATCH + SLACK, size), np.float32), np.zeros((BATCH + SLACK, CODE_STRIDE), np.uint8)
    reached, summed = np.zeros((tree_count, BATCH + SLACK), np.int32), np.zeros(trees.leaves[0, 0].size, np.int16)
    for band in range(first, last):
        for batch in range(bands[band, FIRST_SLOT], cells.band_ends[band], BATCH):
            count = min(cells.band_ends[band] - batch, BATCH)
            windows.project_by_16(sources, cells, batch, basis, values)
            if len(out.coefficients):
                for at in range(0, count * size, 16):
                    put(out.coefficients, batch * size + at, load(values, at, 16))
            encode(values, count, cells.gains[batch:], cells.terms[batch:], trees, codes)
            for tree in range(tree_count):
                walk(codes, count, trees.features[tree], trees.thresholds[tree], tree * (nodes + 1), reached[tree])
            apply_leaves(values, count, reached, trees.leaves, summed, out.components[batch:])
            if len(out.reached):
                for at in range(reached.size):
                    put(out.reached, batch // BATCH * reached.size + at, get(reached, at))


@kernel
def _take_leaves(
    first: int, last: int, bands: Array, cells: CellList, leaves: Array, count: int, reached: Array
) -> None:
    for band in range(first, last):
        for slot in range(bands[band, FIRST_SLOT], cells.band_ends[band]):
            for tree in range(reached.shape[1]):
                reached[slot // BATCH, tree, slot % BATCH] = tree * count + leaves[get(cells.places, slot), tree]


class ForwardPass:
    """One run of a cascade over (N, H, W) images. The constructor finds the first estimate, and `run` does the rest.

    `keeps_decisions` saves enough for the gradient of the input, and `keeps_all` enough for those of the tables too.
    """

    def __init__(
        self,
        lr: Array,
        start: Tensor,
        spec: CascadeSpec,
        memory: Memory,
        *,
        keeps_decisions: bool = False,
        keeps_all: bool = False,
    ) -> None:
        self.grid = grid = grid_for(lr.shape, spec)
        self.spec, self.memory, self.records = spec, memory, list[Record]()
        self.keeps_decisions, self.keeps_all = keeps_decisions or keeps_all, keeps_all
        self._lists: dict[tuple[str, float], CellList] = {}

        self.lr, self.taps = memory.array("lr", grid.rows, grid.stride), start_taps(start)
        self.inside(self.lr)[:] = lr
        copying.mirror_margin(self.lr, grid.count, grid.lr_margin)
        self.phases = memory.array("phases", grid.rows, phase_count(spec.scale), grid.stride)
        self.over_bands(copying.filter_bands, self.lr, grid.width, self.taps, self.phases)
        self.structures = Structures.in_memory(memory, grid.rows, grid.stride)
        self.state = self._new_state(0)
        self.over_bands(copying.clear, self.state)
        self.copy_estimate(self.phases, grid.in_phases, self.state, grid.in_state)

    def run(self, stages: Sequence[StageTables]) -> "ForwardPass":
        grid = self.grid
        for index, tables in enumerate(stages):
            record, bands = self._record(index, tables), grid.bands_for(self.spec.stages[index].lattice)
            copying.mirror_margin(self.state, grid.count, grid.state_margin)
            sources = self.sources(self.state, with_carry=index > 0)  # The carry planes are zero at the first stage.
            self.over_bands(
                _predict, sources, record.cells, record.basis, record.trees, record.predictions, bands=bands
            )
            written, self.state = grid.windows.written, self._new_state(index + 1)
            decoder, components = windows.in_blocks(record.decoder, written.pixel_at), record.predictions.components
            self.over_bands(windows.add, record.cells, components, decoder, written.top, record.state, self.state)
        return self

    def take_leaves(self, index: int, tables: StageTables, leaves: Array) -> None:
        """Record the next stage without running it, from the (places, trees) leaves that another pass reached."""
        record, stage = self._record(index, tables), self.spec.stages[index]
        arguments = record.cells, leaves, 2**stage.depth, record.predictions.reached
        self.over_bands(_take_leaves, *arguments, bands=self.grid.bands_for(stage.lattice))

    def write(self, output: Array) -> None:
        """Copy the result into (N, sH, sW)."""
        self.copy_estimate(self.state, self.grid.in_state, output, self.grid.in_image)

    def slots(self, index: int) -> Iterator[slice]:
        """The runs of slots that hold a stage's cells."""
        bands = self.grid.bands_for(self.spec.stages[index].lattice)
        return map(slice, bands[:, FIRST_SLOT], self.records[index].cells.band_ends)

    def over_bands(self, work: Callable[..., None], *arguments: object, bands: Array | None = None) -> None:
        """Share the grid's bands among threads. Work on a list of cells needs the `bands` of its lattice."""
        grid, bands = self.grid, self.grid.bands if bands is None else bands
        cells_per_band = grid.count * (grid.height + 2) * (grid.width + 2) // len(bands)
        for_bands(work, len(bands), max(_CELLS_PER_CALL // cells_per_band, 1), bands, *arguments)

    def copy_estimate(self, source: Array, at: Pixels, target: Array, to: Pixels) -> None:
        self.over_bands(copying.copy_estimate, self.grid.width, source.reshape(-1), at, target.reshape(-1), to)

    def inside(self, plane: Array) -> Array:
        """The (N, H, W) images in a padded LR plane."""
        grid = self.grid
        return plane.reshape(grid.count, -1, grid.stride)[:, PADDING:, PADDING:][:, : grid.height, : grid.width]

    def sources(self, state: Array, with_carry: bool = True) -> tuple[windows.Source, windows.Source]:
        """Return the LR image and the state, each with the windows that a stage reads from it."""
        lr, read, _ = self.grid.windows
        skipped = 0 if with_carry else self.spec.stages[0].carry_pixels
        return windows.source(self.lr, lr), windows.source(state, read, read.pixels - skipped)

    def _record(self, index: int, tables: StageTables) -> Record:
        """List the next stage's cells, and make room for its predictions."""
        stage, memory = self.spec.stages[index], self.memory
        basis, centre, spread, features, thresholds, leaves, steps, decoder = (table.numpy() for table in tables)
        trees, slots = (
            Trees(centre, spread, steps, features[0], thresholds[0], leaves[0]),
            self.grid.slots_for(stage.lattice),
        )
        batches = slots // BATCH * self.keeps_decisions
        predictions = Predictions(
            memory.array(("coefficients", index), slots * self.keeps_all, stage.coefficients),
            memory.array(("reached", index), batches, stage.trees, BATCH + SLACK, dtype=np.int32),
            memory.array(("components", index * self.keeps_all), slots, stage.components),
        )
        cells = self._cells(index, trees)
        self.records.append(Record(folded_basis(basis, stage), trees, decoder, cells, self.state, predictions))
        return self.records[-1]

    def _new_state(self, index: int) -> Array:
        return self.memory.array(
            ("state", index * self.keeps_all), self.grid.rows, self.grid.stride, self.grid.channels
        )

    def _cells(self, index: int, trees: Trees) -> CellList:
        grid, stage = self.grid, self.spec.stages[index]
        if index == 0 or not self.spec.shared_structure:
            if index:
                self.copy_estimate(self.state, grid.in_state, self.phases, grid.in_phases)
            copying.mirror_margin(self.phases, grid.count, grid.phases_margin)
            coding = trees.centres[-TERMS:], trees.spreads[-TERMS:]
            analysis = Analysis(self.lr, self.phases, grid.neighbours, grid.width, *coding)
            self.over_bands(describe_bands, analysis, self.structures)
            self._lists.clear()
        rule = stage.lattice, stage.flat
        if rule not in self._lists:
            if not self.keeps_decisions:  # The new list reuses the previous list's memory.
                self._lists.clear()
            cells = CellList.in_memory(self.memory, index * self.keeps_decisions, grid, grid.slots_for(stage.lattice))
            arguments = self.structures, grid.width, LATTICES[stage.lattice], stage.least_contrast, cells
            self.over_bands(list_cells, *arguments, bands=grid.bands_for(stage.lattice))
            self._lists[rule] = cells
        return self._lists[rule]
