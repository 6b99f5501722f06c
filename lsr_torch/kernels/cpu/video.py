"""The passes over a frame of video that surround the model: resampling, rounding and smoothing.

Each runs on the calling thread, and leaves the other cores to the model. Arrays are contiguous.
"""

import numpy as np

from lsr_torch.kernels.cpu.jit import inline, kernel
from lsr_torch.kernels.cpu.simd import fma, get, load, put, splat

Array = np.ndarray
LANES = 8
BLOCK = 8  # the side of the blocks on which noise is measured
WINDOW = 5  # the side of the window in which change is measured
_HALF = WINDOW // 2


@inline
def _level(value: np.float32, peak: np.float32) -> np.int32:
    rounded = value + np.float32(0.5)
    rounded = rounded if rounded > np.float32(0) else np.float32(0)
    return np.int32(rounded if rounded < peak else peak)


@kernel
def round_to_levels(values: Array, gain: np.float32, peak: np.float32, out: Array) -> None:
    for at in range(values.size):
        put(out, at, _level(get(values, at) * gain, peak))


@kernel
def resample(plane: Array, taps: tuple[Array, Array, Array, Array], peak: np.float32, out: Array) -> None:
    """Resize float32 to levels. `taps` has indices and weights for the rows and then the columns, each (N, T)."""
    rows, row_weights, columns, column_weights = taps
    (height, width), (new_height, new_width) = plane.shape, out.shape
    wide = np.empty((height + LANES, new_width), np.float32)
    turned, sums = np.empty((width, LANES), np.float32), np.empty((new_width, LANES), np.float32)
    # Across, with a row in each lane, because the columns' taps are irregular.
    for top in range(0, height, LANES):
        for lane in range(LANES):
            start = min(top + lane, height - 1) * width
            for x in range(width):
                put(turned, x * LANES + lane, get(plane, start + x))
        for x in range(new_width):
            total = splat(np.float32(0), LANES)
            for tap in range(x * columns.shape[1], (x + 1) * columns.shape[1]):
                total = fma(
                    load(turned, get(columns, tap) * LANES, LANES), splat(get(column_weights, tap), LANES), total
                )
            put(sums, x * LANES, total)
        for lane in range(LANES):
            for x in range(new_width):
                put(wide, (top + lane) * new_width + x, get(sums, x * LANES + lane))
    line = np.empty(new_width, np.float32)
    for y in range(new_height):
        for x in range(new_width):
            put(line, x, np.float32(0))
        for tap in range(rows.shape[1]):
            start, weight = rows[y, tap] * new_width, row_weights[y, tap]
            for x in range(new_width):
                put(line, x, get(line, x) + get(wide, start + x) * weight)
        for x in range(new_width):
            put(out, y * new_width + x, _level(get(line, x), peak))


@kernel
def block_statistics(past: Array, luma: Array, step: int) -> Array:
    """Measure every `step`th block each way, as (3, count).

    The rows are the mean square of the change, that of its mixed second difference, and the variance of `luma`.
    """
    height, width = luma.shape
    tops, lefts = range(0, height - BLOCK + 1, step * BLOCK), range(0, width - BLOCK + 1, step * BLOCK)
    statistics = np.empty((3, len(tops) * len(lefts)), np.float32)
    sums, block = np.empty((4, BLOCK), np.float32), 0
    for top in tops:
        for left in lefts:
            power = rough = total = square = above = splat(np.float32(0), BLOCK)
            corner = splat(luma[top, left], BLOCK)  # Subtracting one of the block's pixels keeps the variance accurate.
            for y in range(BLOCK):
                at = (top + y) * width + left
                values = load(luma, at, BLOCK)
                change, values = load(past, at, BLOCK) - values, values - corner
                power, total, square = power + change * change, total + values, square + values * values
                # The last lane reads past the block, and is discarded below. At the end of the plane there is nothing
                # to read, so that row is skipped.
                if at + BLOCK < luma.size:
                    across = load(past, at + 1, BLOCK) - load(luma, at + 1, BLOCK) - change
                    if y:
                        rough = rough + (across - above) * (across - above)
                    above = across
            put(sums, 0, power)
            put(sums, BLOCK, rough)
            put(sums, 2 * BLOCK, total)
            put(sums, 3 * BLOCK, square)
            put(sums, 2 * BLOCK - 1, np.float32(0))
            for row in range(4):
                for lane in range(1, BLOCK):
                    sums[row, 0] += sums[row, lane]
            statistics[0, block], statistics[1, block] = sums[0, 0] / BLOCK**2, sums[1, 0] / (BLOCK - 1) ** 2
            statistics[2, block] = sums[3, 0] / BLOCK**2 - (sums[2, 0] / BLOCK**2) ** 2
            block += 1
    return statistics


@inline
def _mirrored(index: int, size: int) -> int:
    return -index - 1 if index < 0 else min(index, 2 * size - 1 - index)


@kernel
def smooth_still_pixels(past: Array, luma: Array, weights: tuple[np.float32, ...], out: Array) -> None:
    """Blend `luma` toward `past`, by `strength` where motion is below `still`, falling to 0 at `moving`."""
    strength, still, moving, drift_weight, pixel_weight = weights
    height, width = luma.shape
    sums, squares = np.empty(width + 2 * _HALF, np.float32), np.empty(width + 2 * _HALF, np.float32)
    share, slope, zero = np.float32(1 / WINDOW**2), strength / (moving - still), np.float32(0)
    for y in range(height):
        for x in range(width + 2 * _HALF):
            put(sums, x, zero)
            put(squares, x, zero)
        for row in range(y - _HALF, y + _HALF + 1):
            start = _mirrored(row, height) * width
            for x in range(width):
                change = get(past, start + x) - get(luma, start + x)
                put(sums, x + _HALF, get(sums, x + _HALF) + change)
                put(squares, x + _HALF, get(squares, x + _HALF) + change * change)
        for margin in range(_HALF):
            for x in (-1 - margin, width + margin):
                inside = _mirrored(x, width) + _HALF
                sums[x + _HALF], squares[x + _HALF] = sums[inside], squares[inside]
        for x in range(width):
            mean = power = zero
            for tap in range(WINDOW):
                mean, power = mean + get(sums, x + tap), power + get(squares, x + tap)
            value, mean = get(luma, y * width + x), mean * share
            change = get(past, y * width + x) - value
            motion, own = power * share + drift_weight * mean * mean, pixel_weight * change * change
            weight = (moving - (motion if motion > own else own)) * slope
            weight = weight if weight > zero else zero
            put(out, y * width + x, value + (weight if weight < strength else strength) * change)
