"""Quality against time, on luma and on RGB, with one curve for our models and one for the peers."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Annotation
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from lsr_torch.benchmark.contenders import LANCZOS, LUMA, RGB
from lsr_torch.benchmark.labels import place_labels
from lsr_torch.benchmark.race import Row, Rows, time_on
from lsr_torch.models.shipped import SHIPPED
from lsr_torch.plain_text import printable

_OUR_COLOUR, _PEER_COLOUR = "tab:blue", "#d95f02"
_HOLLOW = {"color": _PEER_COLOUR, "markerfacecolor": "white", "markeredgewidth": 1.6}
_STYLES: dict[str, dict[str, Any]] = {
    "lsr-torch, measured PSNR": {"marker": "o", "color": _OUR_COLOUR},
    "The paper's models, measured PSNR": {"marker": "p", "color": "teal"},
    "Model file, measured PSNR": {"marker": "o", "color": "tab:purple"},
    "Network file, measured PSNR": {"marker": "s", "color": "tab:red"},
    "Network file in int8, with the PSNR of its floats": {"marker": "^", "color": "tab:red"},
    "Network in floats, published PSNR": {"marker": "s", **_HOLLOW},
    "Network in int8, with the published PSNR of its floats": {"marker": "^", **_HOLLOW},
}
_MODELS, _PAPER_MODELS, _MODEL_FILES, _NETWORK_FILES, _INT8_FILES, _PEERS, _INT8_PEERS = _STYLES
# The series whose points each curve joins.
_CURVES = ((_MODELS,), (_PEERS, _INT8_PEERS))
# The other shipped models are not drawn. They are not for the protocol's clean input, so its PSNR says little of them.
_SERIES_OF = dict.fromkeys(("live", "fast", "balanced", "best"), _MODELS) | dict.fromkeys(("v1", "v2"), _PAPER_MODELS)


class _Point(NamedTuple):
    time: float
    psnr: float
    name: str


def _series(row: Row) -> str | None:
    if row["kind"] == "model":
        return _SERIES_OF.get(row["name"], None if row["name"] in SHIPPED else _MODEL_FILES)
    if not row["fastest_runtime"]:
        return None
    if row["kind"] == "peer":
        return _INT8_PEERS if row["int8"] else _PEERS
    return _INT8_FILES if row["int8"] else _NETWORK_FILES


def _pareto_front(points: list[_Point]) -> Iterator[_Point]:
    """Yield the Pareto front: the points with a higher PSNR than every faster one, fastest first."""
    best = None
    for point in sorted(points):
        if best is None or point.psnr > best:
            best = point.psnr
            yield point


def _label(axes: Axes, text: str, **options: Any) -> Annotation:
    return axes.annotate(printable(text), textcoords="offset points", parse_math=False, **options)


def _draw(axes: Axes, points: dict[str, list[_Point]]) -> list[Annotation]:
    labels = []
    for series, members in points.items():
        style: dict[str, Any] = {"markersize": 8} | _STYLES[series]
        times, psnrs, _ = zip(*members, strict=True)
        axes.plot(times, psnrs, ls="", label=series, zorder=3, **style)
        labels += [_label(axes, each.name, xy=each[:2], xytext=(0, 0), color=style["color"]) for each in members]
    for curve in _CURVES:
        if front := list(_pareto_front([point for series in curve for point in points.get(series, ())])):
            times, psnrs, _ = zip(*front, strict=True)
            axes.plot(times, psnrs, color=_STYLES[curve[0]]["color"], linewidth=2, gid=curve[0])
    return labels


def _panel(axes: Axes, colour: str, rows: Rows, scores: dict[tuple[str, bool], float]) -> list[Annotation]:
    """Draw whatever was timed on `colour`. A peer whose PSNR on the set is not known is a line at its time."""
    points: dict[str, dict[str, _Point]] = {series: {} for series in _STYLES}
    for row in rows:
        name, time, series = row["name"], time_on(row, colour), _series(row)
        if time is None:
            continue
        if series and (psnr := scores.get((name, row["kind"] == "peer"))) is not None:
            points[series].setdefault(name, _Point(time, psnr, name))  # A model's first row is its default backend's.
        elif name == LANCZOS:  # As a point it would lie so far below that it flattened the curves.
            note = f"{name}: {scores[name, False]:.2f} dB, {time:,.0f} ns"
            _label(axes, note, xy=(0, 0), xycoords="axes fraction", xytext=(6, 6), color="0.35")
        elif series in (_PEERS, _INT8_PEERS):
            axes.axvline(time, color=_PEER_COLOUR, linestyle=":")
            bottom = {"xy": (time, 0), "xycoords": ("data", "axes fraction")}
            _label(axes, f"{name} (time only)", xytext=(3, 5), rotation=90, color=_PEER_COLOUR, **bottom)
    labels = _draw(axes, {series: [*by_name.values()] for series, by_name in points.items() if by_name})
    axes.set_xlabel(f"Time on {colour} (ns per output pixel)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.margins(0.14, 0.1)
    axes.grid(alpha=0.25)
    return labels


def quality_figure(report: dict[str, Any]) -> Figure:
    """Draw each model on its default backend and each peer under its fastest runtime, on the peer's kind of input."""
    quality, machine, image = report["quality"], report["machine"], report["image"]
    scores = {(row["name"], row["source"] == "published"): row["psnr"] for row in quality["scores"]}
    figure = Figure((11, 5.6), layout="constrained")
    panels = figure.subplots(ncols=2, sharey=True, subplot_kw={"xscale": "log"})
    labels = [_panel(axes, colour, report["compare"], scores) for axes, colour in zip(panels, (LUMA, RGB), strict=True)]
    where = machine["gpu"] or f"{machine['processor']}, {machine['threads']} thread{'s' * (machine['threads'] > 1)}"
    setting = f"x{report['scale']} to {image['width']}x{image['height']} on {where}"
    figure.suptitle(f"{setting}, with each network under its fastest runtime", parse_math=False)
    panels[0].set_ylabel(f"PSNR on {printable(quality['set'])} (dB)", parse_math=False)
    legend = {line.get_label(): line for axes in panels for line in axes.lines if line.get_label() in _STYLES}
    figure.legend(handles=list(legend.values()), loc="outside lower center", ncols=2, frameon=False)
    for axes, own in zip(panels, labels, strict=True):
        place_labels(axes, own)
    return figure
