"""The output size that a user asks for."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction

from lsr_torch.errors import UsageError
from lsr_torch.media.picture import Size

_LARGEST_SCALE = 2.0**31  # No format holds even one pixel enlarged further.
_BOX = re.compile(r"([0-9]{1,10})[xX\N{MULTIPLICATION SIGN}]([0-9]{1,10})")


def _parse_box(text: object) -> Size:
    """Only text is taken, since a pair of numbers would not say which of them is the width."""
    found = _BOX.fullmatch(text.strip()) if isinstance(text, str) else None
    if not found or 0 in (box := (int(found[2]), int(found[1]))):
        raise UsageError(f"fit and cover take a width and a height above 0, written like '1920x1080', not {text!r}")
    return box


@dataclass(frozen=True)
class Sizing:
    """One of these: a factor; a width, a height or both; a box to fit inside; or a box to cover.

    A box is written "WxH". The aspect ratio is kept unless both the width and the height are given.
    """

    scale: float | None = None
    width: int | None = None
    height: int | None = None
    fit: str | None = None
    cover: str | None = None

    def __post_init__(self) -> None:
        sides = [side for side in (self.width, self.height) if side is not None]
        boxes = [_parse_box(box) for box in (self.fit, self.cover) if box is not None]
        if (self.scale is not None) + bool(sides) + len(boxes) != 1:
            raise UsageError("give either a scale, or a width or height, or a box to fit, or a box to cover")
        if self.scale is not None and not 1 < self.scale < math.inf:
            raise UsageError(f"the scale must be a number above 1, not {self.scale:g}")
        if not all(isinstance(side, int) and side > 0 for side in sides):
            raise UsageError("the width and height must be whole numbers above 0")

    def _size_for_box(self, size: Size, multiple: int) -> Size:
        """The size that just fits or just covers the box, with each side rounded to a multiple of `multiple`."""
        box = _parse_box(self.fit or self.cover)
        # The box itself is rounded first, inward or outward, so that rounding a side cannot take it across the box.
        limits = [(side - side % multiple or side) if self.fit else side + -side % multiple for side in box]
        bound = min if self.fit else max
        factor = bound(map(Fraction, limits, size))
        height, width = (
            bound(max(round(side * factor / multiple), 1) * multiple, limit)
            for side, limit in zip(size, limits, strict=True)
        )
        return height, width

    def output_size(self, size: Size) -> Size:
        if self.fit or self.cover:
            return self._size_for_box(size, 1)
        height, width = size
        factor = self.scale or (self.width / width if self.width else (self.height or height) / height)
        factor = min(factor, _LARGEST_SCALE)
        return self.height or max(round(height * factor), 1), self.width or max(round(width * factor), 1)

    def clip_size(self, size: Size) -> Size:
        """The same for a clip, except that a box gives even sides, which H.264 and HEVC need for 4:2:0."""
        return self._size_for_box(size, 2) if self.fit or self.cover else self.output_size(size)

    @property
    def tag(self) -> str:
        """The suffix that is added to an output's name."""
        if self.scale:
            return f"_x{self.scale:g}"
        if self.fit or self.cover:
            height, width = _parse_box(self.fit or self.cover)
            return f"_{'fit' if self.fit else 'cover'}{width}x{height}"
        if self.width and self.height:
            return f"_{self.width}x{self.height}"
        return f"_w{self.width}" if self.width else f"_h{self.height}"


def factor_between(size: Size, new_size: Size) -> float:
    """The larger of the two axes' factors."""
    return max(new_size[0] / size[0], new_size[1] / size[1])
