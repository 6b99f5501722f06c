"""Putting panels together into a whole picture."""

from collections.abc import Callable
from random import Random
from typing import TypeVar

from PIL import Image

from lsr_torch.training.rendering import documents, drawings, widgets
from lsr_torch.training.rendering.canvas import Canvas, ellipse
from lsr_torch.training.rendering.charts import chart
from lsr_torch.training.rendering.fonts import Fonts
from lsr_torch.training.rendering.glyphs import Rasteriser
from lsr_torch.training.rendering.style import Style

Painter = Callable[[Canvas, Style], None]
Choice = TypeVar("Choice")

SIZE = (960, 640)
# How often each is drawn, as relative weights.
PANELS: dict[Painter, float] = {
    documents.article: 6,
    documents.code: 3,
    documents.terminal: 3,
    documents.table: 2.5,
    widgets.form: 3,
    widgets.menu: 1.5,
    widgets.icons: 1.5,
    widgets.cards: 1.5,
    chart: 2.5,
    drawings.diagram: 1.5,
    drawings.street_map: 0.7,
    drawings.line_drawing: 1.5,
    drawings.cartoon: 2,
}
_ZOOMS = {1: 4, 1.25: 1, 1.5: 1.5, 2: 4, 3: 0.7}  # The densities of real screens.
_ANTIALIASING = {"grey": 5, "hinted": 2.5, "lcd": 2, "none": 0.6}
_SUPERSAMPLED_SHARE = 0.15
_SMALLEST_PANE = 240


def _draw(random: Random, weights: dict[Choice, float]) -> Choice:
    return random.choices(list(weights), list(weights.values()))[0]


def _panes(canvas: Canvas, style: Style) -> None:
    """Paint one panel, or split the longer side and go on in each part."""
    wide, longer = canvas.width > canvas.height, max(canvas.width, canvas.height)
    if longer < 2 * _SMALLEST_PANE or style.chance(0.45):
        _draw(style.random, PANELS)(canvas, style)
        return
    cut = style.random.uniform(_SMALLEST_PANE, longer - _SMALLEST_PANE)
    for start, extent in ((0, cut + 1), (cut, longer - cut + 1)):
        with canvas.panel(*((start, 0, extent, canvas.height) if wide else (0, start, canvas.width, extent))) as pane:
            _panes(pane, style if style.chance(0.7) else Style(style.random, style.fonts))
    x, y, width, height = (cut, 0, 1, canvas.height) if wide else (0, cut, canvas.width, 1)
    canvas.box(x, y, width, height, style.rule)


def _window(canvas: Canvas, style: Style) -> None:
    bar, left = 2.6 * style.size, style.size * style.random.uniform(11, 17) * (canvas.width > 450 and style.chance(0.5))
    canvas.clear(style.tone(0.15))
    style.label(canvas, canvas.width / 2, bar / 2, align=0.5)
    for index, accent in enumerate(style.accents[:3]):
        if style.radius > 4:
            canvas.shape(ellipse(18 + 20 * index, bar / 2, 6), accent, style.rule, 0.5)
        else:
            style.icon(canvas, canvas.width - 18 - 30 * index, bar / 2, style.size, style.ink)
    below = canvas.height - 2 * bar + 1
    parts: list[tuple[Painter, tuple[float, float, float, float]]] = [
        (widgets.toolbar, (0, bar, canvas.width, bar + 1)),
        (widgets.menu, (0, 2 * bar, left + 1, below)),
        (_panes, (left, 2 * bar, canvas.width - left + 1, below)),
    ]
    for painter, place in parts:
        with canvas.panel(*place) as panel:
            painter(panel, style)


def _desktop(canvas: Canvas, style: Style) -> None:
    """Windows that overlap, on a wallpaper."""
    random = style.random
    if style.chance(0.3):
        drawings.photograph(canvas, style)
    else:
        canvas.gradient(style.colour(), style.colour(), random.uniform(0, 6))
    for share in (0.9, 0.6)[: random.randint(1, 2)]:
        width, height = (extent * share * random.uniform(0.8, 1) for extent in (canvas.width, canvas.height))
        place = random.uniform(0, canvas.width - width), random.uniform(0, canvas.height - height), width, height
        canvas.shadow(*place, random.uniform(3, 16), random.uniform(0.2, 0.6))
        with canvas.panel(*place, style.radius) as panel:
            _window(panel, style)
        canvas.box(*place, None, style.rule, style.radius)
        style = Style(random, style.fonts)


def render_picture(
    seed: int, index: int, fonts: Fonts, size: tuple[int, int] = SIZE, density: int | None = None
) -> Image.Image:
    """Picture `index` of the series that `seed` and `fonts` give, in RGB. `size` is (width, height).

    With `density`, the screen has that many pixels per logical pixel, and `size` is the size at a density of 2.
    """
    random = Random(f"{seed} {index}")
    zoom, antialiasing = _draw(random, _ZOOMS), _draw(random, _ANTIALIASING)
    if density:
        zoom, size = density, (size[0] // 2 * density, size[1] // 2 * density)
    if zoom >= 2 and random.random() < 0.7:
        antialiasing = "grey"  # Dense screens seldom use another kind.
    # Some desktops, and many makers of drawings, paint large and then shrink.
    larger = random.uniform(1.1, 2) if not density and random.random() < _SUPERSAMPLED_SHARE else 1
    rasteriser = Rasteriser(antialiasing, random.choice([1, random.uniform(0.55, 1.3)]))
    columns, rows = (round(extent * larger) for extent in size)
    smooth = antialiasing != "none" or random.random() < 0.5
    canvas = Canvas(columns, rows, zoom * larger, rasteriser, smooth, grid=density or 1)
    random.choices([_panes, _window, _desktop], [5, 3, 2])[0](canvas, Style(random, fonts))
    kernel = random.choice([Image.Resampling.LANCZOS, Image.Resampling.BICUBIC, Image.Resampling.HAMMING])
    return Image.fromarray(canvas.pixels).resize(size, kernel)
