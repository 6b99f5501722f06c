"""The cascade on a GPU: the start filter, then two to four launches per stage."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import triton
from torch import Tensor

from lsr_torch.kernels.triton import padded_planes
from lsr_torch.kernels.triton.launch import PIXELS, WIDENING, contiguous_copy, over_pixels, resident_programs
from lsr_torch.kernels.triton.slots import count_slots
from lsr_torch.kernels.triton.stage import predict
from lsr_torch.kernels.triton.structure import cell_tensors
from lsr_torch.kernels.triton.trees import pack_nodes
from lsr_torch.stages.fixed_point import PLANE_BITS, fixed, fixed_pixels
from lsr_torch.stages.lattices import LATTICES
from lsr_torch.stages.spec import CARRY_CELL, CARRY_WINDOW, PADDING, CascadeSpec, StageSpec
from lsr_torch.stages.tables import StageTables

CELLS = 128 * WIDENING
# The summed leaves of this many weights fit in a program's registers.
_WEIGHTS_AT_ONCE = 4096 * WIDENING**2


class PaddedPlanes(NamedTuple):
    """What a stage reads of one image. Each plane has PADDING mirrored cells on every side."""

    lr: Tensor
    estimate: Tensor
    carry: Tensor  # A cascade with no carry planes has one here that is never read.
    tensors: Tensor  # The three planes of the cells' structure tensors.

    @property
    def size(self) -> tuple[int, int]:
        """The height and the width of the LR image itself."""
        return self.lr.shape[0] - 2 * PADDING, self.lr.shape[1] - 2 * PADDING


class Scratch(NamedTuple):
    """What each program hands from one step of a stage to the next, for one block of cells."""

    codes: Tensor  # uint8 (programs, features, CELLS)
    values: Tensor  # float32 (programs, CELLS, coefficients)
    reached: Tensor  # int32 (programs, trees, CELLS): a leaf among those of all the trees, or -1 for a flat cell.
    components: Tensor  # float32 (programs, components, CELLS)


def _scratch(stage: StageSpec, programs: int, lr: Tensor) -> Scratch:
    return Scratch(
        codes=lr.new_empty(programs, stage.features, CELLS, dtype=torch.uint8),
        values=lr.new_empty(programs, CELLS, stage.coefficients),
        reached=lr.new_empty(programs, stage.trees, CELLS, dtype=torch.int32),
        components=lr.new_empty(programs, stage.components, CELLS),
    )


def _windows(state: PaddedPlanes, tables: StageTables, stage: StageSpec, int16: bool) -> Tensor:
    """Return a stage's corrections, as (pixels written, slots)."""
    height, width = state.size
    slots = count_slots(stage.lattice, height, width)
    windows = state.lr.new_empty(stage.pixels_written, slots)
    programs = resident_programs(triton.cdiv(slots, CELLS), windows.device)
    leaf_size = triton.next_power_of_2(stage.coefficients) * triton.next_power_of_2(stage.components)
    predict[(programs,)](
        **state._asdict(),
        basis=tables.basis,
        centre=tables.centre,
        spread=tables.spread,
        nodes=pack_nodes(tables.features, tables.thresholds),
        leaves=tables.leaves.view(torch.int32),
        steps=tables.steps,
        decoder=tables.decoder,
        **_scratch(stage, programs, state.lr)._asdict(),
        windows=windows,
        height=height,
        width=width,
        lattice=LATTICES[stage.lattice],
        slots=slots,
        least_contrast=stage.least_contrast,
        SCALE=stage.scale,
        CARRY=stage.carry,
        FIXED=int16,
        LR_WINDOW=stage.lr_window,
        INPUT_SIDE=stage.input_side,
        OUTPUT_SIDE=stage.output_side,
        COEFFICIENTS=stage.coefficients,
        COMPONENTS=stage.components,
        TREES=stage.trees,
        DEPTH=stage.depth,
        BLOCK=CELLS,
        GROUP=min(_WEIGHTS_AT_ONCE // leaf_size, CELLS),
        num_stages=1,  # Prefetching must not move a load of the scratch across a barrier.
    )
    return windows


def _run_stage(state: PaddedPlanes, tables: StageTables, stage: StageSpec, int16: bool, last: bool) -> PaddedPlanes:
    """Nothing reads the carry planes after the last stage, so it leaves them as they are."""
    (height, width), windows = state.size, _windows(state, tables, stage, int16)

    def blend(before: Tensor, its_windows: Tensor, cell: int, side: int) -> Tensor:
        after = torch.empty_like(before)
        sizes = {"height": height, "width": width, "lattice": LATTICES[stage.lattice], "slots": windows.shape[1]}
        padded_planes.blend[_over_planes(before)](
            before, its_windows, after, **sizes, CELL=cell, SIDE=side, BLOCK=PIXELS
        )
        return after

    state = state._replace(estimate=blend(state.estimate, windows, stage.scale, stage.output_side))
    if last or not stage.carry:
        return state
    return state._replace(
        carry=blend(state.carry, contiguous_copy(windows[-stage.carry_pixels :]), CARRY_CELL, CARRY_WINDOW)
    )


def _over_planes(tensor: Tensor) -> tuple[int, int]:
    pixels = tensor.shape[-2] * tensor.shape[-1]
    return *over_pixels(pixels), tensor.numel() // pixels


def padded(images: Tensor, cell: int) -> Tensor:
    """Mirror PADDING cells around contiguous (..., H * cell, W * cell) images."""
    height, width = (side // cell for side in images.shape[-2:])
    result = images.new_empty(*images.shape[:-2], (height + 2 * PADDING) * cell, (width + 2 * PADDING) * cell)
    padded_planes.pad[_over_planes(result)](images, result, height, width, CELL=cell, BLOCK=PIXELS)
    return result


def padded_start(images: Tensor, start: Tensor, spec: CascadeSpec) -> tuple[Tensor, Tensor]:
    """Return (..., H, W) images and their first estimates, both padded."""
    lr = padded(contiguous_copy(images), 1)
    estimate = lr.new_empty(*lr.shape[:-2], *(side * spec.scale for side in lr.shape[-2:]))
    sizes = {"SCALE": spec.scale, "SIDE": spec.start_window, "BLOCK": PIXELS}
    padded_planes.start[_over_planes(estimate)](lr, start, estimate, *images.shape[-2:], **sizes)
    return lr, estimate


def _run_stages(lr: Tensor, estimate: Tensor, stages: Sequence[StageTables], spec: CascadeSpec) -> Tensor:
    """Return the last estimate, padded as the first is."""
    carry = lr.new_zeros(max(spec.carry, 1), *(side * CARRY_CELL for side in lr.shape))
    state = PaddedPlanes(lr, estimate, carry, tensors=lr.new_empty(3, *lr.shape))
    for number, (tables, stage) in enumerate(zip(stages, spec.stages, strict=True), 1):
        if number == 1 or not spec.shared_structure:
            grid = over_pixels(lr.numel())
            cell_tensors[grid](state.estimate, state.tensors, *state.size, SCALE=spec.scale, BLOCK=PIXELS)
        state = _run_stage(state, tables, stage, spec.int16, last=number == len(stages))
    return state.estimate


def _enlarge(image: Tensor, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec) -> Tensor:
    """Return the padded result for one (H, W) image."""
    lr, smooth = padded_start(image, start, spec)
    if not stages:
        return smooth
    if not spec.int16:
        return _run_stages(lr, smooth, stages, spec)
    lr, first = padded_start(fixed_pixels(image), start, spec)
    first = fixed(first, PLANE_BITS)
    return smooth + (_run_stages(lr, first, stages, spec) - first)


def run_cascade(lr: Tensor, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec) -> Tensor:
    """`reference.enlarge` on a GPU."""
    results = lr.new_empty(len(lr), 1, lr.shape[2] * spec.scale, lr.shape[3] * spec.scale)
    inside = slice(PADDING * spec.scale, -PADDING * spec.scale)
    with torch.cuda.device_of(lr):
        for image, result in zip(lr[:, 0], results[:, 0], strict=True):
            result.copy_(_enlarge(image, start, stages, spec)[inside, inside])
    return results
