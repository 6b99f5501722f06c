"""Taking a few patches from a picture, at a cost that is small beside its enlargement."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lsr_torch.imaging.colour import LUMA_WEIGHTS, WHITE

SIDE = 24
JPEG_BLOCK = 8  # Patches start at multiples of this, so that JPEG's blocks are aligned alike in all.
_PIXELS_PER_PATCH = 3000
_FEWEST, _MOST = 8, 96
_CANDIDATES_PER_PATCH = 8
_BUSY_TO_QUIET = 5
_MAX_CONTRAST = 4 * WHITE


class Patches(NamedTuple):
    """Luma in 8-bit levels, as float32 (N, SIDE, SIDE)."""

    busy: np.ndarray  # Busiest first. An enlargement makes its errors here, and edges show the kernel.
    quiet: np.ndarray  # Noise shows here.


def take_patches(pixels: np.ndarray, black: float = 0, white: float = WHITE) -> Patches | None:
    """Sample (H, W, 1 or 3) of any type. Return None if it is smaller than a patch, or shows no detail."""
    height, width, channels = pixels.shape
    if min(height, width) < SIDE:
        return None
    count = min(max(height * width // _PIXELS_PER_PATCH, _FEWEST), _MOST)
    step = JPEG_BLOCK * max(math.ceil(math.sqrt(height * width / (count * _CANDIDATES_PER_PATCH)) / JPEG_BLOCK), 2)
    windows = sliding_window_view(pixels, (SIDE, SIDE), (0, 1))[::step, ::step]  # type: ignore[call-overload]
    weights = np.array(LUMA_WEIGHTS if channels == 3 else [1], np.float32)

    def luma(places: np.ndarray) -> np.ndarray:
        chosen = windows[np.unravel_index(places, windows.shape[:2])].astype(np.float32)
        levels = (np.einsum("ncij,c->nij", chosen, weights) - black) * (WHITE / ((white - black) or 1))
        return levels[np.ptp(levels, (1, 2)) < _MAX_CONTRAST].astype(np.float32, copy=False)

    with np.errstate(all="ignore"):  # Missing samples are NaN or huge, and their patches are dropped.
        green = windows[:, :, channels // 2]
        rows = green[:, :, ::2].astype(np.float32)
        across, down = rows[..., 1:] - rows[..., :-1], green[:, :, 1::2] - rows
        energy = (np.einsum("...ij,...ij", across, across) + np.einsum("...ij,...ij", down, down)).ravel()
        order = np.argsort(-energy, kind="stable")
        order = order[np.isfinite(energy[order])]
        # Spread over the quieter half, since the very quietest are often clipped to black or white.
        ranks = np.linspace(0.5, 1, count // _BUSY_TO_QUIET + 2, endpoint=False) * len(order)
        busy = luma(order[energy[order] > 0][:count])
        quiet = luma(order[ranks.astype(int)]) if len(busy) else busy
    return Patches(busy, quiet) if len(quiet) else None
