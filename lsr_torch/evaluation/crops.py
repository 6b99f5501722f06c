"""Side-by-side pictures: one part of an image as the input, as each method enlarges it, and as the original."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate
from torchvision.transforms.v2.functional import pil_to_tensor
from torchvision.utils import make_grid

from lsr_torch.evaluation.datasets import Sample
from lsr_torch.evaluation.protocol import Score
from lsr_torch.imaging.colour import LUMA_SPAN, WHITE, to_luma
from lsr_torch.imaging.resize import enlarge, shrink
from lsr_torch.plain_text import printable

_PANEL_SIDE = 256  # A crop is magnified by a whole factor, to at least this.
_MAX_COLUMNS = 6
_GAP = 6
_FONT_SIZE, _CAPTION_HEIGHT = 15, 44
_SEARCH_STEP = 8


def _busiest_corner(sample: Sample, scale: int, size: tuple[int, int]) -> tuple[int, int]:
    """The (left, top) of the window in which interpolation loses the most."""
    error = avg_pool2d((enlarge(sample.lr, scale) - sample.hr).square().mean(1), _SEARCH_STEP, ceil_mode=True)
    windows = avg_pool2d(error, [max(side // _SEARCH_STEP, 1) for side in size], stride=1)
    row, column = divmod(int(windows.argmax()), windows.shape[-1])
    return column * _SEARCH_STEP, row * _SEARCH_STEP


def _caption(title: str, detail: str, width: int) -> Tensor:
    # Pillow draws text as it is, with no markup. Its own font has little beyond ASCII.
    font = ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"), _FONT_SIZE)
    title = printable(title)
    while font.getlength(title) > width:
        title = f"…{title[2:]}"
    strip = Image.new("RGB", (width, _CAPTION_HEIGHT), "white")
    middle = (width / 2, _CAPTION_HEIGHT / 2)
    ImageDraw.Draw(strip).multiline_text(middle, f"{title}\n{detail}", "black", font, anchor="mm", align="center")
    return pil_to_tensor(strip) / WHITE


def _panel(crop: Tensor, title: str, detail: str) -> Tensor:
    zoomed = interpolate(crop.cpu().clamp(0, 1), scale_factor=-(-_PANEL_SIDE // crop.shape[-1]))[0].expand(3, -1, -1)
    return torch.cat([zoomed, _caption(title, detail, zoomed.shape[-1])], dim=1)


def _in_colour(luma: Tensor, chroma: Tensor | None) -> Tensor:
    return luma if chroma is None else luma / LUMA_SPAN + chroma


def side_by_side(
    sample: Sample,
    enlarged: Mapping[str, Tensor],
    scores: Mapping[str, Score],
    side: int,
    corner: tuple[int, int] | None = None,
) -> Tensor:
    """Return an RGB picture (3, H, W) of a square of `side` HR pixels, captioned with the whole image's scores.

    `corner` is its (left, top), moved inside the image if need be. Where luma is scored, every method gets the same
    interpolated chroma, so that the panels differ only in what is scored.
    """
    height, width = sample.hr.shape[-2:]
    scale = height // sample.lr.shape[-2]
    rows, columns = min(side, height), min(side, width)
    left, top = corner or _busiest_corner(sample, scale, (rows, columns))
    left, top = min(left, width - columns), min(top, height - rows)
    window = (..., slice(top, top + rows), slice(left, left + columns))

    lr_chroma = chroma = None
    if sample.original.shape[1] > sample.hr.shape[1]:
        lr_chroma = shrink(sample.original - to_luma(sample.original) / LUMA_SPAN, scale)
        chroma = enlarge(lr_chroma, scale)[window]
    blocky = interpolate(_in_colour(sample.lr, lr_chroma), scale_factor=scale)
    panels = [
        _panel(blocky[window], "Input", f"to enlarge x{scale}"),
        *(_panel(_in_colour(sr[window], chroma), name, str(scores[name])) for name, sr in enlarged.items()),
        _panel(sample.original[window], "Original", "PSNR (dB) / SSIM"),
    ]
    lines = -(-len(panels) // _MAX_COLUMNS)
    return make_grid(panels, nrow=-(-len(panels) // lines), padding=_GAP, pad_value=1.0)
