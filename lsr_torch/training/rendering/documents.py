"""Panels that are mostly text. Like every painter, each function fills the canvas that it is given."""

import numpy as np

from lsr_torch.training.rendering.canvas import Canvas, ellipse
from lsr_torch.training.rendering.drawings import photograph
from lsr_torch.training.rendering.style import Style, mix, readable_on


def _line_of_prose(canvas: Canvas, style: Style, x: float, y: float, right: float) -> None:
    """Fill a line, with a link, emphasis or a piece of code here and there."""
    while (room := int((right - x) / (0.55 * style.size)) - 6) > 0:
        kind = style.random.choices(["plain", "link", "bold", "other", "code"], [14, 2, 1, 1, 1])[0]
        words = style.latin if kind in ("code", "other") else style.words
        text = words.prose(min(style.random.randint(20, 90) if kind == "plain" else 8, room))
        face = {"bold": style.bold, "other": style.other, "code": style.mono.regular}.get(kind, style.face)
        length = canvas.length(text, face, style.size)
        if kind == "code":
            canvas.box(x - 2, y - 0.65 * style.size, length + 4, 1.3 * style.size, style.raised, radius=3)
        elif kind == "link" and style.radius < 4:
            canvas.box(x, y + 0.5 * style.size, length, 1, style.accent)
        x = canvas.text(x, y, text + " ", face, style.size, style.accent if kind == "link" else style.ink)


def article(canvas: Canvas, style: Style) -> None:
    random, size = style.random, style.size
    canvas.clear(style.paper)
    margin, leading = random.uniform(0.6, 3) * size, round(size * random.uniform(1.15, 1.7))
    y, right = margin, canvas.width - margin
    while y < canvas.height:
        block = random.choices(["heading", "paragraph", "list", "figure"], [3, 5, 2, 0.5])[0]
        if block == "heading":
            large = round(size * random.choice([1.2, 1.5, 2, 2.5, 4]))
            face = random.choice([style.bold, style.display])
            canvas.text(
                margin, y + large / 2, style.latin.label(5), face, large, random.choice([style.ink, style.accent])
            )
            y += 1.3 * large
            if style.chance(0.3):
                canvas.box(margin, y, right - margin, 1, style.rule)
        elif block == "figure":
            height = random.uniform(60, 200)
            with canvas.panel(margin, y, min(1.6 * height, right - margin), height, style.radius) as figure:
                photograph(figure, style)
            y += height
        else:
            indent = 1.5 * size * (block == "list")
            for lines_left in reversed(range(random.randint(1, 7))):
                if indent:
                    canvas.shape(ellipse(margin + indent / 2, y, size / 6), style.ink)
                short = random.uniform(min(margin + indent + 6 * size, right), right)
                _line_of_prose(canvas, style, margin + indent, y, right if lines_left and not indent else short)
                y += leading
        y += leading * random.uniform(0.5, 1.2)


def _tokens(canvas: Canvas, style: Style, x: float, y: float, tokens: list[tuple[str, int]]) -> None:
    colours = [style.ink, style.faint, *style.accents]
    for text, kind in tokens:
        face = style.mono.bold if kind == 2 and style.radius < 4 else style.mono.regular
        x = canvas.text(x, y, text, face, style.size, colours[kind])


def code(canvas: Canvas, style: Style) -> None:
    random, size = style.random, style.size
    canvas.clear(style.paper)
    gutter, leading, depth = 3.5 * size * style.chance(0.7), round(size * random.uniform(1.2, 1.6)), 0
    canvas.box(0, 0, gutter, canvas.height, random.choice([style.raised, style.paper]))
    for number, y in enumerate(np.arange(size, canvas.height, leading), random.randint(1, 900)):
        if style.chance(0.06):
            canvas.box(
                gutter, y - leading / 2, canvas.width, leading, mix(style.paper, random.choice(style.accents), 0.2)
            )
        canvas.text(gutter - size / 2, y, str(number), style.mono.regular, size, style.faint, align=1)
        depth = min(max(depth + random.choice([-1, 0, 0, 1]), 0), 4)
        for level in range(1, depth):
            canvas.box(gutter + (1 + 2 * level) * size, y - leading / 2, 1, leading, style.raised)
        if style.chance(0.85):
            _tokens(canvas, style, gutter + (1 + 2 * depth) * size, y, style.latin.code())


def terminal(canvas: Canvas, style: Style) -> None:
    canvas.clear(style.paper)
    leading = round(style.size * style.random.uniform(1.1, 1.4))
    for y in np.arange(style.size, canvas.height, leading):
        if style.chance(0.04):
            canvas.box(
                0, y - leading / 2, canvas.width, leading, bar := style.random.choice([style.ink, *style.accents])
            )
            canvas.text(4, y, style.latin.prose(60), style.mono.regular, style.size, readable_on(bar))
        elif style.chance(0.9):
            _tokens(canvas, style, 4, y, style.latin.shell())


def table(canvas: Canvas, style: Style) -> None:
    random, size = style.random, style.size
    canvas.clear(style.paper)
    height, striped, ruled = round(size * random.uniform(1.4, 3)), style.chance(0.4), style.chance(0.5)
    header, line = random.choice([style.raised, style.accent]), random.choice([style.rule, style.rule, style.ink])
    tops = np.arange(height, canvas.height, height)
    canvas.box(0, 0, canvas.width, height, header)
    for top in tops[::2] if striped else ():
        canvas.box(0, top, canvas.width, height, style.raised)
    x = 0.0
    while x < canvas.width:
        kind = random.choices(["label", "number", "badge", "bar", "icon"], [3, 5, 1, 1, 1])[0]
        width = size * {"label": 17, "icon": 6}.get(kind, random.uniform(7.5, 10))
        canvas.text(x + 6, height / 2, style.words.label(1), style.bold, size, readable_on(header))
        for y in tops + height / 2:
            accent = random.choice(style.accents[:3])
            if kind == "label":
                style.label(canvas, x + 6, y)
            elif kind == "number":
                if ruled and style.chance(0.1):
                    canvas.box(x, y - height / 2, width, height, mix(style.paper, accent, 0.35))
                canvas.text(x + width - 6, y, style.words.number(), style.face, size, style.ink, align=1)
            elif kind == "badge":
                canvas.box(x + 6, y - 0.65 * size, width - 12, 1.3 * size, accent, radius=size)
                canvas.text(x + width / 2, y, style.words.label(1), style.face, 0.85 * size, readable_on(accent), 0.5)
            elif kind == "bar":
                canvas.box(x + 6, y - size / 4, (width - 12) * random.random(), size / 2, accent, radius=style.radius)
            else:
                style.icon(canvas, x + width / 2, y, 1.2 * size, accent)
        x += width
        if ruled:
            canvas.box(x, 0, 1, canvas.height, line)
    for top in tops if ruled or not striped else ():
        canvas.box(0, top, canvas.width, 1, line)
