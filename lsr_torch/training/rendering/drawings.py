"""Panels that are mostly shapes: diagrams, maps, line drawings, cartoons, and a stand-in for photographs."""

from itertools import product

import numpy as np
from matplotlib.path import Path
from PIL import Image, ImageFilter

from lsr_torch.training.rendering.canvas import BLACK, WHITE, Canvas, Colour, curve, ellipse, polygon
from lsr_torch.training.rendering.style import Style, mix, readable_on


def _numpy_random(style: Style) -> np.random.Generator:
    return np.random.default_rng(style.random.getrandbits(64))


def _as_points(numbers: np.ndarray) -> np.ndarray:
    """Convert complex numbers to (x, y) points.

    This module uses complex numbers so that rotating is a multiplication.
    """
    return np.stack([numbers.real, numbers.imag], -1)


def _anywhere(canvas: Canvas, style: Style) -> complex:
    return complex(style.random.uniform(0, canvas.width), style.random.uniform(0, canvas.height))


def _blob(style: Style, centre: complex, radius: float) -> np.ndarray:
    """The corners of an uneven, stretched and turned shape."""
    random, corners = style.random, style.random.randint(3, 9)
    ring = np.exp(2j * np.pi * np.arange(corners) / corners) * [random.uniform(0.55, 1.2) for _ in range(corners)]
    return _as_points(
        centre + radius * (ring.real + 1j * ring.imag * random.uniform(0.4, 1)) * 1j ** random.uniform(0, 4)
    )


def _wander(style: Style, start: complex, step: float, steps: int, turn: float) -> np.ndarray:
    headings = style.random.uniform(0, 2 * np.pi) + np.cumsum([style.random.gauss(0, turn) for _ in range(steps)])
    return start + step * np.cumsum(np.exp(1j * headings))


def _brush(canvas: Canvas, start: complex, span: complex, bend: float, line: float, colour: Colour) -> None:
    """A curved stroke that tapers at both ends."""
    along = np.linspace(0, 1, 24)
    spine = start + span * (along + 1j * bend * along * (1 - along))
    side = 1j * span / abs(span) * line / 2 * np.sin(np.pi * along).clip(0) ** 0.7
    canvas.shape(polygon(_as_points(np.concatenate([spine + side, (spine - side)[::-1]]))), colour)


def _hatch(canvas: Canvas, style: Style, start: complex, length: float, line: float, colour: Colour) -> None:
    """Strokes side by side, as for hair, grass or shade."""
    random = style.random
    heading, bend, gap = 1j ** random.uniform(0, 4), random.gauss(0, 0.5), line * random.uniform(1.8, 6)
    for index in range(random.randint(1, 14)):
        span = heading * length * random.uniform(0.7, 1.1) * 1j ** random.gauss(0, 0.03)
        _brush(canvas, start + 1j * heading * gap * index, span, bend, line, colour)


def _face(canvas: Canvas, style: Style, centre: complex, radius: float, ink: Colour, line: float) -> None:
    iris = style.colour()
    for eye in (centre - 0.3 * radius, centre + 0.3 * radius):
        canvas.shape(ellipse(eye.real, eye.imag, 0.17 * radius, 0.22 * radius), WHITE, ink, line)
        for share, colour, offset in ((0.12, iris, 0), (0.07, ink, 0), (0.03, WHITE, 0.05 * radius)):
            canvas.shape(ellipse(eye.real - offset, eye.imag - offset, share * radius), colour)
        _brush(canvas, eye - (0.2 + 0.3j) * radius, 0.4 * radius, -0.6, 2 * line, ink)
    _brush(canvas, centre - (0.25 - 0.4j) * radius, 0.5 * radius, style.random.uniform(-0.5, 1.2), 2 * line, ink)


def _figures(canvas: Canvas, style: Style, palette: list[Colour], ink: Colour, outlined: bool) -> None:
    """Overlapping shapes from large to small, with cel shading, strokes and faces."""
    random, line = style.random, style.random.uniform(0.6, 2.5)
    count = int(canvas.width * canvas.height / random.uniform(2500, 7000)) + 4
    largest = min(canvas.width, canvas.height) / 3 + 8
    for radius in sorted((8 * (largest / 8) ** random.random() for _ in range(count)), reverse=True):
        centre, fill = _anywhere(canvas, style), random.choice(palette)
        corners = _blob(style, centre, radius)
        outline = polygon(corners) if style.chance(0.25) else curve(corners, closed=True)
        canvas.shape(outline, fill)
        if len(palette) > 1 and style.chance(0.6):
            shade = mix(fill, random.choice([BLACK, WHITE]), random.uniform(0.08, 0.3))
            canvas.shape(curve(0.6 * corners + 0.4 * corners[0], closed=True), shade)
        if outlined:
            canvas.shape(outline, None, ink, line * random.uniform(0.7, 1.4))
        if radius > 25 and style.chance(0.25):
            _face(canvas, style, centre, 0.7 * radius, ink, line)
        elif style.chance(0.4):
            _hatch(canvas, style, centre, radius, line, ink if outlined else mix(fill, ink, 0.4))


def cartoon(canvas: Canvas, style: Style) -> None:
    sky = style.colour(0.4, 0.95)
    canvas.gradient(sky, style.random.choice([sky, style.colour(0.4, 0.95)]))
    palette = [style.colour(0.25) for _ in range(style.random.randint(3, 9))]
    _figures(canvas, style, palette, mix(BLACK, style.colour(), style.random.uniform(0, 0.3)), style.chance(0.65))


def line_drawing(canvas: Canvas, style: Style) -> None:
    canvas.clear(style.paper)
    _figures(canvas, style, [style.paper], style.ink, outlined=True)
    for _ in range(int(canvas.width * canvas.height / 20_000)):
        start, line = _anywhere(canvas, style), style.random.uniform(0.4, 1.8)
        canvas.shape(curve(_as_points(_wander(style, start, 20, 12, 0.8))), None, style.ink, line)
        _hatch(canvas, style, start, style.random.uniform(15, 90), line, style.ink)


def _arrow(canvas: Canvas, style: Style, start: complex, end: complex, line: float) -> None:
    middle = (start.real + end.real) / 2
    bends = [] if style.radius < 2 else [complex(middle, start.imag), complex(middle, end.imag)]
    route = np.array([start, *bends, end])
    path = curve(_as_points(route)) if style.radius > 4 else Path(_as_points(route))
    canvas.shape(path, None, style.ink, line, dash=style.random.choice([0, 0, 0, 4]))
    heading = np.exp(1j * np.angle(end - route[-2]))
    canvas.shape(polygon(_as_points(end + heading * (5 + 2 * line) * np.array([0, -1 + 0.4j, -1 - 0.4j]))), style.ink)


def diagram(canvas: Canvas, style: Style) -> None:
    random, size = style.random, style.size
    canvas.clear(style.paper)
    width, height, line = size * random.uniform(6, 9), size * random.uniform(2, 4), random.choice([1, 1, 1.5, 2])
    if style.chance(0.3):
        for offset in range(0, int(max(canvas.width, canvas.height)), 16):
            canvas.box(offset, 0, 1, canvas.height, style.raised)
            canvas.box(0, offset, canvas.width, 1, style.raised)
    for x, y in product(np.arange(width, canvas.width, 1.6 * width), np.arange(height, canvas.height, 1.8 * height)):
        if style.chance(0.8):
            start = complex(x + width / 2, y)
            _arrow(canvas, style, start, start + complex(0.6 * width, 1.8 * height * random.randint(-1, 1)), line)
        accent = random.choice(style.accents)
        fill, edge = mix(style.paper, accent, random.choice([0, 0.2, 0.2, 1])), random.choice([accent, style.ink])
        diamond = polygon(np.array([(-1, 0), (0, -1.3), (1, 0), (0, 1.3)]) * (width / 2, height / 2) + (x, y))
        if outline := random.choice([None, None, diamond, ellipse(x, y, width / 2, height / 2)]):
            canvas.shape(outline, fill, edge, line)
        else:
            canvas.box(x - width / 2, y - height / 2, width, height, fill, edge, style.radius)
        style.label(canvas, x, y, readable_on(fill), align=0.5)


def street_map(canvas: Canvas, style: Style) -> None:
    random, count = style.random, int(canvas.width * canvas.height / 8000) + 1
    canvas.clear(style.tone(0.08))
    for _ in range(count):
        area = polygon(_blob(style, _anywhere(canvas, style), random.uniform(10, 90)))
        canvas.shape(area, mix(style.raised, random.choice(style.accents[:3]), 0.3))
    widths = sorted(random.choice([1, 2, 2, 3, 5, 8]) for _ in range(count))
    roads = [_as_points(_wander(style, _anywhere(canvas, style), 30, 16, 0.25)) for _ in widths]
    for road, width in zip(roads, widths, strict=True):
        canvas.stroke(road, style.rule, width + 1.5)
    for road, width in zip(roads, widths, strict=True):
        canvas.stroke(road, mix(style.paper, style.accents[3], 0.6 * (width > 4)), width)
    for road in roads[::2]:
        style.icon(canvas, road[0, 0], road[0, 1], 1.3 * style.size, accent := random.choice(style.accents))
        style.label(canvas, road[0, 0] + style.size, road[0, 1], random.choice([accent, style.faint]))


def photograph(canvas: Canvas, style: Style) -> None:
    """Paint a dead-leaves model under fractal noise, which has the edges and the spectrum of a natural picture."""
    random, size = _numpy_random(style), canvas.pixels.shape[1::-1]
    tints = [mix(style.colour(), (0.4, 0.4, 0.35), 0.55) for _ in range(3)]
    canvas.gradient(tints[0], tints[1])
    count = min(int(size[0] * size[1] / 250), 500) + 1
    for radius in np.sort(3 / canvas.zoom / random.uniform(0.002, 1, count) ** 0.7)[::-1]:
        colour = mix(style.random.choice(tints), style.random.choice([BLACK, WHITE]), random.uniform(0, 0.7))
        canvas.shape(curve(_blob(style, _anywhere(canvas, style), radius), closed=True), colour)
    soft = np.asarray(Image.fromarray(canvas.pixels).filter(ImageFilter.GaussianBlur(random.uniform(0.3, 1.2))))
    light, roughness = np.ones(size[::-1], np.float32), random.uniform(0.01, 0.06)
    for cell in (2, 4, 8, 16, 32, 64):
        noise = Image.fromarray(random.standard_normal((size[1] // cell + 2, size[0] // cell + 2), np.float32))
        light += np.asarray(noise.resize(size, Image.Resampling.BICUBIC)) * (roughness * cell**0.25)
    canvas.pixels[:] = (soft * light[..., None]).clip(0, 255)
