"""Pictures of what a model has learned, and of how it sorts an image's pixels."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor
from torchvision.utils import make_grid

from lsr_torch.features.banks import ChannelPCA, FilterBank, Saab
from lsr_torch.figures import save_figure
from lsr_torch.imaging.poses import FLIP_COLUMNS, FLIP_ROWS, POSES, TRANSPOSE
from lsr_torch.inspection.maps import LEFT_OUT, cluster_map, pose_maps
from lsr_torch.learning.rft import elbow
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.paper import PaperNetwork, padded_ilr
from lsr_torch.stages.spec import CARRY_WINDOW

_WIDTH = 11.0  # Inches.
_FILTERS_PER_ROW = 16
_BEST_FILTERS = 32
_LEFT_OUT_COLOUR = "0.93"
_MAX_LEGEND_ENTRIES = 20
_MOVES = {FLIP_COLUMNS: "flip left-right", FLIP_ROWS: "flip top-bottom", TRANSPOSE: "transpose"}

Figures = Iterator[tuple[str, Figure]]


def _squares(rows: Tensor) -> Tensor:
    side = math.isqrt(rows[0].numel())
    return rows.reshape(-1, side, side)


def _mosaic(filters: Tensor, columns: int) -> Tensor:
    """Lay (count, side, side) filters out in rows, each scaled to its own largest weight, with NaN between them."""
    scaled = filters / filters.abs().amax((1, 2), keepdim=True).clamp(min=1e-12)
    # Whole rows of equal length keep the filters of every panel at one size.
    blanks = scaled.new_full((-len(scaled) % columns, *scaled.shape[1:]), torch.nan)
    zoomed = torch.cat([scaled, blanks]).repeat_interleave(8, 1).repeat_interleave(8, 2)
    return make_grid(zoomed[:, None], columns, padding=scaled.shape[-1], pad_value=torch.nan)[0]


def _filter_figure(title: str, panels: dict[str, Tensor], columns: int = _FILTERS_PER_ROW) -> Figure:
    mosaics = [_mosaic(filters, columns) for filters in panels.values()]
    heights = [_WIDTH * mosaic.shape[0] / mosaic.shape[1] for mosaic in mosaics]
    figure = Figure((_WIDTH, sum(heights) + 0.35 * len(panels) + 0.5), layout="constrained")
    figure.suptitle(f"{title} (red is positive, blue negative; each on its own scale)")
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
    for axes, name, mosaic in zip(grid.flat, panels, mosaics, strict=True):
        axes.imshow(mosaic.numpy(), cmap="coolwarm", vmin=-1, vmax=1, interpolation="nearest")
        axes.set_title(name, loc="left", fontsize="medium")
        axes.set_axis_off()
    return figure


def _map_figure(lr: Tensor, maps: dict[str, Tensor], classes: Sequence[str], left_out: str) -> Figure:
    """Draw the image, then maps of class numbers."""
    palette = colormaps["tab10" if len(classes) <= 10 else "tab20"]
    colours: list[Any] = [_LEFT_OUT_COLOUR, *(palette(index % palette.N) for index in range(len(classes)))]
    count = len(maps) + 1
    columns = 2 if count in (2, 4) else 3
    rows, aspect = math.ceil(count / columns), min(max(lr.shape[-2] / lr.shape[-1], 0.2), 2)
    figure = Figure((_WIDTH, rows * (_WIDTH / columns * aspect + 0.35) + 1), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in grid:
        axes.set_axis_off()
    grid[0].imshow(lr[0, 0].numpy(), cmap="gray", vmin=0, vmax=1)
    grid[0].set_title("Input")
    for axes, (name, labels) in zip(grid[1:], maps.items(), strict=False):
        limits = LEFT_OUT - 0.5, len(classes) - 0.5
        axes.imshow(labels.numpy(), cmap=ListedColormap(colours), interpolation="nearest", clim=limits)
        axes.set_title(name)
    if len(classes) <= _MAX_LEGEND_ENTRIES:
        keys = [Patch(color=colour, label=name) for colour, name in zip(colours, [left_out, *classes], strict=True)]
        figure.legend(handles=keys, loc="outside lower center", ncols=3 if len(keys) < 10 else 7, frameon=False)
    return figure


def _rft_figure(network: PaperNetwork) -> Figure:
    figure = Figure((_WIDTH, 4), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), ("easy", "hard"), strict=True):
        branch = getattr(network, name)
        curve, bend, kept = branch.rft_losses.sort().values.numpy(), elbow(branch.rft_losses), len(branch.selected)
        axes.plot(range(1, len(curve) + 1), curve)
        axes.axvspan(1, kept, color="tab:green", alpha=0.15, label=f"selected: {kept} of {len(curve)}")
        axes.plot(bend, curve[bend - 1], "o", color="tab:red", label=f"elbow: {bend}")
        axes.set(title=f"{name.capitalize()} pixels", xlabel="Representations, best first", ylabel="RFT loss (MSE)")
        axes.legend(loc="lower right")
    return figure


def _paper_figures(network: PaperNetwork, lr: Tensor) -> Figures:
    branches = {"easy": network.easy, "hard": network.hard}
    for name, branch in branches.items():
        panels = {}
        for part_name, part in branch.representations.named_children():
            for bank in part.modules():
                if isinstance(bank, FilterBank):
                    filters = _squares(bank.weight)
                    kind = "PCA of each channel over positions" if isinstance(bank, ChannelPCA) else type(bank).__name__
                    kind += "" if isinstance(bank, Saab | ChannelPCA) else " (fixed)"
                    side = filters.shape[-1]
                    panels[f"Type {part_name.removeprefix('type')}: {kind}, {side}x{side}"] = filters
        best = branch.filters[:_BEST_FILTERS, 0]
        panels[f"The {len(best)} features that RFT ranks first, on the whole patch"] = best
        yield f"filters_{name}", _filter_figure(f"Filters for {name} pixels", panels)
    yield "rft", _rft_figure(network)

    ilr = padded_ilr(lr, network.scale)
    easy, hard = (branch.covers(ilr)[0, 0] for branch in branches.values())
    title = f"{easy.float().mean():.0%} easy, {hard.float().mean():.0%} hard"
    yield "easy_hard", _map_figure(lr, {title: LEFT_OUT + easy.int() + 2 * hard.int()}, list(branches), "flat")
    clustered = {name: b for name, b in branches.items() if name == "hard" or len(b.kmeans.centroids) > 1}
    maps = {f"Clusters of {name} pixels": cluster_map(branch, ilr) for name, branch in clustered.items()}
    count = max(len(branch.kmeans.centroids) for branch in clustered.values())
    yield "clusters", _map_figure(lr, maps, [f"cluster {index + 1}" for index in range(count)], "other pixels")


def _cascade_figures(network: Cascade, lr: Tensor) -> Figures:
    stages = {f"Stage {number}": stage for number, stage in enumerate(network.stages, start=1)}
    start = {"One filter for each HR pixel of a cell, row by row": network.start.weight[:, 0]}
    yield "start_filter", _filter_figure("Start filter", start, network.scale**2)
    spec, bases, decoders = network.spec, {}, {}
    carried = {f"carry plane {number + 1}": CARRY_WINDOW for number in range(spec.carry)}
    for (name, stage), sizes in zip(stages.items(), spec.stages, strict=True):
        read = {"the LR image": sizes.lr_window, "the estimate": sizes.input_side} | carried
        for plane, part in zip(read, stage.basis.split([side**2 for side in read.values()]), strict=True):
            bases[f"{name}: on {plane}"] = _squares(part.T)
        written = {"the estimate": sizes.output_side} | carried
        for plane, part in zip(written, stage.decoder.split([side**2 for side in written.values()], 1), strict=True):
            decoders[f"{name}: to {plane}"] = _squares(part)
    yield "bases", _filter_figure("Bases", bases)
    yield "decoders", _filter_figure("Decoders", decoders, min(len(network.stages[0].decoder), _FILTERS_PER_ROW))

    poses = dict(zip(["All stages"] if spec.visits_alike else stages, pose_maps(network, lr), strict=False))
    flat = {f"{name}: {(p == LEFT_OUT).float().mean():.0%} skipped": p.clamp(max=0) for name, p in poses.items()}
    yield "flat", _map_figure(lr, flat, ["visited"], "skipped")
    names = [", ".join(move for bit, move in _MOVES.items() if pose & bit) or "as it is" for pose in range(POSES)]
    yield "poses", _map_figure(lr, poses, names, "skipped")


def draw_plots(network: PaperNetwork | Cascade, lr: Tensor, folder: Path) -> list[Path]:
    """Write every picture into `folder`, with the maps of (1, 1, H, W) luma, and return the files."""
    figures = _paper_figures(network, lr) if isinstance(network, PaperNetwork) else _cascade_figures(network, lr)
    paths = []
    for name, figure in figures:
        paths.append(folder / f"{name}.png")
        save_figure(figure, paths[-1])
    return paths
