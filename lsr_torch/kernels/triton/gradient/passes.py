"""Running a batch through the cascade and back, with the trees' decisions held fixed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from lsr_torch.kernels.triton.cascade import padded, padded_start
from lsr_torch.kernels.triton.gradient import windows
from lsr_torch.kernels.triton.gradient.cells import Rows, find_structure
from lsr_torch.kernels.triton.gradient.decisions import Decisions, decide
from lsr_torch.kernels.triton.gradient.leaves import apply_leaves, leaves_backward
from lsr_torch.kernels.triton.gradient.splits import splits_backward
from lsr_torch.kernels.triton.gradient.sums import SortedWalks, sort_walks, tree_gradients
from lsr_torch.kernels.triton.gradient.windows import BatchPlanes, WindowSizes
from lsr_torch.kernels.triton.launch import contiguous_copy
from lsr_torch.stages.fixed_point import PLANE_BITS, fixed, fixed_pixels
from lsr_torch.stages.lattices import ALL
from lsr_torch.stages.spec import CARRY_CELL, PADDING, CascadeSpec, StageSpec
from lsr_torch.stages.tables import StageTables

# Small images are batched together up to this many cells, and up to the limit of a launch grid's second axis.
_CELLS_PER_PASS, _IMAGES_PER_PASS = 2**19, 2**16 - 1


class Kept(NamedTuple):
    """The values of each row that are saved only for the tables' gradients."""

    inputs: Tensor
    coefficients: Tensor
    components: Tensor


class Record(NamedTuple):
    """What the backward pass needs of one stage."""

    stage: StageSpec
    tables: StageTables
    rows: Rows
    poses: Tensor
    decisions: Decisions
    kept: Kept | None


class StageGradients(NamedTuple):
    basis: Tensor
    thresholds: Tensor
    leaves: Tensor  # With respect to the dequantised leaves, which are the int8 leaves times their `steps`.
    decoder: Tensor
    components: Tensor  # The gradient of each row's components.


def _written(stage: StageSpec) -> WindowSizes:
    return WindowSizes(stage.scale, 0, stage.output_side, stage.carry)


def _read(stage: StageSpec) -> WindowSizes:
    return WindowSizes(stage.scale, stage.lr_window, stage.input_side, stage.carry)


def _empty_carry(lr: Tensor, spec: CascadeSpec) -> Tensor:
    return lr.new_zeros(len(lr), spec.carry, lr.shape[2] * CARRY_CELL, lr.shape[3] * CARRY_CELL)


def forward(
    lr: Tensor, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec, keeps_all: bool
) -> tuple[Tensor, list[Record]]:
    """Return the last estimate of (N, 1, H, W) images, and a record of each stage."""
    lr, scale = fixed_pixels(lr) if spec.int16 else lr, spec.scale
    padded_lr, first = padded_start(lr, start, spec)
    first, inside = fixed(first, PLANE_BITS) if spec.int16 else first, slice(PADDING * scale, -PADDING * scale)
    planes = BatchPlanes(contiguous_copy(lr), contiguous_copy(first[..., inside, inside]), _empty_carry(lr, spec))
    structure, records, first_leaf = find_structure(padded_lr, first, scale), list[Record](), 0
    for tables, stage in zip(stages, spec.stages, strict=True):
        if records and not spec.shared_structure:
            structure = find_structure(padded_lr, padded(planes.estimate, scale), scale)
        rows, poses = Rows(len(lr), lr.shape[2], lr.shape[3], stage.lattice), structure.poses
        inputs = windows.read(planes, poses, rows, _read(stage), mirrored=True)
        coefficients = inputs @ tables.basis
        decisions = decide(coefficients, structure, rows, tables, stage, first_leaf)
        components = apply_leaves(coefficients, decisions, tables, stage, spec.int16)
        windows.add(components @ tables.decoder, planes, poses, rows, _written(stage), mirrored=False, int16=spec.int16)
        kept = Kept(inputs, coefficients, components) if keeps_all else None
        records.append(Record(stage, tables, rows, poses, decisions, kept))
        first_leaf += stage.trees * 2**stage.depth
    return planes.estimate, records


def _correlate(left: Tensor, right: Tensor, images: int) -> Tensor:
    """`left.T @ right`, as a product for each image, since one long and narrow product may leave most of a GPU idle."""
    return (left.view(images, -1, left.shape[1]).mT @ right.view(images, -1, right.shape[1])).sum(0)


class BackwardPass:
    """Takes the gradient of a forward pass's (N, 1, sH, sW) estimate back through it.

    Exhaust `stages` first. With `to_lr`, `lr_gradient` then returns the gradient of the input.
    """

    def __init__(
        self, records: Sequence[Record], gradient: Tensor, spec: CascadeSpec, *, to_lr: bool, softness: int = 0
    ) -> None:
        self.records, self.spec, self.to_lr, self.softness = records, spec, to_lr, softness
        lr = gradient.new_zeros(len(gradient), 1, *(side // spec.scale for side in gradient.shape[2:]))
        self.planes = BatchPlanes(lr, contiguous_copy(gradient), _empty_carry(lr, spec))

    def stages(self) -> Iterator[tuple[int, StageGradients | None]]:
        """Yield each stage's index, last stage first, with its gradients if the forward pass had `keeps_all`."""
        walks, leaves = [], sum(stage.trees * 2**stage.depth for stage in self.spec.stages)
        if self.records and self.records[0].kept:
            walks = sort_walks([record.decisions.reached for record in self.records], leaves)
        for index, record in reversed(list(enumerate(self.records))):
            stage, tables, rows, poses, decisions, _ = record
            to_outputs = windows.read(self.planes, poses, rows, _written(stage), mirrored=False)
            to_components = to_outputs @ tables.decoder.T
            to_coefficients = leaves_backward(to_components, decisions, tables, stage)
            if index or self.to_lr:
                self._to_planes(record, to_coefficients)
            yield (
                index,
                self._to_tables(record, walks[index], to_outputs, to_components, to_coefficients) if walks else None,
            )

    def lr_gradient(self, start: Tensor) -> Tensor:
        """Return the input's gradient. The start filter is treated as reading a window around each cell, in pose 0."""
        (images, _, height, width), scale = self.planes.lr.shape, self.spec.scale
        phases = functional.pad(functional.pixel_unshuffle(self.planes.estimate, scale), (1, 1, 1, 1))
        to_inputs = phases.movedim(1, -1).flatten(0, 2) @ start.flatten(1)
        poses, shape = to_inputs.new_zeros(len(to_inputs), dtype=torch.int8), WindowSizes(scale, start.shape[-1], 0, 0)
        windows.add(to_inputs, self.planes, poses, Rows(images, height, width, ALL), shape, mirrored=True)
        return self.planes.lr

    def _to_planes(self, record: Record, to_coefficients: Tensor) -> None:
        stage, basis, shape = record.stage, record.tables.basis, _read(record.stage)
        if self.to_lr:  # Fold the subtraction of the cell's LR pixel into that pixel's row of the basis.
            basis = basis.clone()
            basis[stage.lr_window**2 // 2].sub_(basis[: stage.pixels_read - stage.carry_pixels].sum(0))
        else:
            basis, shape = basis[stage.lr_window**2 :], shape._replace(lr_side=0)
        windows.add(to_coefficients @ basis.T, self.planes, record.poses, record.rows, shape, mirrored=True)

    def _to_tables(
        self, record: Record, walks: SortedWalks, to_outputs: Tensor, to_components: Tensor, to_coefficients: Tensor
    ) -> StageGradients:
        stage, tables, rows, _, decisions, kept = record
        assert kept
        slopes = None
        if self.softness:  # The splits' gradient goes only to this stage's basis, and not to earlier stages.
            given = kept.coefficients, to_components, to_coefficients
            slopes, to_coefficients = splits_backward(*given, decisions, tables, stage, self.softness)
        to_trees = tree_gradients(walks, decisions.first_leaf, kept.coefficients, to_components, slopes, stage)
        to_decoder = _correlate(kept.components, to_outputs, rows.images)
        return StageGradients(
            _correlate(kept.inputs, to_coefficients, rows.images), *to_trees, to_decoder, to_components
        )


def run_backward(
    gradient: Tensor, lr: Tensor, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec, to_tables: bool
) -> list[Tensor]:
    """Return the gradient of `lr` and, with `to_tables`, those of each stage's basis, leaves and decoder."""
    learned = [(stage.basis, stage.leaves, stage.decoder) for stage in stages if to_tables]
    totals = [[lr.new_zeros(table.shape) for table in tables] for tables in learned]
    to_lr, most = lr.new_empty(lr.shape), min(max(_CELLS_PER_PASS // (lr.shape[2] * lr.shape[3]), 1), _IMAGES_PER_PASS)
    with torch.cuda.device_of(lr):
        for group in (slice(first, first + most) for first in range(0, len(lr), most)):
            backward = BackwardPass(
                forward(lr[group], start, stages, spec, to_tables)[1], gradient[group], spec, to_lr=True
            )
            for index, found in backward.stages():
                if found:
                    basis, leaves, decoder = totals[index]
                    basis += found.basis
                    leaves += found.leaves * stages[index].steps[:, None]
                    decoder += found.decoder
            to_lr[group] = backward.lr_gradient(start)
    return [to_lr, *(total for stage in totals for total in stage)]
