"""`loss.loss_gradient` as two Triton kernels. As tensor operations it takes more launches than several stages do."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lsr_torch.imaging import colour
from lsr_torch.kernels.triton.launch import WIDENING, kernel, over_pixels
from lsr_torch.kernels.triton.padded_planes import mirror
from lsr_torch.training.cascade import weighting
from lsr_torch.training.cascade.tuning import loss
from lsr_torch.training.cascade.tuning.consistency import add_consistency_gradient
from lsr_torch.training.config.tuning import Tuning

WHITE, RIM = tl.constexpr(colour.WHITE), tl.constexpr(loss.RIM)
AROUND, TYPICAL_ERROR = tl.constexpr(weighting.CELLS_AROUND), tl.constexpr(weighting.TYPICAL_ERROR)
FULL_EXCESS, DRIFT_WEIGHT = tl.constexpr(loss.FULL_EXCESS), tl.constexpr(loss.DRIFT_WEIGHT)
LARGEST_SWING, SYMMETRY_REACH = tl.constexpr(loss.LARGEST_SWING), tl.constexpr(loss.SYMMETRY_REACH)
FREE_ASYMMETRY, FULL_ASYMMETRY = tl.constexpr(loss.FREE_ASYMMETRY), tl.constexpr(loss.FULL_ASYMMETRY)
_CELLS = 32 * WIDENING


@triton.jit
def _block(cells: tl.tensor, width: tl.tensor, SCALE: tl.constexpr, BLOCK: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Return this program's (BLOCK, 1) cells, the places of their HR pixels, and which of those exist."""
    cell = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[:, None]
    phase = tl.arange(0, triton.next_power_of_2(SCALE * SCALE))[None, :]
    line = (cell // width).to(tl.int64) * SCALE + phase // SCALE
    return cell, (line * width + cell % width) * SCALE + phase % SCALE, (cell < cells) & (phase < SCALE * SCALE)


@kernel
def measure_cells(
    output: tl.tensor,
    hr: tl.tensor,
    patterns: tl.tensor,
    measures: tl.tensor,
    cells: int,
    crop_cells: int,
    width: int,
    SCALE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Give each cell of a crop its mean squared error, and each of a pattern its drift, both in 8-bit levels."""
    cell, at, exists = _block(cells, width, SCALE, BLOCK)
    in_crop = cell < crop_cells
    error = tl.load(output + at, exists, 0.0) - tl.load(hr + at, exists & in_crop, 0.0)
    mean = tl.sum(tl.where(in_crop, error * error * WHITE, error), 1, keep_dims=True) / (SCALE * SCALE)
    pattern = tl.load(patterns + (cell - crop_cells), (cell < cells) & ~in_crop, 0.0)
    tl.store(measures + cell, (mean - pattern) * WHITE, cell < cells)


@triton.jit
def _symmetries(
    pattern: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor, exists: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Say whether the pattern around each cell is symmetric from left to right, and from top to bottom."""
    SIDE: tl.constexpr = 2 * SYMMETRY_REACH + 1
    tap = tl.arange(0, triton.next_power_of_2(SIDE * SIDE))[None, :]
    down, right, read = tap // SIDE - SYMMETRY_REACH, tap % SIDE - SYMMETRY_REACH, exists & (tap < SIDE * SIDE)
    row, column = mirror(y + down, height) * width, mirror(x + right, width)
    window = tl.load(pattern + row + column, read, 0.0)
    across = tl.abs(window - tl.load(pattern + row + mirror(x - right, width), read, 0.0))
    upright = tl.abs(window - tl.load(pattern + mirror(y - down, height) * width + column, read, 0.0))
    return tl.max(across, 1, keep_dims=True) == 0, tl.max(upright, 1, keep_dims=True) == 0


@triton.jit
def _symmetry_gradient(pixels: tl.tensor, mirrored: tl.tensor, is_symmetric: tl.tensor) -> tl.tensor:
    asymmetry = (pixels - tl.load(mirrored, is_symmetric, 0.0)) * WHITE
    size = tl.minimum(tl.maximum(tl.abs(asymmetry) - FREE_ASYMMETRY, 0.0) / FULL_ASYMMETRY, 1.0)
    return tl.where(is_symmetric, tl.where(asymmetry < 0, -size, size), 0.0)


@kernel
def pixel_gradients(
    output: tl.tensor,
    hr: tl.tensor,
    patterns: tl.tensor,
    allowed: tl.tensor,
    measures: tl.tensor,
    darkest: tl.tensor,
    lightest: tl.tensor,
    gradient: tl.tensor,
    cells: int,
    crop_cells: int,
    height: int,
    width: int,
    power: float,
    floor: float,
    SCALE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    cell, at, exists = _block(cells, width, SCALE, BLOCK)
    in_crop, in_pattern = cell < crop_cells, (cell >= crop_cells) & (cell < cells)
    image, y, x = cell // (height * width), cell // width % height, cell % width
    SIDE: tl.constexpr = 2 * AROUND + 1
    tap = tl.arange(0, triton.next_power_of_2(SIDE * SIDE))[None, :]
    near = (image * height + mirror(y + tap // SIDE - AROUND, height)) * width + mirror(x + tap % SIDE - AROUND, width)
    around = tl.load(measures + near, (cell < cells) & (tap < SIDE * SIDE), 0.0)
    size, pixels = tl.sum(tl.abs(around), 1, keep_dims=True) / (SIDE * SIDE), tl.load(output + at, exists, 0.0)

    weight = tl.exp(tl.log((size + floor) / TYPICAL_ERROR) * -power) * WHITE
    on_crops = (pixels - tl.load(hr + at, exists & in_crop, 0.0)) * weight

    excess = size - tl.load(allowed + (cell - crop_cells), in_pattern, 0.0)
    strength = tl.minimum(tl.maximum(excess / FULL_EXCESS, 0.0), 1.0) * DRIFT_WEIGHT
    pull = tl.load(measures + cell, in_pattern, 0.0) * strength / (size + 1)
    swing, pattern = (pixels - 0.5) / LARGEST_SWING, image - crop_cells // (height * width)
    fading = tl.exp(-2 * tl.maximum(tl.abs(swing) - 1, 0.0))
    bounded = tl.where(swing < 0, fading - 1, 1 - fading) / (1 + fading)  # The tanh of the swing beyond 1.
    across, upright = _symmetries(patterns + pattern * height * width, y, x, height, width, in_pattern)
    phase = tl.arange(0, triton.next_power_of_2(SCALE * SCALE))[None, :]
    to_right, to_below = SCALE - 1 - 2 * (phase % SCALE), (SCALE - 1 - 2 * (phase // SCALE)) * SCALE * width
    pull += _symmetry_gradient(pixels, output + at + to_right, across & in_pattern & exists)
    pull += _symmetry_gradient(pixels, output + at + to_below, upright & in_pattern & exists)
    low, high = tl.load(darkest + pattern, in_pattern, 0.5), tl.load(lightest + pattern, in_pattern, 0.5)
    damping = tl.maximum(tl.maximum(0.5 - low, high - 0.5) / LARGEST_SWING, 1.0)
    on_patterns = (pull + bounded * DRIFT_WEIGHT) / (damping * damping)

    inside = (y >= RIM) & (y < height - RIM) & (x >= RIM) & (x < width - RIM)
    tl.store(gradient + at, tl.where(inside, tl.where(in_crop, on_crops, on_patterns), 0.0), exists)


def loss_gradient(output: Tensor, batch: loss.Batch, tuning: Tuning) -> Tensor:
    """All the tensors must be contiguous."""
    measures, gradient, (height, width) = torch.empty_like(batch.lr), torch.empty_like(output), batch.lr.shape[2:]
    grid, counts = over_pixels(measures.numel(), _CELLS), (measures.numel(), len(batch.hr) * height * width)
    sizes = {"SCALE": output.shape[-1] // width, "BLOCK": _CELLS}
    measure_cells[grid](output, batch.hr, batch.patterns, measures, *counts, width, **sizes)
    extremes = output[len(batch.hr) :].flatten(1).aminmax(dim=1)
    pixel_gradients[grid](
        *(output, batch.hr, batch.patterns, batch.allowed, measures, *extremes, gradient, *counts, height, width),
        power=float(tuning.weighting),
        floor=float(tuning.error_floor),
        **sizes,
    )
    add_consistency_gradient(gradient[: len(batch.hr)], sizes["SCALE"], tuning.consistency)
    return gradient
