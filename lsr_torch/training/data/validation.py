"""Scoring a model on held-out images while it trains."""

import logging
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lsr_torch.errors import MediaError, TrainingError
from lsr_torch.imaging.resize import crop_to_multiple
from lsr_torch.media import find_images, read_luma
from lsr_torch.training.config.schema import Config
from lsr_torch.training.data.corpus import MIN_SIDE, Paths
from lsr_torch.training.data.degradation import degrade
from lsr_torch.training.runs.job import Scorer

log = logging.getLogger(__name__)


def validation_scorer(folders: Paths, config: Config, device: torch.device) -> Scorer:
    """Return a function that gives a model's mean PSNR on `folders`. Each image is degraded the same way every time."""
    from lsr_torch.metrics import PSNR  # This is slow to import, and most runs do not need it.

    paths, scale = [], config.scale
    for path in find_images(folders):
        try:
            if min(read_luma(path).shape[-2:]) < MIN_SIDE * scale:
                raise MediaError(f"{path}: too small to validate on")
            paths.append(path)
        except MediaError as error:
            log.warning("Skipped %s", error)
    if not paths:
        raise TrainingError(f"no usable validation image in {', '.join(map(str, folders))}")

    def score(enlarge: Callable[[Tensor], Tensor]) -> float:
        metric = PSNR(border=scale).to(device)
        for index, path in enumerate(paths):
            hr = crop_to_multiple(read_luma(path)[None].to(device), scale)
            metric.update(enlarge(degrade(hr, scale, config.degradation, np.random.default_rng(index))), hr)
        return float(metric.compute())

    return score
