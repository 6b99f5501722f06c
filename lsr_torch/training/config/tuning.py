"""The `tuning` section of a cascade's config."""

from typing import Annotated

from pydantic import Field

from lsr_torch.training.config.values import Amount, Count, Depth, Number, Section, Share

# This is added to the local mean squared error, in 8-bit levels, so that tiny errors get a bounded weight.
ERROR_FLOOR = 10.0


class Tuning(Section):
    """Tuning all the stages together by gradient, after the greedy fit."""

    steps: Count = 3000
    crops: Annotated[Count, Field(le=4096)] = 8
    crop_side: Annotated[Count, Field(ge=16, le=320)] = 48
    repeats: Count = 2
    rate: Amount = 5e-3
    leaf_rate: Amount = 7e-4
    threshold_rate: Amount = 0.1
    softness: Annotated[int, Field(ge=0, le=64), Number] = 12
    weighting: Share = 0.8
    error_floor: Annotated[Amount, Field(ge=0.1)] = ERROR_FLOOR
    patterns: Annotated[int, Field(ge=0, le=256), Number] = 0
    consistency: Annotated[Amount, Field(le=100)] = 0
    teacher: Annotated[str, Field(min_length=1)] | None = None
    teacher_share: Share = 0.8
    first_depth: Depth | None = None
    growth_samples: Count = 300_000
