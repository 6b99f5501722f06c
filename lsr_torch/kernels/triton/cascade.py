"""The cascade: the start filter, then three launches a stage."""

import math

import torch
import triton
from torch import Tensor

from lsr_torch.features.cells import LR_WINDOW, PADDING, least_contrast
from lsr_torch.kernels.tables import StageTables
from lsr_torch.kernels.triton import planes
from lsr_torch.kernels.triton.launch import PIXELS, WIDENING, over_pixels, own_copy, resident_programs
from lsr_torch.kernels.triton.stage import predict
from lsr_torch.kernels.triton.structure import cell_tensors
from lsr_torch.kernels.triton.trees import pack_nodes

CELLS = 128 * WIDENING
# The summed leaves of this many weights fit in a program's registers.
_WEIGHTS_AT_ONCE = 4096 * WIDENING**2


def _windows(lr: Tensor, estimate: Tensor, stage: StageTables, scale: int, flat: float) -> Tensor:
    """Return a stage's (window pixels, cells) corrections, for a padded LR image and its padded estimate."""
    height, width = (side - 2 * PADDING for side in lr.shape)
    tensors = lr.new_empty(3, *lr.shape)
    cell_tensors[over_pixels(lr.numel())](estimate, tensors, height, width, scale, PIXELS)

    _, trees, leaves, coefficients, components = stage.leaves.shape
    windows = lr.new_empty(stage.decoder.shape[1], (height + 2) * (width + 2))
    programs = resident_programs(triton.cdiv(windows.shape[1], CELLS), lr.device)
    leaf_size = triton.next_power_of_2(coefficients) * triton.next_power_of_2(components)
    predict[(programs,)](
        lr,
        estimate,
        tensors,
        stage.basis,
        stage.centre,
        stage.spread,
        pack_nodes(stage.features, stage.thresholds),
        stage.leaves.view(torch.int32),
        stage.steps,
        stage.decoder,
        codes=lr.new_empty(programs, len(stage.centre), CELLS, dtype=torch.uint8),
        values=lr.new_empty(programs, CELLS, coefficients),
        reached=lr.new_empty(programs, trees, CELLS, dtype=torch.int32),
        components=lr.new_empty(programs, components, CELLS),
        windows=windows,
        height=height,
        width=width,
        least_contrast=least_contrast(flat),
        SCALE=scale,
        INPUT_SIDE=math.isqrt(len(stage.basis) - LR_WINDOW**2),
        OUTPUT_SIDE=math.isqrt(len(windows)),
        COEFFICIENTS=coefficients,
        COMPONENTS=components,
        TREES=trees,
        DEPTH=leaves.bit_length() - 1,
        BLOCK=CELLS,
        GROUP=min(_WEIGHTS_AT_ONCE // leaf_size, CELLS),
        num_stages=1,  # Prefetching must not move a load of the scratch across a barrier.
    )
    return windows


def _enlarge(image: Tensor, start: Tensor, stages: list[StageTables], scale: int, flat: float) -> Tensor:
    height, width = image.shape
    lr = image.new_empty(height + 2 * PADDING, width + 2 * PADDING)
    planes.pad[over_pixels(lr.numel())](own_copy(image), lr, height, width, PIXELS)

    def fill(step: triton.KernelInterface, source: Tensor, weights: Tensor, side: int, last: bool) -> Tensor:
        margin = 0 if last else PADDING * scale
        plane = image.new_empty(height * scale + 2 * margin, width * scale + 2 * margin)
        step[over_pixels(plane.numel())](source, weights, plane, height, width, margin, scale, side, PIXELS)
        return plane

    estimate = fill(planes.start, lr, start, start.shape[-1], last=not stages)
    for number, stage in enumerate(stages, 1):
        windows = _windows(lr, estimate, stage, scale, flat)
        estimate = fill(planes.blend, estimate, windows, math.isqrt(len(windows)), last=number == len(stages))
    return estimate


def run_cascade(lr: Tensor, start: Tensor, stages: list[StageTables], scale: int, flat: float) -> Tensor:
    """`Cascade.forward` on a GPU."""
    results = lr.new_empty(len(lr), 1, lr.shape[2] * scale, lr.shape[3] * scale)
    with torch.cuda.device_of(lr):
        for image, result in zip(lr[:, 0], results[:, 0], strict=True):
            result.copy_(_enlarge(image, start, stages, scale, flat))
    return results
