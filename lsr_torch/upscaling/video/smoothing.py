"""Temporal smoothing: averaging noise away where the picture is still, before the model can amplify it.

Each frame is blended toward the previous smoothed frame, wherever the two differ by no more than the clip's noise.
Smoothing the model's input costs a fraction of what smoothing its output would, and it also steadies the trees'
decisions.
"""

import numpy as np

from lsr_torch.imaging.colour import WHITE
from lsr_torch.kernels.cpu.video import BLOCK, block_statistics, smooth_still_pixels

STRENGTH = 0.45  # The weight of the previous frame in a still pixel.
# A window's change, as a multiple of the noise. Smoothing is at full strength up to the first, and off from the second.
STILL, MOVING = 1.5, 2.5
DRIFT_WEIGHT = 3.0  # Noise averages out over a window, so a mean change counts this much more.
PIXEL_WEIGHT = 0.2  # One pixel's change counts too, or a moving speck would hide in its window.

ENOUGH_BLOCKS = 1000  # Noise is measured on about this many blocks.
QUIET_SHARE = 0.3  # The noise is the change that this share of blocks stay within.
MIN_NOISE = (0.1 / WHITE) ** 2  # Black bars and clipped highlights have less, and do not count.
MIN_NOISY_SHARE = 1 / 3  # If fewer blocks change, the clip is clean and what changes is motion.
MIN_ROUGHNESS = 0.5  # White noise has 1. Motion changes neighbours alike, and so has less.
MAX_NOISE = (20 / WHITE) ** 2  # Any more change than this is a cut or motion.

DETAILED_SHARE = 0.4
# The share of the detailed blocks that are still. Smoothing is off up to the first, and at full strength from the
# second.
PANNING, STEADY = 0.3, 0.55


def _noise_and_steadiness(past: np.ndarray, luma: np.ndarray) -> tuple[float, float]:
    """Return the change's mean square that is due to noise, and the confidence, 0 to 1, that the camera is still."""
    blocks = (luma.shape[0] // BLOCK) * (luma.shape[1] // BLOCK)
    power, rough, contrast = block_statistics(past, luma, max(round((blocks / ENOUGH_BLOCKS) ** 0.5), 1))
    changing = np.flatnonzero(power > MIN_NOISE)
    if len(changing) <= MIN_NOISY_SHARE * len(power):
        return 0.0, 0.0
    quiet = changing[np.argsort(power[changing])[: int(QUIET_SHARE * len(changing)) + 1]]
    noise = float(power[quiet[-1]])
    if rough[quiet].sum() / 4 / power[quiet].sum() < MIN_ROUGHNESS or noise > MAX_NOISE:
        return 0.0, 0.0
    # Flat blocks are calm in a pan too, so only the detailed ones are evidence.
    detailed = changing[np.argsort(-contrast[changing])[: int(DETAILED_SHARE * len(changing)) + 1]]
    still_share = float((power[detailed] < STILL * noise).mean())
    return noise, min(max((still_share - PANNING) / (STEADY - PANNING), 0), 1)


class Smoother:
    """Call it on each frame's luma in turn, float32 (H, W) in [0, 1]."""

    def __init__(self) -> None:
        self._past: np.ndarray | None = None

    def __call__(self, luma: np.ndarray) -> np.ndarray:
        luma = np.ascontiguousarray(luma, np.float32)
        if self._past is not None and self._past.shape == luma.shape:
            noise, steadiness = _noise_and_steadiness(self._past, luma)
            if steadiness:
                weights = STRENGTH * steadiness, STILL * noise, MOVING * noise, DRIFT_WEIGHT, PIXEL_WEIGHT
                noisy, luma = luma, np.empty_like(luma)
                smooth_still_pixels(self._past, noisy, tuple(map(np.float32, weights)), luma)
        self._past = luma
        return luma
