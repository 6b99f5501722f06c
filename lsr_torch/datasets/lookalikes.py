"""Noticing that a set holds one picture at two sizes, which mostly means that its LR images were taken for HR ones."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import interpolate, normalize

log = logging.getLogger(__name__)

_SIDE = 16
_MIN_LIKENESS = 0.97
_MIN_FACTOR = 1.2  # Nearer sizes are crops or frames of one scene.
_ASPECT_TOLERANCE = 0.1
_MAX_SEARCHED = 500  # A larger set has this many of its images compared with all, so that time stays linear.


class Fingerprint(NamedTuple):
    """An image's size and a fingerprint of it.

    `edges` is a thumbnail's fine detail, as a vector of length at most 1.
    """

    size: tuple[int, int]
    edges: np.ndarray


def fingerprint_of(image: Tensor) -> Fingerprint:
    """Fingerprint float (C, H, W). Only detail counts, since any two skies or vignettes have similar thumbnails."""
    small = interpolate(image.mean(0)[None, None].cpu(), (_SIDE, _SIDE), mode="bilinear", antialias=True)[0, 0]
    differences = small.diff(dim=0).diff(dim=1).flatten()
    return Fingerprint((image.shape[-2], image.shape[-1]), normalize(differences, dim=0, eps=0.01).numpy())


def warn_of_two_sizes(fingerprints: Mapping[Path, Fingerprint]) -> None:
    if len({fingerprint.size for fingerprint in fingerprints.values()}) < 2:
        return
    paths, edges = list(fingerprints), np.stack([fingerprint.edges for fingerprint in fingerprints.values()])
    sizes = np.array([fingerprint.size for fingerprint in fingerprints.values()])
    for index in np.random.default_rng(0).permutation(len(paths))[:_MAX_SEARCHED]:
        alike = np.flatnonzero(edges @ edges[index] > _MIN_LIKENESS)
        down, across = np.log(sizes[alike] / sizes[index]).T
        resized = alike[(abs(down) > np.log(_MIN_FACTOR)) & (abs(down - across) < _ASPECT_TOLERANCE)]
        if len(resized):
            pair = sorted((index, resized[0]), key=lambda at: -sizes[at, 0])
            log.warning(
                "Warning: %s and %s seem to be one picture at two sizes, and both are taken as HR images. "
                "If the set holds LR images, give its HR and LR folders separately.",
                *(f"{paths[at]} ({sizes[at, 1]}x{sizes[at, 0]})" for at in pair),
            )
            return
