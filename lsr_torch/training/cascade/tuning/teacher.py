"""Distillation: moving each training target toward a larger model's output for the same input.

Most of a model's error is detail that no model can restore, and in the gradient that is noise. The teacher's output
has none of it, so a small model learns from far fewer crops.
"""

from dataclasses import replace

import torch

from lsr_torch.errors import ConfigError, LSRError
from lsr_torch.kernels.choice import uses_kernels
from lsr_torch.models.files import load
from lsr_torch.models.network import Network
from lsr_torch.training.config.tuning import Tuning
from lsr_torch.training.data.sampling import Pair


def load_teacher(tuning: Tuning, scale: int) -> Network | None:
    try:
        return load(tuning.teacher, scale).network if tuning.teacher else None
    except LSRError as error:
        raise ConfigError(f"tuning.teacher: {error}") from None


@torch.no_grad()
def with_distilled_target(pair: Pair, teacher: Network, share: float) -> Pair:
    return replace(pair, hr=pair.hr.lerp(teacher(pair.lr, uses_kernels("auto", pair.lr.device)), share))
