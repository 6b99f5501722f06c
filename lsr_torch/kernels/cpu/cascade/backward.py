"""The backward pass, which takes a forward pass's steps in reverse with the trees' decisions held fixed."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lsr_torch.kernels.cpu.cascade import planes, windows
from lsr_torch.kernels.cpu.cascade.cell_list import CellList
from lsr_torch.kernels.cpu.cascade.forward import Keep, Pass, Record
from lsr_torch.kernels.cpu.cascade.grid import BATCH, FIRST_SLOT
from lsr_torch.kernels.cpu.cascade.leaf_gradients import pull_leaves, sum_leaf_gradients
from lsr_torch.kernels.cpu.cascade.linear_leaves import CODE_STRIDE, encode
from lsr_torch.kernels.cpu.cascade.split_gradients import pull_splits, split_scratch
from lsr_torch.kernels.cpu.jit import kernel
from lsr_torch.kernels.cpu.simd import load, put
from lsr_torch.kernels.cpu.threads import for_bands

Array = np.ndarray


class StageGradients(NamedTuple):
    basis: Array
    thresholds: Array
    leaves: Array  # Of the leaves times their steps.
    decoder: Array


@kernel
def _pull_cells(
    first: int, last: int, bands: Array, written: Any, cells: CellList, tables: Any, reached: Array, out: Any
) -> None:
    """Fill the gradients of these bands' components and coefficients."""
    (decoder, leaves, steps), (to_components, to_coefficients) = tables, out
    summed = np.zeros(leaves[0, 0].size, np.int16)
    for band in range(first, last):
        for batch in range(bands[band, FIRST_SLOT], cells.band_ends[band], BATCH):
            count, gradients = min(cells.band_ends[band] - batch, BATCH), to_components[batch:]
            windows.project_by_8((written,), cells, batch, decoder, gradients)
            pull_leaves(gradients, count, reached[batch // BATCH], (leaves, steps, summed), to_coefficients[batch:])


@kernel
def _pull_cells_and_tables(
    first: int, last: int, bands: Array, sources: Any, cells: CellList, tables: Any, kept: Any, softness: int, out: Any
) -> None:
    """The same, and each band's share of the gradients of the basis, the thresholds and the decoder."""
    (written, lr, state), (coefficients, reached, components) = sources, kept
    decoder, coding, features, thresholds, leaves = tables
    to_components, to_coefficients, to_lr_basis, to_state_basis, to_thresholds, to_decoder = out
    size = coefficients.shape[1]
    summed, scratch = np.zeros(leaves[0, 0].size, np.int16), split_scratch(leaves)
    values, codes = np.zeros((BATCH, size), np.float32), np.zeros((BATCH, CODE_STRIDE), np.uint8)
    with_splits = np.zeros((BATCH, size), np.float32)  # Only the stage's own basis gets the splits' part.
    for band in range(first, last):
        for batch in range(bands[band, FIRST_SLOT], cells.band_ends[band], BATCH):
            count, gradients = min(cells.band_ends[band] - batch, BATCH), to_components[batch:]
            windows.project_by_8((written,), cells, batch, decoder, gradients)
            windows.correlate_by_8(written, cells, batch, components[batch:], to_decoder[band])
            pull_leaves(gradients, count, reached[batch // BATCH], (leaves, coding[2], summed), to_coefficients[batch:])
            to_basis = with_splits if softness else to_coefficients[batch:]
            if softness:
                for at in range(0, count * size, 16):
                    put(with_splits, at, load(to_coefficients, batch * size + at, 16))
                    put(values, at, load(coefficients, batch * size + at, 16))
                gains = cells.gains[batch:]
                encode(values, count, gains, cells.terms[batch:], coding, codes)
                rows = count, codes, coefficients[batch:], values, gains, reached[batch // BATCH], gradients
                trees = coding, features, thresholds, leaves
                pull_splits(rows, trees, softness, scratch, to_thresholds[band], with_splits)
            windows.correlate_by_16(lr, cells, batch, to_basis, to_lr_basis[band])
            windows.correlate_by_16(state, cells, batch, to_basis, to_state_basis[band])


class Pull:
    """Takes the gradient of a pass's (N, sH, sW) output back through it.

    Go through `stages` first. With `to_lr`, `lr_gradient` then gives the input's.
    """

    def __init__(self, forward: Pass, gradient: Array, *, to_lr: bool, softness: int = 0) -> None:
        self.forward, self.softness, grid = forward, softness, forward.grid
        self.state = forward.memory.array("state gradient", grid.rows, grid.stride, grid.channels)
        forward.over_bands(planes.clear, self.state)
        forward.copy_estimate(gradient, grid.in_image, self.state, grid.in_state)
        self.lr = np.zeros((grid.rows, grid.stride, 1), np.float32) if to_lr else None

    def stages(self) -> Iterator[tuple[int, StageGradients | None]]:
        """Yield each stage's number, from the last, with its gradients if the pass kept everything."""
        forward, grid = self.forward, self.forward.grid
        for index, record in reversed(list(enumerate(forward.records))):
            size, count = record.stage.leaves.shape[-2:]
            to_components = forward.memory.array("component gradients", grid.slots, count)
            to_coefficients = forward.memory.array("coefficient gradients", grid.slots, size)
            if forward.keep == Keep.EVERYTHING:
                gradients = self._pull_with_tables(index, record, to_components, to_coefficients)
            else:
                gradients, stage = None, record.stage
                tables = np.ascontiguousarray(stage.decoder.T), stage.leaves[0], stage.steps
                written, out = windows.source(self.state, grid.written_windows), (to_components, to_coefficients)
                forward.over_bands(_pull_cells, written, record.cells, tables, record.reached, out)
            lr_basis, state_basis = np.split(record.basis, [grid.lr_windows.pixels])
            if index or self.lr is not None:
                self._spread(record, to_coefficients, state_basis, grid.read_windows, self.state)
                planes.fold_margin(self.state, grid.count, grid.state_margin)
            if self.lr is not None:
                self._spread(record, to_coefficients, lr_basis, grid.lr_windows, self.lr)
            yield index, gradients

    def lr_gradient(self) -> Array:
        assert self.lr is not None
        forward, grid, lr = self.forward, self.forward.grid, self.lr[..., 0]
        forward.over_bands(planes.clear, forward.phases)
        forward.copy_estimate(self.state, grid.in_state, forward.phases, grid.in_phases)
        forward.over_bands(planes.pull_start_filter, forward.phases, forward.filters, lr)
        planes.fold_margin(lr, grid.count, grid.lr_margin)
        return forward.inside(lr)

    def _spread(self, record: Record, values: Array, basis: Array, read: Any, plane: Array) -> None:
        blocks = windows.in_blocks(np.ascontiguousarray(basis.T), read.pixel_at)
        self.forward.over_bands(windows.spread, record.cells, values, blocks, read.top, plane, plane)

    def _pull_with_tables(
        self, index: int, record: Record, to_components: Array, to_coefficients: Array
    ) -> StageGradients:
        forward, grid, stage = self.forward, self.forward.grid, record.stage
        (size, count), bands = stage.leaves.shape[-2:], len(grid.bands)
        # Each band has its own sums, so that the total does not depend on the threads.
        shapes: list[Any] = [(read.offsets.shape[1], size) for read in (grid.lr_windows, grid.read_windows)]
        shapes += [stage.thresholds.shape[1:], (grid.written_windows.offsets.shape[1], count)]
        shares = [np.zeros((bands, *shape), np.float32) for shape in shapes]
        sources = windows.source(self.state, grid.written_windows), *forward.sources(1, record.state)
        tables = np.ascontiguousarray(stage.decoder.T), *record.trees
        kept, out = (record.coefficients, record.reached, record.components), (to_components, to_coefficients, *shares)
        forward.over_bands(_pull_cells_and_tables, sources, record.cells, tables, kept, self.softness, out)

        leaves = forward.memory.array(("leaf gradients", index), *stage.leaves.shape[1:])
        kept = record.coefficients, record.reached, to_components
        for_bands(sum_leaf_gradients, len(leaves), 1, grid.bands, record.cells.band_ends, kept, leaves)
        lr_basis, state_basis, thresholds, decoder = (share.sum(0) for share in shares)
        basis = np.concatenate([lr_basis[: grid.lr_windows.pixels], state_basis[: grid.read_windows.pixels]])
        basis[: len(basis) - forward.wiring.carry_pixels] -= lr_basis[grid.lr_windows.pixels // 2]
        return StageGradients(basis, thresholds, leaves, decoder[: grid.written_windows.pixels].T)
