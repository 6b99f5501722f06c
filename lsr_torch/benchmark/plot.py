"""Quality against time, with one curve for our models and one for the networks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Annotation
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from lsr_torch.benchmark.contenders import LANCZOS
from lsr_torch.benchmark.labels import place_labels
from lsr_torch.models.shipped import SHIPPED
from lsr_torch.peers.peer import ONNX_RUNTIME
from lsr_torch.plain_text import printable

_OUR_COLOUR, _PEER_COLOUR = "tab:blue", "#d95f02"
_HOLLOW = {"color": _PEER_COLOUR, "markerfacecolor": "white", "markeredgewidth": 1.6}
_STYLES: dict[str, dict[str, Any]] = {
    "lsr-torch, measured PSNR": {"marker": "o", "color": _OUR_COLOUR},
    "The paper's models, measured PSNR": {"marker": "p", "color": "teal"},
    "Model file, measured PSNR": {"marker": "o", "color": "tab:purple"},
    "Network file, measured PSNR": {"marker": "s", "color": "tab:red"},
    "Network under PyTorch, published PSNR": {"marker": "s", **_HOLLOW},
    "The same under ONNX Runtime": {"marker": "^", "markersize": 5, **_HOLLOW},
}
_MODELS, _PAPER_MODELS, _MODEL_FILES, _NETWORK_FILES, _TORCH_PEERS, _ONNX_PEERS = _STYLES
# The other shipped models are not drawn. They are not for the protocol's clean input, so its PSNR says little of them.
_SERIES_OF = dict.fromkeys(("fast", "balanced", "best"), _MODELS) | dict.fromkeys(("v1", "v2"), _PAPER_MODELS)


class _Point(NamedTuple):
    time: float
    psnr: float
    name: str


def _series(row: dict[str, Any]) -> str | None:
    if row["kind"] == "peer":
        return _ONNX_PEERS if row["backend"] == ONNX_RUNTIME else _TORCH_PEERS
    if row["kind"] != "model":
        return _NETWORK_FILES if row["kind"] == "network" else None
    return _SERIES_OF.get(row["name"], None if row["name"] in SHIPPED else _MODEL_FILES)


def _unbeaten(points: list[_Point]) -> Iterator[_Point]:
    """The points that are sharper than every faster one, from the fastest."""
    best = None
    for point in sorted(points):
        if best is None or point.psnr > best:
            best = point.psnr
            yield point


def _label(axes: Axes, text: str, **options: Any) -> Annotation:
    return axes.annotate(printable(text), textcoords="offset points", parse_math=False, **options)


def _draw(axes: Axes, series: str, points: list[_Point]) -> list[Annotation]:
    style: dict[str, Any] = {"markersize": 8} | _STYLES[series]
    axes.plot([each.time for each in points], [each.psnr for each in points], ls="", label=series, zorder=3, **style)
    if series in (_MODELS, _TORCH_PEERS):
        times, psnrs, _ = zip(*_unbeaten(points), strict=True)
        axes.plot(times, psnrs, color=style["color"], linewidth=2, gid=series)
    named = points if series != _ONNX_PEERS else []
    return [_label(axes, point.name, xy=point[:2], xytext=(0, 0), color=style["color"]) for point in named]


def quality_figure(report: dict[str, Any]) -> Figure:
    """Draw each model on its default backend. A peer whose PSNR on the set is not known is a line at its time."""
    quality, machine, image = report["quality"], report["machine"], report["image"]
    scores = {(row["name"], row["source"] == "published"): row["psnr"] for row in quality["scores"]}
    figure = Figure((8, 5.4), layout="constrained")
    axes = figure.add_subplot(xscale="log")
    points: dict[str, dict[str, _Point]] = {series: {} for series in _STYLES}
    for row in report["compare"]:
        name, time, series = row["name"], row["ns_per_pixel"], _series(row)
        if series and (psnr := scores.get((name, row["kind"] == "peer"))) is not None:
            points[series].setdefault(name, _Point(time, psnr, name))  # A model's first row is its default backend's.
        elif name == LANCZOS:  # As a point it would lie so far below that it flattened the curves.
            note = f"{name}: {scores[name, False]:.2f} dB, {time:,.0f} ns"
            _label(axes, note, xy=(1, 0), xycoords="axes fraction", xytext=(-6, 6), ha="right", color="0.35")
        elif series == _TORCH_PEERS:
            axes.axvline(time, color=_PEER_COLOUR, linestyle=":")
            bottom = {"xy": (time, 0), "xycoords": ("data", "axes fraction")}
            _label(axes, f"{name} (time only)", xytext=(3, 5), rotation=90, color=_PEER_COLOUR, **bottom)
    labels = [label for series in points if points[series] for label in _draw(axes, series, [*points[series].values()])]
    for time, psnr, name in points[_ONNX_PEERS].values():
        axes.plot([time, points[_TORCH_PEERS][name].time], [psnr, psnr], color=_PEER_COLOUR, linewidth=0.6)
    where = machine["gpu"] or f"{machine['processor']}, {machine['threads']} thread{'s' * (machine['threads'] > 1)}"
    axes.set_title(f"x{report['scale']} to {image['width']}x{image['height']} on {where}", parse_math=False)
    axes.set_xlabel("Measured time (ns an output pixel)")
    axes.set_ylabel(f"PSNR on {printable(quality['set'])} (dB)", parse_math=False)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.margins(0.1)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    place_labels(axes, labels)
    return figure
