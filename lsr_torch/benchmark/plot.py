"""Quality against time."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from lsr_torch.benchmark.contenders import ONNX_RUNTIME
from lsr_torch.evaluation.names import printable

_PEER_COLOUR = "tab:orange"
_HOLLOW = {"color": _PEER_COLOUR, "markerfacecolor": "white", "markeredgewidth": 1.6}
_STYLES: dict[str, dict[str, Any]] = {
    "lsr-torch, measured PSNR": {"marker": "o", "color": "tab:blue"},
    "Interpolation, measured PSNR": {"marker": "D", "color": "0.45"},
    "Network under PyTorch, published PSNR": {"marker": "s", **_HOLLOW},
    "Network under ONNX Runtime, published PSNR": {"marker": "^", **_HOLLOW},
}
_MODELS, _INTERPOLATION, _TORCH_PEERS, _ONNX_PEERS = _STYLES


def quality_figure(report: dict[str, Any]) -> Figure:
    """Draw each model on its default backend. A peer with no published PSNR on the set is a line at its time."""
    quality = report["quality"]
    scores = {(row["name"], row["source"] == "published"): row["psnr"] for row in quality["scores"]}
    figure = Figure((8, 5), layout="constrained")
    axes = figure.add_subplot(xscale="log")
    times: dict[tuple[str, str], list[float]] = {}
    points: dict[str, list[tuple[float, float]]] = {}
    for row in report["compare"]:
        is_peer, key = row["kind"] == "peer", (row["name"], row["kind"])
        if key in times and not is_peer:
            continue
        times.setdefault(key, []).append(row["ns_per_pixel"])
        peers = _ONNX_PEERS if row["backend"] == ONNX_RUNTIME else _TORCH_PEERS
        series = {"model": _MODELS, "interpolation": _INTERPOLATION}.get(row["kind"], peers)
        if (psnr := scores.get((row["name"], is_peer))) is not None:
            points.setdefault(series, []).append((row["ns_per_pixel"], psnr))
    for series, members in points.items():
        axes.plot(*zip(*members, strict=True), linestyle="", markersize=8, label=series, zorder=3, **_STYLES[series])
    for (name, kind), spread in times.items():
        text: dict[str, Any] = {"text": printable(name), "textcoords": "offset points", "parse_math": False}
        if (psnr := scores.get((name, kind == "peer"))) is not None:
            axes.plot(spread, [psnr] * len(spread), color=_PEER_COLOUR, linewidth=0.8)
            # Peers are named below and the rest above, since a model is meant to be just over its peer.
            axes.annotate(xy=(spread[0], psnr), xytext=(0, -15 if kind == "peer" else 8), ha="center", **text)
        elif kind == "peer":
            axes.axvline(spread[0], color=_PEER_COLOUR, linestyle=":")
            bottom = ("data", "axes fraction")
            text["text"] = f"{name} (no published PSNR)"
            axes.annotate(xy=(spread[0], 0), xycoords=bottom, xytext=(3, 5), rotation=90, **text)
    machine, image = report["machine"], report["image"]
    where = machine["gpu"] or f"{machine['processor']}, {machine['threads']} thread{'s' * (machine['threads'] > 1)}"
    axes.set_title(f"x{report['scale']} to {image['width']}x{image['height']} on {where}", parse_math=False)
    axes.set_xlabel("Measured time (ns an output pixel)")
    axes.set_ylabel(f"PSNR on {printable(quality['set'])} (dB)", parse_math=False)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.margins(0.1)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure
