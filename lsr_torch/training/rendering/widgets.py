"""Panels of a user interface."""

from itertools import product

import numpy as np

from lsr_torch.training.rendering.canvas import BLACK, WHITE, Canvas, ellipse
from lsr_torch.training.rendering.drawings import cartoon, photograph
from lsr_torch.training.rendering.style import Style, mix, readable_on

# Each control is painted from `x` to the right, centred on `y`, and returns where it ends.


def _button(canvas: Canvas, style: Style, x: float, y: float) -> float:
    text, size = style.words.label(2), style.size
    width, fill = canvas.length(text, style.face, size) + 2 * size, style.random.choice([style.accent, style.raised])
    if style.chance(0.3):
        canvas.shadow(x, y - size, width, 2 * size, 1.5, 0.4)
    with canvas.panel(x, y - size, width, 2 * size, style.radius) as face:
        gloss = style.random.choice([0, 0, 0.2])
        face.gradient(mix(fill, WHITE, gloss), mix(fill, BLACK, gloss / 2))
    if fill == style.raised:
        canvas.box(x, y - size, width, 2 * size, None, style.rule, style.radius)
    canvas.text(x + size, y, text, style.face, size, readable_on(fill))
    return x + width


def _field(canvas: Canvas, style: Style, x: float, y: float) -> float:
    size = style.size
    width, edge = size * style.random.uniform(16, 24), style.random.choice([style.rule, style.faint, style.accent])
    canvas.box(x, y - size, width, 2 * size, style.paper, edge, style.radius)
    style.label(canvas, x + size / 2, y, style.random.choice([style.ink, style.faint]))
    if style.chance(0.5):
        canvas.stroke(np.array([(-1, -0.5), (0, 0.5), (1, -0.5)]) * size / 3 + (x + width - size, y), style.ink, 1.5)
    return x + width


def _tick_box(canvas: Canvas, style: Style, x: float, y: float) -> float:
    size, on = style.size, style.chance(0.5)
    fill, edge = (style.accent, None) if on else (style.paper, style.faint)
    if style.chance(0.4):
        canvas.shape(ellipse(x + size / 2, y, size / 2), fill, edge)
        canvas.shape(ellipse(x + size / 2, y, size / 5), style.paper)
    else:
        canvas.box(x, y - size / 2, size, size, fill, edge, style.radius / 3)
        canvas.stroke(np.array([(0.22, 0), (0.42, 0.22), (0.8, -0.25)]) * size + (x, y), style.paper, size / 8)
    return style.label(canvas, x + 1.5 * size, y)


def _slider(canvas: Canvas, style: Style, x: float, y: float) -> float:
    """A slider, or with a short thick track a switch."""
    size = style.size
    width, thick, share = (2.6 * size, 1.4 * size, 0.73) if style.chance(0.5) else (12 * size, 4, style.random.random())
    canvas.box(x, y - thick / 2, width, thick, style.rule, radius=size)
    canvas.box(
        x, y - thick / 2, width * share + thick / 2, thick, style.random.choice([style.accent, style.rule]), None, size
    )
    canvas.shape(ellipse(x + width * share, y, 0.55 * size), WHITE, style.rule)
    return x + width


def _icon(canvas: Canvas, style: Style, x: float, y: float) -> float:
    style.icon(
        canvas, x + style.size, y, 1.35 * style.size, style.random.choice([style.ink, style.faint, style.accent])
    )
    return x + style.size


def _caption(canvas: Canvas, style: Style, x: float, y: float) -> float:
    return style.label(canvas, x, y)


def form(canvas: Canvas, style: Style) -> None:
    canvas.clear(style.random.choice([style.paper, style.raised]))
    pitch = style.size * style.random.uniform(2.5, 4)
    for y in np.arange(0.7 * pitch, canvas.height, pitch):
        x, end = float(style.size), canvas.width * style.random.uniform(0.3, 0.9)
        while x < end:
            control = style.random.choice([_button, _field, _tick_box, _slider, _icon, _caption])
            x = control(canvas, style, x, y) + 1.5 * style.size
        if style.chance(0.25):
            canvas.box(style.size, y + pitch / 2, canvas.width - 2 * style.size, 1, style.rule)


def toolbar(canvas: Canvas, style: Style) -> None:
    canvas.gradient(style.raised, style.random.choice([style.raised, style.tone(0.18)]))
    controls = style.random.choice([[_caption], [_icon], [_icon, _icon, _icon, _field, _button, _caption]])
    x = style.size / 2
    while x < canvas.width:
        x = style.random.choice(controls)(canvas, style, x, canvas.height / 2) + style.size * style.random.choice(
            [1, 1, 3]
        )
    canvas.box(0, canvas.height - 1, canvas.width, 1, style.rule)


def menu(canvas: Canvas, style: Style) -> None:
    """A list or a tree of entries, with a scroll bar."""
    random, size = style.random, style.size
    canvas.clear(style.raised)
    pitch, nested, coloured = round(size * random.uniform(1.6, 2.8)), style.chance(0.4), style.chance(0.4)
    for y in np.arange(0.8 * pitch, canvas.height, pitch):
        x, ink = size * (1.3 + nested * random.randint(0, 2)), style.ink
        if style.chance(0.1):
            canvas.box(4, y - pitch / 2, canvas.width - 16, pitch, style.accent, radius=style.radius)
            ink = readable_on(style.accent)
        elif style.chance(0.1):
            canvas.box(0, y - pitch / 2, canvas.width, 1, style.rule)
        style.icon(canvas, x, y, 1.15 * size, random.choice(style.accents) if coloured else ink)
        if style.label(canvas, x + 1.2 * size, y, ink) < canvas.width - 8 * size:
            canvas.text(canvas.width - 1.5 * size, y, style.words.number(), style.face, 0.85 * size, style.faint, 1)
    canvas.box(
        canvas.width - 9, canvas.height * random.uniform(0, 0.6), 6, canvas.height / 3, style.rule, None, style.radius
    )


def icons(canvas: Canvas, style: Style) -> None:
    random = style.random
    canvas.gradient(
        style.paper, random.choice([style.paper, mix(style.paper, style.accent, 0.5)]), random.uniform(0, 6)
    )
    side, tiled = random.choice([20, 28, 40, 56, 80]), style.chance(0.6)
    pitch = side + style.size * (4 if side > 30 else 1)
    for x, y in product(*(np.arange(pitch / 2, extent, pitch) for extent in (canvas.width, canvas.height))):
        colour = style.colour(0.3, 0.7)
        if tiled:
            canvas.shadow(x - side / 2, y - side / 2, side, side, side / 20, 0.3)
            with canvas.panel(x - side / 2, y - side / 2, side, side, side * random.choice([0.22, 0.22, 0.5])) as tile:
                tile.gradient(colour, random.choice([colour, mix(colour, style.colour(), 0.6)]))
        style.icon(canvas, x, y, side * (0.6 if tiled else 0.9), readable_on(colour) if tiled else colour)
        if side > 30:
            style.label(canvas, x, y + side / 2 + style.size, align=0.5)


def cards(canvas: Canvas, style: Style) -> None:
    """A web page: a banner over a grid of cards."""
    random, size = style.random, style.size
    canvas.clear(style.raised)
    top = random.uniform(50, 160)
    with canvas.panel(0, 0, canvas.width, top) as banner:
        banner.gradient(style.accent, random.choice(style.accents), random.uniform(0, 6))
        banner.text(2 * size, top / 2, style.latin.label(5), style.display, round(top / 3), readable_on(style.accent))
    width, height, softness = size * random.uniform(13, 22), size * random.uniform(13, 18), random.uniform(1, 7)
    lefts, tops = (
        np.arange(size, canvas.width, width + 1.5 * size),
        np.arange(top + size, canvas.height, height + 1.5 * size),
    )
    for x, y in product(lefts, tops):
        canvas.shadow(x, y, width, height, softness, 0.3)
        with canvas.panel(x, y, width, height, style.radius) as card:
            card.clear(style.paper)
            with card.panel(0, 0, width, height - 9 * size) as picture:
                random.choice([photograph, cartoon])(picture, style)
            card.text(size, height - 7.6 * size, style.words.label(), style.bold, size + 2, style.ink)
            for line in (5.8, 4.4):
                card.text(
                    size,
                    height - line * size,
                    style.words.prose(int(1.3 * width / size)),
                    style.face,
                    size,
                    style.faint,
                )
            _button(card, style, size, height - 2 * size)
