"""Draws the pictures of docs/explanation/cascade.md, from a cascade's weights and a public-domain photo.

Run it again whenever the shipped `fast` changes: `python docs/draw_cascade.py`.
"""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import FancyBboxPatch, Rectangle
from skimage.data import astronaut
from torch import Tensor

import lsr_torch
from lsr_torch.features.quantiser import NEVER
from lsr_torch.figures import save_figure
from lsr_torch.imaging.colour import WHITE, round_to_8_bits, to_luma
from lsr_torch.imaging.poses import FLIP_COLUMNS, FLIP_ROWS, TRANSPOSE, undo_pose
from lsr_torch.imaging.resize import shrink
from lsr_torch.models.cascade import Cascade, reference
from lsr_torch.stages.cells import Cells, Windows, find_structure, visit_mask
from lsr_torch.stages.lattices import ROUNDS, holds
from lsr_torch.stages.layout import block_size, state_planes
from lsr_torch.stages.spec import CARRY_CELL, CARRY_WINDOW, StageSpec
from lsr_torch.stages.tables import StageTables

WIDTH = 9.0  # Inches.
SCALE = 2
CROP = np.s_[..., 320:384, 384:448]  # The edge of the astronaut's helmet.
# The second stage is the first that has corrections and carry planes to read.
STAGE = 1
MARK, BLUE, GREEN, PALE = "tab:orange", "#dbe9f6", "#dff0d8", "#f2f2f2"
MOVES = {FLIP_COLUMNS: "flip left-right", FLIP_ROWS: "flip top-bottom", TRANSPOSE: "transpose"}
TERMS = [
    *("contrast", "brightness", "peak", "slope", "fine energy", "wide energy", "fine axial", "fine diagonal"),
    *(f"{size} {term}" for size in ("middle", "wide") for term in ("axial", "diagonal", "coherence", "angle")),
]


@dataclass(frozen=True)
class Visit:
    """One stage's work on one cell, step by step. Windows are in the canonical pose, and times the cell's sign."""

    stage: StageSpec
    tables: StageTables
    y: int
    x: int
    cell: Cells
    inputs: Tensor  # (pixels read,)
    codes: Tensor  # (features,)
    leaves: list[int]  # One for each tree.
    components: Tensor
    outputs: Tensor  # (pixels written,)
    error: Tensor  # (side, side): the original minus the estimate, before the stage.

    @property
    def coefficients(self) -> Tensor:
        return self.inputs @ self.tables.basis

    @property
    def correction(self) -> Tensor:
        return self.outputs[: self.error.numel()].view_as(self.error)

    def unposed(self, window: Tensor) -> Tensor:
        return undo_pose(window, int(self.cell.pose)) * self.cell.sign


class Trace:
    """A crop of the photo, and the state after each stage of a cascade at x2."""

    def __init__(self, network: Cascade, name: str) -> None:
        self.name, self.spec = name, network.spec
        self.hr = round_to_8_bits(to_luma(torch.from_numpy(astronaut()).permute(2, 0, 1)[None][CROP] / WHITE))
        self.lr = round_to_8_bits(shrink(self.hr, SCALE))
        self.tables = [stage.tables() for stage in network.stages]
        self.seen, _ = reference.first_state(self.lr, network.start.weight, self.spec)
        self.states = list(reference.states(self.lr, network.start.weight, self.tables, self.spec))
        self.structures = [
            find_structure(self.seen, self.states[0 if self.spec.shared_structure else done].estimate, SCALE)
            for done in range(len(self.tables))
        ]

    def visited(self, index: int) -> Tensor:
        """(H, W): whether the stage visits each cell."""
        return visit_mask(self.structures[index], self.spec.stages[index])[0, 1:-1, 1:-1]

    def best_visit(self, index: int) -> Visit:
        """Of the stage's visits that turn their cell, away from the border, the one that lowers the error most."""
        stage, tables, state = self.spec.stages[index], self.tables[index], self.states[index]
        inner = torch.nn.functional.pad(self.visited(index)[3:-3, 3:-3], (4, 4, 4, 4))[None]
        cells = Cells.where(self.structures[index], inner & (self.structures[index].pose >= TRANSPOSE))
        windows, side = Windows(self.seen, cells), stage.output_side
        inputs = windows.inputs(state.estimate, stage)
        if stage.carry:
            inputs = torch.cat([inputs, windows.read(state.carry, CARRY_CELL, CARRY_WINDOW)], dim=1)
        codes, values = reference.project(self.seen, state, cells, tables, stage, self.spec.int16)
        reached = reference.walk(tables, codes)
        components = reference.apply_leaves(tables, reached, values)
        outputs, errors = components @ tables.decoder, windows.read(self.hr - state.estimate, SCALE, side)
        best = int((errors.square() - (errors - outputs[:, : side**2]).square()).sum(1).argmax())
        y, x = divmod(int(cells.rows[best]), inner.shape[-1])
        cell, leaves = Cells(*(each[best] for each in cells)), [int(leaf[best]) for leaf in reached]
        steps = inputs[best], codes[best].long(), leaves, components[best], outputs[best]
        return Visit(stage, tables, y - 1, x - 1, cell, *steps, errors[best].view(side, side))


def new_figure(height: float) -> Figure:
    return Figure((WIDTH, height), layout="constrained")


def bands(figure: Figure, *heights: float) -> list[SubFigure]:
    """Divide a figure from top to bottom."""
    return list(figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat)


def show(axes: Axes, image: Any, title: str = "", **style: Any) -> Any:
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=10)
    style = {"cmap": "gray", "vmin": 0, "vmax": 1, **style}
    return axes.imshow(np.asarray(image), interpolation="nearest", **style)


def show_signed(axes: Axes, values: Tensor, title: str = "", limit: float = 0, numbers: bool = False) -> Any:
    """Red is positive and blue negative."""
    limit = limit or max(float(values.abs().nan_to_num().max()), 1e-6)
    for (y, x), value in np.ndenumerate(values.numpy()) if numbers else ():
        colour = "white" if abs(value) > 0.6 * limit else "black"
        axes.text(x, y, str(round(float(value))), ha="center", va="center", fontsize=9, color=colour)
    return show(axes, values, title, cmap="RdBu_r", vmin=-limit, vmax=limit)


def outline(axes: Axes, y: float, x: float, side: float, colour: str = MARK, lw: float = 2) -> None:
    axes.add_patch(Rectangle((x - 0.5, y - 0.5), side, side, fill=False, ec=colour, lw=lw))


def bars(axes: Axes, values: Tensor, title: str) -> None:
    axes.bar(range(len(values)), values.numpy())
    axes.axhline(0, color="black", lw=0.6)
    axes.set_xticks(range(len(values)), [str(index) for index in range(len(values))], fontsize=8)
    axes.set_title(title, fontsize=10)


def side_by_side(filters: Tensor) -> Tensor:
    """Lay (count, side, side) filters in a row, each on its own scale, with a gap after each."""
    scaled = filters / filters.abs().amax((1, 2), keepdim=True).clamp(min=1e-9)
    return torch.cat(list(torch.nn.functional.pad(scaled, (0, 1), value=math.nan)), dim=1)[:, :-1]


def draw_overview(trace: Trace) -> Figure:
    count = len(trace.tables)
    shown = sorted({0, 1, min(2, count), (count + 2) // 2, count})
    figure = new_figure(3 * WIDTH / (len(shown) + 1) + 0.9)
    estimates, visits, errors = figure.subplots(3, len(shown) + 1)
    limit = float((trace.hr - trace.states[0].estimate).abs().max()) * WHITE * 0.7
    for column, done in enumerate(shown):
        estimate = trace.states[done].estimate[0, 0]
        error = (trace.hr[0, 0] - estimate) * WHITE
        show(estimates[column], estimate, f"After stage {done} of {count}" if done else "First estimate")
        show_signed(errors[column], error, f"Error: {error.square().mean().sqrt():.1f} RMS", limit)
        if done:
            visited = trace.visited(done - 1)
            title = f"Cells visited: {visited.float().mean():.0%}"
            show(visits[column], visited, title, cmap=ListedColormap([PALE, "tab:blue"]))
    show(visits[0], trace.lr[0, 0], "LR input")
    show(estimates[-1], trace.hr[0, 0], "Original")
    visits[-1].set_axis_off()
    errors[-1].set_axis_off()
    figure.colorbar(errors[0].images[0], cax=errors[-1].inset_axes((0.1, 0, 0.08, 1)), label="8-bit levels")
    figure.suptitle(f"The model {trace.name} at x2", fontsize=11)
    return figure


def draw_diagram() -> Figure:
    figure = new_figure(4.3)
    axes = figure.subplots()
    axes.set(xlim=(0, 100), ylim=(0, 48))
    axes.set_axis_off()

    def box(x: float, y: float, width: float, title: str, text: str, colour: str = BLUE) -> None:
        axes.add_patch(FancyBboxPatch((x, y), width, 9, "round,pad=0,rounding_size=1", fc=colour, ec="0.4"))
        axes.text(x + width / 2, y + 6.9, title, ha="center", va="center", weight="bold", fontsize=10)
        axes.text(x + width / 2, y + 3, text, ha="center", va="center", fontsize=9)

    def arrow(*points: tuple[float, float], label: str = "", at: tuple[float, float] = (0, 0)) -> None:
        axes.plot(*zip(*points[:-1], strict=True), color="0.2", lw=1.2)
        style = {"arrowstyle": "-|>", "color": "0.2", "lw": 1.2, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", points[-1], points[-2], arrowprops=style)
        axes.text(*at, label, ha="center", va="center", fontsize=9, style="italic")

    box(0.5, 38, 17, "LR image", "and the first\nestimate", GREEN)
    box(25, 38, 19, "1. Structure", "measures the edge\naround the cell")
    box(55.5, 38, 16, "3. Walk", "goes down\neach tree")
    box(25, 19, 19, "2. Project", "multiplies the windows\nby the basis B")
    box(55.5, 19, 16, "4. Leaves", "multiplies c by the\nsum of the leaves")
    box(84, 19, 15.5, "5. Blend", "multiplies v by\nthe decoder D")
    box(0.5, 1, 17, "State", "the estimate and\nthe carry planes", GREEN)
    box(84, 1, 15.5, "New state", "the old state plus\nthe corrections", GREEN)
    arrow((17.5, 42.5), (25, 42.5))
    arrow((9, 38), (9, 26), (25, 26), label="LR window", at=(16.5, 27.5))
    arrow((9, 10), (9, 21), (25, 21), label="windows", at=(16.5, 19.3))
    arrow((30, 38), (30, 28), label="pose\nand sign", at=(34.7, 33))
    arrow((44, 42.5), (55.5, 42.5), label="terms", at=(50, 44.2))
    arrow((44, 26), (47, 26), (47, 33), (60, 33), (60, 38), label="c / contrast", at=(53, 34.7))
    arrow((44, 22), (55.5, 22), label="coefficients c", at=(49.7, 20.2))
    arrow((66, 38), (66, 28), label="one leaf\nper tree", at=(70.7, 33))
    arrow((71.5, 22), (84, 22), label="components v", at=(77.7, 20.2))
    arrow((91, 19), (91, 10), label="corrections", at=(84.8, 14.5))
    arrow((17.5, 5.5), (84, 5.5))
    return figure


def draw_structure(trace: Trace, visit: Visit) -> Figure:
    figure = new_figure(5.2)
    top, bottom = bands(figure, 1, 1)
    photo, contrast, plain, posed = top.subplots(1, 4)
    estimate, cell, side = trace.states[STAGE].estimate[0, 0], visit.cell, visit.stage.input_side
    y, x = SCALE * visit.y - visit.stage.context, SCALE * visit.x - visit.stage.context
    show(photo, estimate, f"The estimate before stage {STAGE + 1},\nwith the cell's window")
    outline(photo, y, x, side)
    levels = trace.structures[STAGE].contrast[0, 1:-1, 1:-1] * WHITE
    title = f"Contrast: {cell.contrast * WHITE:.0f} levels at the cell\n(flat is {visit.stage.flat:g})"
    show(contrast, levels, title, cmap="viridis", vmax=float(levels.max()))
    outline(contrast, visit.y - 0.5, visit.x - 0.5, 2, "red")
    window = visit.inputs[visit.stage.lr_window**2 :][: side**2].view(side, side) * WHITE
    moves = [move for bit, move in MOVES.items() if int(cell.pose) & bit] + ["negate"] * int(cell.sign < 0)
    show_signed(plain, visit.unposed(window), "The window, minus\nthe cell's LR pixel", numbers=True)
    show_signed(posed, window, "The same window in\nthe canonical pose", numbers=True)
    posed.set_xlabel(textwrap.fill(", ".join(moves), 30, break_on_hyphens=False), fontsize=9)
    for axes in (plain, posed):
        outline(axes, visit.stage.context, visit.stage.context, SCALE)
    terms = bottom.subplots()
    terms.bar_label(terms.bar(range(len(TERMS)), cell.terms.numpy()), fmt="%.2f", fontsize=8)
    terms.set_xticks(range(len(TERMS)), TERMS, fontsize=9, rotation=35, ha="right", rotation_mode="anchor")
    terms.set_title("The cell's 16 structure terms", fontsize=10)
    terms.margins(x=0.01, y=0.15)
    return figure


def draw_projection(visit: Visit) -> Figure:
    stage, figure = visit.stage, new_figure(5.4)
    sides = {"the LR image": stage.lr_window, "the estimate": stage.input_side}
    sides |= {f"carry plane {number + 1}": CARRY_WINDOW for number in range(stage.carry)}
    top, middle, bottom = bands(figure, 2.1, 1.1, 2)
    parts = (visit.inputs * WHITE).split([side**2 for side in sides.values()])
    for axes, (name, side), part in zip(top.subplots(1, len(sides)), sides.items(), parts, strict=True):
        show_signed(axes, part.view(side, side), f"x: the window of\n{name}", numbers=True)
    filters = visit.tables.basis[stage.lr_window**2 :][: stage.input_side**2].T
    title = "The filters of the basis B, from 0 on the left (only their weights on the estimate, each on its own scale)"
    basis = middle.subplots()
    show_signed(basis, side_by_side(filters.unflatten(1, (stage.input_side, -1))), title)
    basis.set_axis_off()
    coefficients, codes = bottom.subplots(1, 2)
    bars(coefficients, visit.coefficients * WHITE, "The coefficients c, in 8-bit levels")
    bars(codes, visit.codes[: stage.coefficients], "The codes of c / contrast")
    codes.set(ylim=(0, 254), yticks=[0, 127, 254])
    return figure


def questions(visit: Visit, tree: int) -> Iterator[tuple[str, int, int]]:
    """Yield the feature, the cell's code and the threshold at each node on the cell's way down a tree."""
    names, node = [*(f"coefficient {index}" for index in range(visit.stage.coefficients)), *TERMS], 0
    for _ in range(visit.stage.depth):
        feature, threshold = int(visit.tables.features[0, tree, node]), int(visit.tables.thresholds[0, tree, node])
        yield names[feature], int(visit.codes[feature]), threshold
        node = 2 * node + 1 + (int(visit.codes[feature]) >= threshold)


def draw_walk(visit: Visit) -> Figure:
    trees, depth = min(visit.stage.trees, 2), visit.stage.depth
    figure = new_figure(0.33 * depth + 0.9)
    for tree, axes in enumerate(figure.subplots(1, trees, squeeze=False)[0]):
        x = 0
        for level, (name, code, threshold) in enumerate(questions(visit, tree)):
            step = 1 if code >= threshold else -1
            axes.plot([x, x - step], [level, level + 1], color="0.75", lw=1.2)
            axes.plot([x, x + step], [level, level + 1], "o-", color="tab:blue", lw=2, ms=5)
            answer = f"{name}: {code} {'≥' if step > 0 else '<'} {threshold}" if 0 < threshold < NEVER else "no split"
            axes.text(0.45, level, answer, transform=axes.get_yaxis_transform(), va="center", fontsize=9.5)
            x += step
        axes.plot(x, depth, "s", color=MARK, ms=9)
        leaf = f"leaf {visit.leaves[tree]} of {2**depth}"
        axes.text(0.45, depth, leaf, transform=axes.get_yaxis_transform(), va="center", weight="bold", fontsize=9.5)
        left, right = axes.get_xlim()
        axes.set(xlim=(left, left + (right - left) / 0.42), ylim=(depth + 0.5, -0.5))
        axes.set_title(f"Tree {tree + 1}: the cell's code against each threshold", fontsize=10)
        axes.set_axis_off()
    return figure


def draw_leaves(visit: Visit) -> Figure:
    leaves = [visit.tables.leaves[0, tree, leaf].float() for tree, leaf in enumerate(visit.leaves)]
    panels = {f"Tree {tree + 1}'s leaf": leaf for tree, leaf in enumerate(leaves[:2])}
    panels["Their sum"] = torch.stack(leaves).sum(0)
    figure = new_figure(3)
    *matrices, components = figure.subplots(1, len(panels) + 1, width_ratios=[*[1] * len(panels), 2.2])
    limit = max(float(panel.abs().max()) for panel in panels.values())
    for axes, (title, panel) in zip(matrices, panels.items(), strict=True):
        image = show_signed(axes, panel, title, limit)
        axes.set_xlabel(f"{visit.stage.components} components", fontsize=9)
    matrices[0].set_ylabel(f"{visit.stage.coefficients} coefficients", fontsize=9)
    figure.colorbar(image, ax=matrices[-1], shrink=0.9)
    bars(components, visit.components * WHITE, "The components v, in 8-bit levels")
    return figure


def draw_blend(visit: Visit) -> Figure:
    figure, side = new_figure(4), visit.stage.output_side
    top, bottom = bands(figure, 1.3, 2.6)
    decoder = top.subplots()
    title = "The rows of the decoder D, from 0 on the left (only their part for the estimate, each on its own scale)"
    show_signed(decoder, side_by_side(visit.tables.decoder[:, : side**2].unflatten(1, (side, side))), title)
    decoder.set_axis_off()
    correction, before = (visit.unposed(window) * WHITE for window in (visit.correction, visit.error))
    after = before - correction
    panels = {
        "The correction v D,\nin the canonical pose": visit.correction * WHITE,
        "The correction, with the\npose and sign undone": correction,
        f"The error before it\n({before.square().mean().sqrt():.1f} RMS)": before,
        f"The error after it\n({after.square().mean().sqrt():.1f} RMS)": after,
    }
    limit = max(float(panel.abs().max()) for panel in panels.values())
    for axes, (title, panel) in zip(bottom.subplots(1, len(panels)), panels.items(), strict=True):
        show_signed(axes, panel, title, limit, numbers=True)
        outline(axes, visit.stage.overlap, visit.stage.overlap, SCALE)
    return figure


def draw_rounds() -> Figure:
    figure, side = new_figure(2.1), 6
    widths = [len(lattices) for lattices in ROUNDS.values()]
    halves = figure.subfigures(1, len(widths), width_ratios=widths, wspace=0.06, squeeze=False).flat
    for half, (name, lattices) in zip(halves, ROUNDS.items(), strict=True):
        half.suptitle(f"A round of {name}", fontsize=11, weight="bold")
        for number, (axes, lattice) in enumerate(zip(half.subplots(1, len(lattices)), lattices, strict=True)):
            kinds = [[_when(lattices, number, y, x) for x in range(side)] for y in range(side)]
            show(axes, kinds, f"{number + 1}. {lattice}", cmap=ListedColormap(["white", BLUE, "tab:blue"]), vmax=2)
            for y, x in np.ndindex(side, side):
                outline(axes, y, x, 1, "0.6", lw=0.5)
            y, x = next((y, x) for y in (2, 3) for x in (2, 3) if holds(lattice, y, x))
            outline(axes, y - 0.5, x - 0.5, 2)
    return figure


def _when(lattices: Sequence[str], now: int, y: int, x: int) -> int:
    """2 for a cell that this stage visits, 1 for one that the round has visited, and 0 for one still to come."""
    return 2 if holds(lattices[now], y, x) else int(any(holds(lattice, y, x) for lattice in lattices[:now]))


def draw_memory(stage: StageSpec) -> Figure:
    """The addresses come from the tables that the kernels use."""
    stage, stride, side = replace(stage, carry=1, context=1, overlap=1), 4, 6
    size, colours = block_size(stage), ["#aec7e8", "#98df8a", "#ffbb78", "#c5b0d5"]
    figure = new_figure(4.9)
    top, bottom = bands(figure, 3.2, 1.6)
    blocks = [stride * y + x for y in (1, 2) for x in (1, 2)]  # Those that the window of the middle cell covers.
    names = ("The estimate", "The carry plane")
    for axes, plane, name in zip(top.subplots(1, 2), state_planes(stage, stride), names, strict=True):
        addresses = plane.rows(np.arange(side))[:, None] + plane.columns(np.arange(side))
        kinds = [[1 + blocks.index(at // size) if at // size in blocks else 0 for at in row] for row in addresses]
        show(axes, kinds, f"{name}: each pixel's address", cmap=ListedColormap([PALE, *colours]), vmax=len(colours))
        for (y, x), address in np.ndenumerate(addresses):
            axes.text(x, y, str(address), ha="center", va="center", fontsize=9)
        for y, x in np.ndindex(side // SCALE, side // SCALE):
            outline(axes, SCALE * y, SCALE * x, SCALE, "0.45", lw=0.8)
        outline(axes, SCALE, SCALE, SCALE, "black", lw=2.5)
    for axes, row in zip(bottom.subplots(2), (blocks[:2], blocks[2:]), strict=True):
        kinds = [[blocks.index(block) for block in row for _ in range(size)]]
        title = f"In memory: {2 * size} consecutive values, which are two blocks"
        show(axes, kinds, title, cmap=ListedColormap(colours), vmax=len(colours) - 1, aspect="auto")
        for at in range(2 * size):
            text = f"{row[0] * size + at}\n{'est.' if at % size < SCALE**2 else 'carry'}"
            axes.text(at, 0, text, ha="center", va="center", fontsize=8.5)
            outline(axes, 0, at, 1, "white", lw=1)
    return figure


@torch.no_grad()
def figures(network: Cascade, name: str) -> dict[str, Figure]:
    trace = Trace(network, name)
    visit = trace.best_visit(STAGE)
    return {
        "overview": draw_overview(trace),
        "stage": draw_diagram(),
        "structure": draw_structure(trace, visit),
        "project": draw_projection(visit),
        "walk": draw_walk(visit),
        "leaves": draw_leaves(visit),
        "blend": draw_blend(visit),
        "rounds": draw_rounds(),
        "memory": draw_memory(visit.stage),
    }


@click.command(help=__doc__)
@click.option("--model", default="fast", show_default=True, help="A cascade at x2 with at least two stages.")
@click.option("--out", type=click.Path(path_type=Path), default=Path(__file__).parent / "pictures" / "cascade")
def main(model: str, out: Path) -> None:
    network = lsr_torch.load(model, SCALE).network
    if not isinstance(network, Cascade) or len(network.stages) <= STAGE:
        raise click.UsageError(f"{model} is not a cascade with at least two stages")
    for name, figure in figures(network, Path(model).stem).items():
        save_figure(figure, out / f"{name}.png")
        click.echo(out / f"{name}.png")


if __name__ == "__main__":
    main()
