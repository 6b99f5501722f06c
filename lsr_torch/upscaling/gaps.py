"""Giving a model plausible values where a picture has none: under clear pixels, and at missing samples."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate


def fill_gaps(plane: Tensor, known: Tensor) -> Tensor:
    """Replace the samples of (1, H, W) that are not `known` by a smooth continuation of those that are.

    Known samples are averaged down a pyramid until no gap is left, and each level then fills the gaps of the one below.
    """
    plane = torch.where(known, plane, 0)
    if known.all() or not known.any():
        return plane
    total, share = (avg_pool2d(image, 3, stride=2, padding=1) for image in (plane, known.float()))
    coarse = fill_gaps(total / share, share > 0)
    return torch.where(known, plane, interpolate(coarse[None], plane.shape[1:], mode="bilinear")[0])
