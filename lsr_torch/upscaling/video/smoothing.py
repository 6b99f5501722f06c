"""Temporal smoothing: averaging noise away where the picture is still, before the model can amplify it.

Each frame is drawn part of the way toward the smoothed frame before it, wherever the two differ by no more than the
clip's noise. Working on the model's input costs a fraction of what its output would, and steadies the trees' decisions.
"""

from typing import Any

import numpy as np

from lsr_torch.imaging.colour import WHITE

PULL = 0.45  # how far a still pixel moves toward its past
WINDOW = 5  # the side of the window in which change is measured
# Change in a window, as a multiple of the noise's: all of the pull applies up to the first, and none from the second.
STILL, MOVING = 1.5, 2.5
DRIFT_WEIGHT = 3.0  # Noise averages out over a window, so a mean change counts this much more.
PIXEL_WEIGHT = 0.2  # One pixel's change counts too, or a moving speck would hide in its window.

BLOCK = 8  # the side of the blocks on which noise is measured
ENOUGH_BLOCKS = 1000
QUIET_SHARE = 0.3  # The noise is the change that this share of blocks stay within.
LEAST_NOISE = (0.1 / WHITE) ** 2  # Black bars and clipped highlights have less, and do not count.
LEAST_NOISY_SHARE = 1 / 3  # If fewer blocks change, the clip is clean and what changes is motion.
LEAST_ROUGHNESS = 0.5  # White noise has 1. Motion changes neighbours alike, and so has less.
MOST_NOISE = (20 / WHITE) ** 2  # Any more change than this is a cut or motion.

DETAILED_SHARE = 0.4
# The share of the detailed blocks that are still: no pull applies up to the first, and all of it from the second.
PANNING, STEADY = 0.3, 0.55


def _window_means(values: np.ndarray) -> np.ndarray:
    height, width = values.shape
    padded = np.pad(values, WINDOW // 2, "symmetric")
    rows = padded[:height].copy()
    for shift in range(1, WINDOW):
        rows += padded[shift : shift + height]
    sums = rows[:, :width].copy()
    for shift in range(1, WINDOW):
        sums += rows[:, shift : shift + width]
    sums *= np.float32(1 / WINDOW**2)
    return sums


def _blocks(plane: np.ndarray) -> np.ndarray:
    """Take blocks evenly from a plane, as (BLOCK, BLOCK, count)."""
    rows, columns = plane.shape[0] // BLOCK, plane.shape[1] // BLOCK
    grid = plane[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, columns, BLOCK)
    step = max(round((rows * columns / ENOUGH_BLOCKS) ** 0.5), 1)
    taken = grid[::step, :, ::step].transpose(1, 3, 0, 2)
    return taken.reshape(BLOCK, BLOCK, taken.shape[2] * taken.shape[3])


def _ramp(value: Any, none: float, full: float) -> Any:
    return np.clip((value - none) / (full - none), 0, 1)


def _noise_and_steadiness(luma: np.ndarray, change: np.ndarray) -> tuple[float, float]:
    """Return the mean square that noise gives to `change`, and the confidence from 0 to 1 that the camera is still."""
    blocks = _blocks(change)
    power = np.square(blocks).mean((0, 1))
    changing = np.flatnonzero(power > LEAST_NOISE)
    if len(changing) <= LEAST_NOISY_SHARE * len(power):
        return 0.0, 0.0
    quiet = changing[np.argsort(power[changing])[: int(QUIET_SHARE * len(changing)) + 1]]
    noise = float(power[quiet[-1]])
    roughness = np.square(np.diff(np.diff(blocks[..., quiet], axis=0), axis=1)).mean() / 4 / power[quiet].mean()
    if roughness < LEAST_ROUGHNESS or noise > MOST_NOISE:
        return 0.0, 0.0
    # Flat blocks are calm in a pan too, so only the detailed ones are evidence.
    contrast = _blocks(luma).var((0, 1))
    detailed = changing[np.argsort(-contrast[changing])[: int(DETAILED_SHARE * len(changing)) + 1]]
    return noise, float(_ramp((power[detailed] < STILL * noise).mean(), PANNING, STEADY))


class Smoother:
    """Call it on each frame's luma in turn, float32 (H, W) in [0, 1]."""

    def __init__(self) -> None:
        self._past: np.ndarray | None = None

    def __call__(self, luma: np.ndarray) -> np.ndarray:
        if self._past is not None and self._past.shape == luma.shape:
            change = self._past - luma
            noise, steadiness = _noise_and_steadiness(luma, change)
            if steadiness:
                square = np.square(change)
                motion = _window_means(square) + DRIFT_WEIGHT * np.square(_window_means(change))
                np.maximum(motion, PIXEL_WEIGHT * square, out=motion)
                luma = luma + PULL * steadiness * _ramp(motion, MOVING * noise, STILL * noise) * change
        self._past = luma
        return luma
