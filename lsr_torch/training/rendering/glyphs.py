"""Turning a line of text into coverage, in each of the ways that screens do."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

# How much larger than the screen's pixels each kind is drawn. At 3, hinting hardly moves an outline.
OVERSAMPLING = {"none": 1, "hinted": 1, "grey": 3, "lcd": 3}
_LCD_FILTER = np.array([8, 77, 86, 77, 8]) / 256  # FreeType's default.


@lru_cache(maxsize=64)
def _font(face: Path, size: float) -> ImageFont.FreeTypeFont:
    # The other layout engine is optional, so it would give other pictures on other machines.
    return ImageFont.truetype(face, size, layout_engine=ImageFont.Layout.BASIC)


@dataclass(frozen=True)
class Rasteriser:
    antialiasing: str
    gamma: float = 1  # Below 1 strokes look heavier. Each system has its own.

    def length(self, text: str, face: Path, size: float) -> float:
        fine = OVERSAMPLING[self.antialiasing]
        return _font(face, size * fine).getlength(text, "1" if self.antialiasing == "none" else "L") / fine

    def coverage(self, text: str, face: Path, size: float, x: float) -> tuple[np.ndarray, int, int]:
        """Return (H, W, 1 or 3) in [0, 1] for text that starts at `x`, its left edge, and its top from the baseline."""
        fine = OVERSAMPLING[self.antialiasing]
        left, above = int(x - size / 4) - 1, int(1.2 * size) + 1
        width, height = int(self.length(text, face, size) + size) + 4, above + int(0.4 * size) + 1
        image = Image.new("L", (width * fine, height * fine))
        draw = ImageDraw.Draw(image)
        draw.fontmode = "1" if self.antialiasing == "none" else "L"
        draw.text((round((x - left) * fine), above * fine), text, 255, _font(face, size * fine), anchor="ls")
        if self.antialiasing == "lcd":
            stripes = np.asarray(image.reduce((1, fine)))
            levels = np.convolve(stripes.ravel(), _LCD_FILTER, "same").reshape(height, width, 3)
        else:
            levels = np.asarray(image.reduce(fine))[..., None]
        return (levels.astype(np.float32) / 255) ** self.gamma, left, -above
