"""How an LR image is made and an enlargement is scored."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from torch import Tensor

from lsr_torch.errors import UsageError
from lsr_torch.imaging.colour import round_to_8_bits, to_luma
from lsr_torch.imaging.resize import shrink
from lsr_torch.media.jpeg import jpeg_round_trip
from lsr_torch.metrics import PSNR, SSIM

DEFAULT_SCALE = 2
_SHRINKING = {"bicubic": "MATLAB's bicubic", "box": "box averaging"}
_WINDOWS = {"gaussian": "11x11 Gaussian", "uniform": "7x7 uniform"}


class Score(NamedTuple):
    psnr: float
    ssim: float

    def __str__(self) -> str:
        return f"{self.psnr:.2f} / {self.ssim:.4f}"


def mean_score(scores: Iterable[Score]) -> Score:
    return Score(*map(fmean, zip(*scores, strict=True)))


def scored_luma(image: Tensor) -> Tensor:
    """Rounded limited-range Y of a colour image, and a grey one as it is."""
    return round_to_8_bits(to_luma(image))


@dataclass(frozen=True)
class Protocol:
    """The defaults are the papers'. A `shrink` of None takes a set's own LR files if it has any, and else bicubic."""

    scale: int = DEFAULT_SCALE
    window: str = "gaussian"
    shrink: str | None = None
    jpeg_quality: int | None = None
    rgb: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.scale, int) or self.scale < 2:
            raise UsageError(f"the scale must be a whole number from 2, not {self.scale}")
        if self.window not in _WINDOWS:
            raise UsageError(f"unknown SSIM window {self.window!r}: use {' or '.join(_WINDOWS)}")
        if self.shrink not in (None, *_SHRINKING):
            raise UsageError(f"unknown way to shrink {self.shrink!r}: use {' or '.join(_SHRINKING)}")

    @property
    def kernel(self) -> str:
        return self.shrink or "bicubic"

    @property
    def takes_lr_files(self) -> bool:
        return self.shrink is None and self.jpeg_quality is None

    @property
    def least_side(self) -> int:
        """The fewest pixels a side that leave a whole SSIM window, after the crop and the border."""
        return -(-SSIM(self.scale, window=self.window).least_side // self.scale) * self.scale

    def scored(self, image: Tensor) -> Tensor:
        """The 8-bit channels of (N, 1 or 3, H, W) that are scored. As RGB, grey is three equal channels."""
        return round_to_8_bits(image).expand(-1, 3, -1, -1) if self.rgb else scored_luma(image)

    def make_lr(self, hr: Tensor) -> Tensor:
        """Turn HR luma or RGB (N, 1 or 3, H, W) into the 8-bit input of a method."""
        lr = round_to_8_bits(shrink(hr, self.scale, self.kernel))
        return lr if self.jpeg_quality is None else jpeg_round_trip(lr, self.jpeg_quality)

    def score(self, sr: Tensor, hr: Tensor) -> Score:
        metrics = PSNR(self.scale, rgb=self.rgb), SSIM(self.scale, window=self.window, rgb=self.rgb)
        return Score(*(float(metric(sr, hr)) for metric in metrics))

    def describe(self, lr_files: bool = False) -> str:
        """One line that says what a figure means. `lr_files` is whether the input was read rather than made."""
        source = "read from files" if lr_files else f"by {_SHRINKING[self.kernel]}"
        if self.jpeg_quality is not None:
            source += f", saved as JPEG at quality {self.jpeg_quality}"
        return (
            f"x{self.scale}, LR {source}; 8-bit {'RGB' if self.rgb else 'BT.601 Y'}, border {self.scale}, "
            f"{_WINDOWS[self.window]} SSIM window, mean over images"
        )
