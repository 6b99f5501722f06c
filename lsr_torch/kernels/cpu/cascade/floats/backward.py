"""The backward pass, which takes a forward pass's steps in reverse with the trees' decisions held fixed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lsr_torch.kernels.cpu.cascade.floats import copying, windows
from lsr_torch.kernels.cpu.cascade.floats.cell_list import CellList
from lsr_torch.kernels.cpu.cascade.floats.forward import ForwardPass, Predictions, Record
from lsr_torch.kernels.cpu.cascade.floats.grid import BATCH, FIRST_SLOT
from lsr_torch.kernels.cpu.cascade.floats.leaf_gradients import leaves_backward, sum_leaf_gradients
from lsr_torch.kernels.cpu.cascade.floats.linear_leaves import CODE_STRIDE, Trees, encode
from lsr_torch.kernels.cpu.cascade.floats.split_gradients import CodedBatch, split_scratch, splits_backward
from lsr_torch.kernels.cpu.jit import kernel
from lsr_torch.kernels.cpu.simd import load, put
from lsr_torch.kernels.cpu.threads import for_bands
from lsr_torch.stages.layout import BlockWindows

Array = np.ndarray


class StageGradients(NamedTuple):
    basis: Array
    thresholds: Array
    leaves: Array  # With respect to the dequantised leaves, which are the int8 leaves times their `steps`.
    decoder: Array


class _CellGradients(NamedTuple):
    components: Array  # float32 (slots, components)
    coefficients: Array  # float32 (slots, coefficients)


class _BandShares(NamedTuple):
    """Each band's partial sums of the tables' gradients. They are added in a fixed order, whatever the threads do."""

    lr_basis: Array
    state_basis: Array
    thresholds: Array
    decoder: Array


@kernel
def _cells_backward(
    first: int,
    last: int,
    bands: Array,
    written: windows.Source,
    cells: CellList,
    decoder: Array,
    trees: Trees,
    reached: Array,
    out: _CellGradients,
) -> None:
    summed = np.zeros(trees.leaves[0, 0].size, np.int16)
    for band in range(first, last):
        for batch in range(bands[band, FIRST_SLOT], cells.band_ends[band], BATCH):
            count, gradients = min(cells.band_ends[band] - batch, BATCH), out.components[batch:]
            windows.project_by_8((written,), cells, batch, decoder, gradients)
            leaves_backward(gradients, count, reached[batch // BATCH], trees, summed, out.coefficients[batch:])


@kernel
def _cells_and_tables_backward(
    first: int,
    last: int,
    bands: Array,
    written: windows.Source,
    lr: windows.Source,
    state: windows.Source,
    cells: CellList,
    decoder: Array,
    trees: Trees,
    kept: Predictions,
    softness: int,
    out: _CellGradients,
    shares: _BandShares,
) -> None:
    size = kept.coefficients.shape[1]
    summed, scratch = np.zeros(trees.leaves[0, 0].size, np.int16), split_scratch(trees.leaves)
    values, codes = np.zeros((BATCH, size), np.float32), np.zeros((BATCH, CODE_STRIDE), np.uint8)
    # The splits' gradient goes only to this stage's basis, and not to earlier stages.
    with_splits = np.zeros((BATCH, size), np.float32)
    for band in range(first, last):
        for batch in range(bands[band, FIRST_SLOT], cells.band_ends[band], BATCH):
            count, gradients = min(cells.band_ends[band] - batch, BATCH), out.components[batch:]
            reached = kept.reached[batch // BATCH]
            windows.project_by_8((written,), cells, batch, decoder, gradients)
            windows.correlate_by_8(written, cells, batch, kept.components[batch:], shares.decoder[band])
            leaves_backward(gradients, count, reached, trees, summed, out.coefficients[batch:])
            to_basis = with_splits if softness else out.coefficients[batch:]
            if softness:
                for at in range(0, count * size, 16):
                    put(with_splits, at, load(out.coefficients, batch * size + at, 16))
                    put(values, at, load(kept.coefficients, batch * size + at, 16))
                gains = cells.gains[batch:]
                encode(values, count, gains, cells.terms[batch:], trees, codes)
                coded = CodedBatch(count, codes, kept.coefficients[batch:], values, gains, reached, gradients)
                splits_backward(coded, trees, softness, scratch, shares.thresholds[band], with_splits)
            windows.correlate_by_16(lr, cells, batch, to_basis, shares.lr_basis[band])
            windows.correlate_by_16(state, cells, batch, to_basis, shares.state_basis[band])


@kernel
def _encode_all(values: Array, gains: Array, terms: Array, trees: Trees, codes: Array) -> None:
    encode(values, len(values), gains, terms, trees, codes)


class BackwardPass:
    """Takes the gradient of a forward pass's (N, sH, sW) output back through it.

    Exhaust `stages` first. With `to_lr`, `lr_gradient` then returns the gradient of the input.
    """

    def __init__(self, forward: ForwardPass, gradient: Array, *, to_lr: bool, softness: int = 0) -> None:
        self.forward, self.softness, grid = forward, softness, forward.grid
        self.state = forward.memory.array("state gradient", grid.rows, grid.stride, grid.channels)
        forward.over_bands(copying.clear, self.state)
        forward.copy_estimate(gradient, grid.in_image, self.state, grid.in_state)
        self.lr = np.zeros((grid.rows, grid.stride, 1), np.float32) if to_lr else None

    def stages(self) -> Iterator[tuple[int, StageGradients | None]]:
        """Yield each stage's index, last stage first, with its gradients if the forward pass had `keeps_all`."""
        forward, grid = self.forward, self.forward.grid
        written = windows.source(self.state, grid.windows.written)
        for index, record in reversed(list(enumerate(forward.records))):
            stage, decoder = forward.spec.stages[index], np.ascontiguousarray(record.decoder.T)
            slots, bands = grid.slots_for(stage.lattice), grid.bands_for(stage.lattice)
            out = _CellGradients(
                self._component_gradients(index),
                forward.memory.array("coefficient gradients", slots, stage.coefficients),
            )
            gradients = self._backward_with_tables(index, written, decoder, out) if forward.keeps_all else None
            if not forward.keeps_all:
                arguments = written, record.cells, decoder, record.trees, record.predictions.reached, out
                forward.over_bands(_cells_backward, *arguments, bands=bands)
            lr_pixels = grid.windows.lr.pixels
            if index or self.lr is not None:
                self._add(record, out.coefficients, record.basis[lr_pixels:], grid.windows.read, self.state)
                copying.fold_margin(self.state, grid.count, grid.state_margin)
            if self.lr is not None:
                self._add(record, out.coefficients, record.basis[:lr_pixels], grid.windows.lr, self.lr)
            yield index, gradients

    def visits(self, index: int) -> tuple[Array, Array, Array]:
        """Return the codes, coefficients and component gradients of a stage's cells. This needs `keeps_all`."""
        record, runs = self.forward.records[index], list(self.forward.slots(index))
        kept = record.predictions.coefficients, self._component_gradients(index), record.cells.gains, record.cells.terms
        coefficients, gradients, gains, terms = (np.concatenate([array[run] for run in runs]) for array in kept)
        codes = np.empty((len(gains), CODE_STRIDE), np.uint8)
        _encode_all(coefficients.copy(), gains, terms, record.trees, codes)
        return codes[:, : self.forward.spec.stages[index].features], coefficients, gradients

    def lr_gradient(self) -> Array:
        assert self.lr is not None
        forward, grid, lr = self.forward, self.forward.grid, self.lr[..., 0]
        forward.over_bands(copying.clear, forward.phases)
        forward.copy_estimate(self.state, grid.in_state, forward.phases, grid.in_phases)
        forward.over_bands(copying.start_filter_backward, forward.phases, forward.taps, lr)
        copying.fold_margin(lr, grid.count, grid.lr_margin)
        return forward.inside(lr)

    def _component_gradients(self, index: int) -> Array:
        forward, stage = self.forward, self.forward.spec.stages[index]
        name = "component gradients", index * forward.keeps_all
        return forward.memory.array(name, forward.grid.slots_for(stage.lattice), stage.components)

    def _add(self, record: Record, values: Array, basis: Array, read: BlockWindows, plane: Array) -> None:
        blocks = windows.in_blocks(np.ascontiguousarray(basis.T), read.pixel_at)
        self.forward.over_bands(windows.add, record.cells, values, blocks, read.top, plane, plane)

    def _backward_with_tables(
        self, index: int, written: windows.Source, decoder: Array, out: _CellGradients
    ) -> StageGradients:
        forward, grid = self.forward, self.forward.grid
        record, stage = forward.records[index], forward.spec.stages[index]
        bands, kept = grid.bands_for(stage.lattice), record.predictions
        lr, state = forward.sources(record.state)
        shares = _BandShares(
            np.zeros((len(bands), lr.offsets.shape[1], stage.coefficients), np.float32),
            np.zeros((len(bands), state.offsets.shape[1], stage.coefficients), np.float32),
            np.zeros((len(bands), *record.trees.thresholds.shape), np.float32),
            np.zeros((len(bands), written.offsets.shape[1], stage.components), np.float32),
        )
        arguments = written, lr, state, record.cells, decoder, record.trees, kept, self.softness, out, shares
        forward.over_bands(_cells_and_tables_backward, *arguments, bands=bands)

        leaves = forward.memory.array(("leaf gradients", index), *record.trees.leaves.shape)
        per_cell = kept.coefficients, kept.reached, out.components
        for_bands(sum_leaf_gradients, len(leaves), 1, bands, record.cells.band_ends, *per_cell, leaves)
        lr_basis, state_basis, thresholds, to_decoder = (share.sum(0) for share in shares)
        basis = np.concatenate([lr_basis[: lr.pixels], state_basis[: state.pixels]])
        basis[: len(basis) - stage.carry_pixels] -= lr_basis[lr.pixels // 2]  # The transpose of `folded_basis`.
        return StageGradients(basis, thresholds, leaves, to_decoder[: written.pixels].T)
