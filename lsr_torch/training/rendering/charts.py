"""Charts, drawn by Matplotlib."""

from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.rcsetup import cycler
from matplotlib.text import Text

from lsr_torch.training.rendering.canvas import Canvas
from lsr_torch.training.rendering.style import Style

_POINTS_PER_INCH = 72  # At this resolution, a point is one logical pixel.


def _settings(style: Style) -> dict[str, Any]:
    inked = ("text.color", "axes.labelcolor", "xtick.color", "ytick.color")
    return dict.fromkeys(inked, style.ink) | {
        "figure.facecolor": style.paper,
        "axes.facecolor": style.random.choice([style.paper, style.raised]),
        "axes.edgecolor": style.random.choice([style.ink, style.rule]),
        "axes.prop_cycle": cycler(color=style.accents),
        "axes.grid": style.chance(0.6),
        "axes.axisbelow": True,
        "axes.unicode_minus": False,  # Not every font has it.
        "grid.color": style.rule,
        "grid.linestyle": style.random.choice(["-", "-", "--", ":"]),
        "lines.linewidth": style.random.uniform(0.7, 3),
        "lines.markersize": style.random.uniform(3, 8),
    }


def _plot(axes: Axes, style: Style) -> None:
    random, choice = np.random.default_rng(style.random.getrandbits(64)), style.random.choice
    kind = choice(["lines", "lines", "areas", "bars", "scatter", "pie", "field"])
    if kind == "pie":
        labels = [style.latin.label(1) for _ in range(6)]
        axes.pie(random.uniform(1, 5, 6), labels=labels, wedgeprops={"width": choice([0.4, 1]), "ec": style.paper})
        return
    if kind == "field":
        heights = random.normal(size=(20, 20)).cumsum(0).cumsum(1)
        getattr(axes, choice(["contour", "contourf", "pcolormesh"]))(
            heights, cmap=choice(["viridis", "coolwarm", "turbo"])
        )
        return
    series, x = choice([1, 2, 3, 5]), np.arange(choice([6, 12] if kind == "bars" else [12, 40, 200]))
    for index in range(series):
        y, label = np.abs(random.normal(size=len(x)).cumsum() + 3), style.latin.label(2)
        if kind == "bars":
            axes.bar(x + 0.8 * index / series, y, 0.75 / series, label=label, hatch=choice([None] * 6 + ["//", "xx"]))
        elif kind == "scatter":
            axes.scatter(
                random.normal(index, 1, len(x)), y, marker=choice("o^s+x."), alpha=choice([0.5, 1]), label=label
            )
        else:
            axes.plot(x, y, choice(["-", "-", "--", ":", "o-" if len(x) < 50 else "-"]), label=label)
            if kind == "areas":
                axes.fill_between(x, y, alpha=0.3)
    axes.set(xlabel=style.latin.label(), ylabel=style.latin.label())
    axes.legend(loc=choice(["upper left", "upper right"]))


def chart(canvas: Canvas, style: Style) -> None:
    rows, columns = canvas.pixels.shape[:2]
    dpi = _POINTS_PER_INCH * canvas.zoom
    with matplotlib.style.context(["default", _settings(style)]):  # type: ignore[list-item]
        figure = Figure(((columns + 1) / dpi, (rows + 1) / dpi), dpi)
        grid = (max(round(extent / 350), 1) for extent in (canvas.height, canvas.width))
        for axes in figure.subplots(*grid, squeeze=False, gridspec_kw={"hspace": 0.35, "wspace": 0.3}).flat:
            _plot(axes, style)
            axes.set_title(style.latin.label(4))
        for text in figure.findobj(Text):
            text.set_fontproperties(FontProperties(fname=style.face, size=0.85 * style.size))
        agg = FigureCanvasAgg(figure)
        agg.draw()
    canvas.pixels[:] = np.asarray(agg.buffer_rgba())[:rows, :columns, :3]
