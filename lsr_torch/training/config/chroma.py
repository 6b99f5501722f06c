"""The `chroma` section of a config."""

from typing import Annotated

from pydantic import Field

from lsr_torch.models.chroma import MAX_SPACING, MAX_SPACINGS
from lsr_torch.training.config.values import Count, Fraction, Section, Whole

# At x4, these take about 260 MB.
MAX_PATTERNS = 4000


class ChromaConfig(Section):
    spacings: Annotated[list[Annotated[Count, Field(le=MAX_SPACING)]], Field(max_length=MAX_SPACINGS)] = [5, 2, 1]
    clip: bool | None = None
    crops: Count = 1500
    patterns: Annotated[Whole, Field(ge=0, le=MAX_PATTERNS)] = 0
    updates: Count = 1500
    rate: Fraction = 0.02
