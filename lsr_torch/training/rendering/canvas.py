"""A surface to paint on, in logical pixels, each of which is `zoom` pixels of the picture."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path as File

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.patches import BoxStyle
from matplotlib.path import Path
from matplotlib.transforms import Affine2D
from PIL import Image, ImageDraw, ImageFilter

from lsr_torch.training.rendering.glyphs import Rasteriser

Colour = tuple[float, ...]  # RGB in [0, 1]
Points = Sequence[Sequence[float]] | np.ndarray
BLACK, WHITE = (0.0, 0.0, 0.0), (1.0, 1.0, 1.0)
_POINTS_PER_INCH = 72  # At this resolution Agg's line widths are in pixels.


def polygon(points: Points) -> Path:
    return Path(np.concatenate([points, points[:1]]), closed=True)


def ellipse(x: float, y: float, across: float, down: float | None = None) -> Path:
    return Path.unit_circle().transformed(Affine2D().scale(across, down or across).translate(x, y))


def curve(points: Points, closed: bool = False) -> Path:
    """A smooth curve that is pulled toward each point in turn."""
    controls = np.asarray(points, float)
    middles = (controls + np.roll(controls, -1, 0)) / 2
    pairs = np.stack([controls, middles], 1).reshape(-1, 2)
    vertices = np.concatenate([middles[-1:], pairs] if closed else [controls[:1], pairs[2:-3], controls[-1:]])
    return Path(vertices, [Path.MOVETO] + [Path.CURVE3] * (len(vertices) - 1))


class Canvas:
    """Shapes are drawn by Matplotlib's Agg and text by Pillow's FreeType, into the same pixels.

    Boxes and panels lie on multiples of `grid` pixels.
    """

    def __init__(
        self, columns: int, rows: int, zoom: float, rasteriser: Rasteriser, smooth: bool = True, grid: int = 1
    ) -> None:
        self.width, self.height = columns / zoom, rows / zoom
        self.zoom, self.rasteriser, self.smooth, self.grid = zoom, rasteriser, smooth, grid
        self._agg = RendererAgg(columns, rows, _POINTS_PER_INCH)
        self._flip = Affine2D().scale(zoom, -zoom).translate(0, rows)
        rgba = np.asarray(self._agg.buffer_rgba())
        rgba[:] = 255
        self.pixels = rgba[..., :3]

    def _snap(self, *values: float) -> list[int]:
        return [round(value * self.zoom / self.grid) * self.grid for value in values]

    def _blend(self, left: int, top: int, cover: np.ndarray, paint: Colour | np.ndarray) -> None:
        """Lay 8-bit `paint` over the pixels, as far as `cover` (H, W, 1 or 3) says."""
        inside = np.s_[
            max(-top, 0) : max(len(self.pixels) - top, 0), max(-left, 0) : max(self.pixels.shape[1] - left, 0)
        ]
        paint, cover = np.broadcast_to(np.asarray(paint, np.float32), (*cover.shape[:2], 3))[inside], cover[inside]
        under = self.pixels[max(top, 0) :, max(left, 0) :][: cover.shape[0], : cover.shape[1]]
        under[:] = under + (paint - under) * cover + 0.5

    def clear(self, colour: Colour) -> None:
        self.pixels[:] = np.multiply(colour, 255).round()

    def shape(
        self, path: Path, fill: Colour | None = None, edge: Colour | None = None, line: float = 1, dash: float = 0
    ) -> None:
        pen = self._agg.new_gc()
        pen.set_antialiased(self.smooth)
        pen.set_snap(False)
        pen.set_capstyle("butt" if dash else "round")
        pen.set_linewidth(line * self.zoom if edge else 0)
        pen.set_foreground(edge or BLACK)  # type: ignore[arg-type]
        if dash:
            pen.set_dashes(0, [dash * self.zoom] * 2)
        self._agg.draw_path(pen, path, self._flip, fill)

    def stroke(self, points: Points, colour: Colour, line: float = 1, dash: float = 0) -> None:
        self.shape(Path(points), None, colour, line, dash)

    def box(
        self,
        x: float,
        y: float,
        width: float,
        height: float,
        fill: Colour | None = None,
        edge: Colour | None = None,
        radius: float = 0,
    ) -> None:
        """A rectangle whose sides and border lie on whole pixels, as toolkits draw them. It is at least one thick."""
        line = max(int(self.zoom), 1) / self.zoom if edge else 0
        x, y, width, height = (value / self.zoom for value in self._snap(x, y, width, height))
        x, y = x + line / 2, y + line / 2
        width, height = max(width - line, 1 / self.zoom), max(height - line, 1 / self.zoom)
        if radius:
            path = BoxStyle.Round(0, min(radius, width / 2, height / 2))(x, y, width, height, 1)
        else:
            path = polygon([(x, y), (x + width, y), (x + width, y + height), (x, y + height)])
        self.shape(path, fill, edge, line)

    def shadow(self, x: float, y: float, width: float, height: float, softness: float, strength: float) -> None:
        left, top, columns, rows, margin = self._snap(x, y + softness / 2, width, height, 3 * softness)
        mask = Image.new("L", (columns + 2 * margin, rows + 2 * margin))
        ImageDraw.Draw(mask).rounded_rectangle((margin, margin, margin + columns, margin + rows), margin / 3, 255)
        cover = np.asarray(mask.filter(ImageFilter.GaussianBlur(margin / 3)), np.float32)[..., None]
        self._blend(left - margin, top - margin, cover * (strength / 255), BLACK)

    def gradient(self, start: Colour, end: Colour, angle: float = np.pi / 2) -> None:
        rows, columns = (np.arange(size, dtype=np.float32) for size in self.pixels.shape[:2])
        ramp = (rows[:, None] * float(np.sin(angle)) + columns * float(np.cos(angle)))[..., None]
        self.clear(start)
        self._blend(0, 0, (ramp - ramp.min()) / max(np.ptp(ramp), 1), np.multiply(end, 255))

    def length(self, text: str, face: File, size: float) -> float:
        return self.rasteriser.length(text, face, size * self.zoom) / self.zoom

    def text(self, x: float, y: float, text: str, face: File, size: float, colour: Colour, align: float = 0) -> float:
        """Write with lower-case letters centred on `y`, and return where the text ends. `align` 1 is flush right."""
        length = self.length(text, face, size)
        x -= align * length
        if x < self.width and y - size < self.height:
            cover, left, top = self.rasteriser.coverage(text, face, size * self.zoom, x * self.zoom)
            self._blend(left, round((y + 0.35 * size) * self.zoom) + top, cover, np.multiply(colour, 255))
        return x + length

    @contextmanager
    def panel(self, x: float, y: float, width: float, height: float, radius: float = 0) -> Iterator["Canvas"]:
        """Yield a canvas of its own for a rectangle, which clips what is painted on it."""
        left, top, columns, rows = self._snap(x, y, width, height)
        child = Canvas(max(columns, 1), max(rows, 1), self.zoom, self.rasteriser, self.smooth, self.grid)
        cover = np.ones((*child.pixels.shape[:2], 1), np.float32)
        if radius:
            child.clear(BLACK)
            child.box(0, 0, child.width, child.height, WHITE, radius=radius)
            cover = child.pixels[..., :1] / np.float32(255)
        yield child
        self._blend(left, top, cover, child.pixels)
