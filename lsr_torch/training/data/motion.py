"""A short clip made from a still picture."""

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

_MOVERS = 3
# Typical speeds are drawn log-uniformly between these, in LR pixels per frame.
_SPEEDS = (0.2, 4.0)


def moving_crops(still: Tensor, scale: int, frames: int, index: int, random: np.random.Generator) -> Tensor:
    """Turn HR (1, C, H, W) into (frames, C, H, W), of which frame `index` is `still` itself.

    The camera pans, and a few rectangles move on their own, so that an encoder cannot predict everything. Steps are
    whole HR pixels: no frame is softened by interpolation, and each aliases in its own way when it is shrunk.
    """
    size = np.array(still.shape[-2:])
    velocities = random.normal(size=(1 + _MOVERS, 2)) * scale * np.exp(random.uniform(*np.log(_SPEEDS)))
    shifts = np.rint((np.arange(frames) - index)[:, None, None] * velocities).astype(int)
    extents = (random.uniform(0.2, 0.6, (_MOVERS, 2)) * size).astype(int)
    corners = random.integers(size - extents + 1)
    regions = [((0, 0), size), *zip(corners, extents, strict=True)]

    margin = int(np.abs(shifts).max())
    scene, clip = pad(still[0], (margin,) * 4, mode="replicate"), still.new_empty(frames, *still.shape[1:])
    for frame, its_shifts in zip(clip, shifts + margin, strict=True):
        for ((top, left), (rows, columns)), (down, across) in zip(regions, its_shifts, strict=True):
            window = scene[:, top + down :, left + across :]
            frame[:, top : top + rows, left : left + columns] = window[:, :rows, :columns]
    return clip
