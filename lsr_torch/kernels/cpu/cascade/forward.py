"""The forward pass. Each stage first predicts every busy cell's components, then adds their windows to the state."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsr_torch.features.cells import PADDING, least_contrast
from lsr_torch.features.structure import TERMS
from lsr_torch.imaging.poses import POSES
from lsr_torch.kernels.cpu.cascade import planes, windows
from lsr_torch.kernels.cpu.cascade.cell_list import CellList, list_cells
from lsr_torch.kernels.cpu.cascade.grid import BATCH, FIRST_SLOT, SLACK, grid_for
from lsr_torch.kernels.cpu.cascade.linear_leaves import CODE_STRIDE, apply_leaves, encode, walk
from lsr_torch.kernels.cpu.cascade.memory import Memory
from lsr_torch.kernels.cpu.jit import kernel
from lsr_torch.kernels.cpu.simd import get, load, put
from lsr_torch.kernels.cpu.threads import for_bands
from lsr_torch.kernels.tables import StageTables, Wiring

Array = np.ndarray

# A thread takes at least this many cells at once.
_CELLS_A_CALL = 2**14


class Keep(IntEnum):
    """What a pass keeps for the way back."""

    NOTHING = 0
    DECISIONS = 1  # Enough for the input's gradient.
    EVERYTHING = 2


class Record(NamedTuple):
    """What one stage worked with. Arrays that were not kept are empty, or have been written over."""

    stage: StageTables
    basis: Array
    cells: CellList
    state: Array
    coefficients: Array  # float32 (slots, coefficients)
    reached: Array  # int32 (batches, trees, BATCH + SLACK)
    components: Array  # float32 (slots, components)

    @property
    def trees(self) -> tuple[Any, ...]:
        """The centres, spreads and steps, then the features, thresholds and leaves."""
        stage = self.stage
        return (stage.centre, stage.spread, stage.steps), stage.features[0], stage.thresholds[0], stage.leaves[0]


@kernel
def _predict(
    first: int, last: int, bands: Array, sources: Any, cells: CellList, tables: Any, kept: Any, components: Array
) -> None:
    (basis, coding, features, thresholds, leaves), (kept_coefficients, kept_reached) = tables, kept
    size, (trees, nodes) = basis.shape[1], features.shape
    values, codes = np.zeros((BATCH + SLACK, size), np.float32), np.zeros((BATCH + SLACK, CODE_STRIDE), np.uint8)
    reached, summed = np.zeros((trees, BATCH + SLACK), np.int32), np.zeros(leaves[0, 0].size, np.int16)
    for band in range(first, last):
        for batch in range(bands[band, FIRST_SLOT], cells.band_ends[band], BATCH):
            count = min(cells.band_ends[band] - batch, BATCH)
            windows.project_by_16(sources, cells, batch, basis, values)
            if len(kept_coefficients):
                for at in range(0, count * size, 16):
                    put(kept_coefficients, batch * size + at, load(values, at, 16))
            encode(values, count, cells.gains[batch:], cells.terms[batch:], coding, codes)
            for tree in range(trees):
                walk(codes, count, features[tree], thresholds[tree], tree * (nodes + 1), reached[tree])
            apply_leaves(values, count, reached, leaves, summed, components[batch:])
            if len(kept_reached):
                for at in range(reached.size):
                    put(kept_reached, batch // BATCH * reached.size + at, get(reached, at))


class Pass:
    """One run of a cascade over (N, H, W) images, whose result is `output`."""

    def __init__(
        self, lr: Array, start: Tensor, stages: Sequence[StageTables], wiring: Wiring, keep: Keep, memory: Memory
    ) -> None:
        sides = (wiring.input_side(stages[0]), wiring.output_side(stages[0])) if stages else (wiring.scale,) * 2
        self.grid = grid = grid_for(*lr.shape, wiring._replace(flat=0, int16=False), *sides)
        self.wiring, self.keep, self.memory = wiring, keep, memory
        self.records: list[Record] = []

        self.lr = self._load_lr(lr)
        self.filters = np.zeros((*start.shape[2:], grid.phases), np.float32)
        self.filters[..., : len(start)] = start.numpy()[:, 0].transpose(1, 2, 0)
        self.phases = self._filtered("phases", self.lr)

        self._load_state()
        self._run_stages(stages)

    def write(self, output: Array) -> None:
        """Copy the result into (N, sH, sW)."""
        self.copy_estimate(self.state, self.grid.in_state, output, self.grid.in_image)

    def coefficients(self, index: int) -> Tensor:
        """The busy cells' coefficients in a stage, if the pass kept everything."""
        record = self.records[index]
        spans = zip(self.grid.bands[:, FIRST_SLOT], record.cells.band_ends, strict=True)
        return torch.from_numpy(np.concatenate([record.coefficients[first:last] for first, last in spans]))

    def over_bands(self, work: Callable[..., None], *arguments: object) -> None:
        grid = self.grid
        cells_a_band = grid.count * (grid.height + 2) * (grid.width + 2) // len(grid.bands)
        for_bands(work, len(grid.bands), max(_CELLS_A_CALL // cells_a_band, 1), grid.bands, *arguments)

    def copy_estimate(self, source: Array, where: tuple[Any, ...], target: Array, to: tuple[Any, ...]) -> None:
        self.over_bands(planes.copy_estimate, self.grid.width, (source.reshape(-1), *where), (target.reshape(-1), *to))

    def inside(self, plane: Array) -> Array:
        """The (N, H, W) images in a padded LR plane."""
        grid = self.grid
        return plane.reshape(grid.count, -1, grid.stride)[:, PADDING:, PADDING:][:, : grid.height, : grid.width]

    def sources(self, index: int, state: Array) -> tuple[Any, ...]:
        """What a stage reads. The first finds nothing in the carry planes, and skips them."""
        read = self.grid.read_windows
        pixels = read.pixels - (0 if index else self.wiring.carry_pixels)
        return windows.source(self.lr, self.grid.lr_windows), windows.source(state, read, pixels)

    def _load_lr(self, images: Array) -> Array:
        lr = self.memory.array("lr", self.grid.rows, self.grid.stride)
        self.inside(lr)[:] = images
        planes.mirror_margin(lr, self.grid.count, self.grid.lr_margin)
        return lr

    def _filtered(self, name: str, lr: Array) -> Array:
        phases = self.memory.array(name, self.grid.rows, self.grid.phases, self.grid.stride)
        self.over_bands(planes.start_filter, lr, self.grid.width, self.filters, phases)
        return phases

    def _load_state(self) -> None:
        self.state = self._new_state(0)
        self.over_bands(planes.clear, self.state)
        self.copy_estimate(self.phases, self.grid.in_phases, self.state, self.grid.in_state)

    def _new_state(self, index: int) -> Array:
        name = ("state", index if self.keep == Keep.EVERYTHING else 0)
        return self.memory.array(name, self.grid.rows, self.grid.stride, self.grid.channels)

    def _list_cells(self, index: int, stage: StageTables) -> CellList:
        grid, owner = self.grid, index if self.keep else 0
        if index:
            self.copy_estimate(self.state, grid.in_state, self.phases, grid.in_phases)
        planes.mirror_margin(self.phases, grid.count, grid.phases_margin)
        cells = CellList(
            self.memory.array(("band ends", owner), len(grid.bands), dtype=np.int64),
            self.memory.array(("pose starts", owner), grid.slots // BATCH, POSES + 1, dtype=np.int32),
            self.memory.array(("places", owner), grid.slots, dtype=np.int32),
            self.memory.array(("gains", owner), grid.slots),
            self.memory.array(("terms", owner), grid.slots, TERMS, dtype=np.uint8),
            self.memory.array(("in order", owner), grid.slots, 2, dtype=np.int32),
            np.zeros((grid.rows, 2), np.int32),
        )
        images, coding = (self.lr, self.phases, grid.neighbours), (stage.centre.numpy(), stage.spread.numpy())
        flat = np.float32(least_contrast(self.wiring.flat))
        self.over_bands(list_cells, images, grid.width, flat, tuple(table[-TERMS:] for table in coding), cells)
        return cells

    def _record(self, index: int, stage: StageTables, cells: CellList) -> Record:
        grid, memory, everything = self.grid, self.memory, self.keep == Keep.EVERYTHING
        stage = StageTables(*(table.numpy() for table in stage))  # type: ignore[arg-type]
        (_, trees, _, size, count), basis = stage.leaves.shape, np.array(stage.basis)
        # Windows are taken less the cell's LR pixel, which is the same as one more term on that pixel.
        basis[grid.lr_windows.pixels // 2] -= basis[: len(basis) - self.wiring.carry_pixels].sum(0)
        batches = grid.slots // BATCH if self.keep else 0
        record = Record(
            stage,
            basis,
            cells,
            self.state,
            memory.array(("coefficients", index), grid.slots * everything, size),
            memory.array(("reached", index), batches, trees, BATCH + SLACK, dtype=np.int32),
            memory.array(("components", index * everything), grid.slots, count),
        )
        self.records.append(record)
        return record

    def _run_stages(self, stages: Sequence[StageTables]) -> None:
        for index, stage in enumerate(stages):
            if index == 0 or not self.wiring.shared_structure:
                cells = self._list_cells(index, stage)
            self._run_stage(index, stage, cells)

    def _run_stage(self, index: int, stage: StageTables, cells: CellList) -> None:
        grid, record = self.grid, self._record(index, stage, cells)
        planes.mirror_margin(self.state, grid.count, grid.state_margin)
        tables, kept = (record.basis, *record.trees), (record.coefficients, record.reached)
        self.over_bands(_predict, self.sources(index, self.state), cells, tables, kept, record.components)
        written, self.state = grid.written_windows, self._new_state(index + 1)
        decoder = windows.in_blocks(record.stage.decoder, written.pixel_at)
        self.over_bands(windows.spread, cells, record.components, decoder, written.top, record.state, self.state)
