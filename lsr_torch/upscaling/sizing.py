"""The output size that a user asks for."""

import math
from dataclasses import dataclass

from lsr_torch.errors import UsageError
from lsr_torch.media.picture import Size

_LARGEST_SCALE = 2.0**31  # No format holds even one pixel enlarged further.


@dataclass(frozen=True)
class Sizing:
    """A factor, or else a width, a height or both. One side alone keeps the aspect ratio."""

    scale: float | None = None
    width: int | None = None
    height: int | None = None

    def __post_init__(self) -> None:
        sides = [side for side in (self.width, self.height) if side is not None]
        if (self.scale is None) != bool(sides):
            raise UsageError("give either a scale, or a width or height")
        if self.scale is not None and not 1 < self.scale < math.inf:
            raise UsageError(f"the scale must be a number above 1, not {self.scale:g}")
        if not all(isinstance(side, int) and side > 0 for side in sides):
            raise UsageError("the width and height must be whole numbers above 0")

    def output_size(self, size: Size) -> Size:
        height, width = size
        factor = self.scale or (self.width / width if self.width else (self.height or height) / height)
        factor = min(factor, _LARGEST_SCALE)
        return self.height or max(round(height * factor), 1), self.width or max(round(width * factor), 1)

    @property
    def tag(self) -> str:
        """What an output's name gains."""
        if self.scale:
            return f"_x{self.scale:g}"
        if self.width and self.height:
            return f"_{self.width}x{self.height}"
        return f"_w{self.width}" if self.width else f"_h{self.height}"


def factor_between(size: Size, new_size: Size) -> float:
    """The larger of the two axes' factors."""
    return max(new_size[0] / size[0], new_size[1] / size[1])
