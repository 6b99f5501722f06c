"""The cascade: one linear filter, then stages of trees with linear leaves that each correct the estimate."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional

from lsr_torch.features.banks import FilterBank
from lsr_torch.features.cells import LR_WINDOW, PADDING, Cells, least_contrast
from lsr_torch.features.quantiser import Quantiser
from lsr_torch.features.structure import TERMS
from lsr_torch.features.windows import rows_to_compute
from lsr_torch.frozen import Frozen
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.imaging.poses import pose_orders
from lsr_torch.kernels import operators
from lsr_torch.kernels.choice import INTERPRETED, Kernels
from lsr_torch.kernels.tables import StageTables, split_stages
from lsr_torch.models.network import MAX_DEPTH, Network, State, forest_sizes, require
from lsr_torch.models.tiling import REFERENCE_TILE, in_tiles
from lsr_torch.trees.forest import Forest

START_WINDOW = 7
# What the kernels' vectors hold. Their int16 sums also bound the number of int8 leaves.
COEFFICIENT_COUNTS = (16, 32, 48)
COMPONENT_COUNTS = (8, 16, 24, 32)
MAX_TREES = 256


class Stage(Frozen):
    """Corrects the estimate, a cell at a time.

    `basis` turns a cell's posed windows into coefficients. Divided by contrast, they and the structure terms choose a
    leaf in each tree. The leaves are int8 matrices, in units of `steps`, that map the coefficients to components, and
    `decoder` turns those into a window of corrections that overlaps the neighbours' windows.
    """

    steps: Tensor

    def __init__(
        self, scale: int, *, context: int, overlap: int, coefficients: int, components: int, trees: int, depth: int
    ) -> None:
        super().__init__()
        require(0 <= context <= 3 * scale, f"context must be from 0 to {3 * scale} at x{scale}, not {context}")
        require(0 <= overlap <= scale, f"overlap must be from 0 to {scale} at x{scale}, not {overlap}")
        require(coefficients in COEFFICIENT_COUNTS, f"coefficients must be one of {COEFFICIENT_COUNTS}")
        require(components in COMPONENT_COUNTS, f"components must be one of {COMPONENT_COUNTS}")
        require(1 <= trees <= MAX_TREES, f"trees must be from 1 to {MAX_TREES}, not {trees}")
        require(1 <= depth <= MAX_DEPTH, f"the depth must be from 1 to {MAX_DEPTH}, not {depth}")
        self.scale, self.input_side, self.output_side = scale, scale + 2 * context, scale + 2 * overlap
        self.basis = nn.Parameter(torch.zeros(LR_WINDOW**2 + self.input_side**2, coefficients), requires_grad=False)
        self.quantiser = Quantiser(coefficients + TERMS)
        leaf = (coefficients, components)
        self.forest = Forest(coefficients + TERMS, trees, depth, leaf_shape=leaf, leaf_dtype=torch.int8, coded=True)
        self.register_buffer("steps", torch.zeros(coefficients))
        self.decoder = nn.Parameter(torch.zeros(components, self.output_side**2), requires_grad=False)

    def encode(self, coefficients: Tensor, contrast: Tensor, terms: Tensor) -> Tensor:
        """Return the codes that the trees split on."""
        return self.quantiser(torch.cat([coefficients.detach() / contrast[:, None], terms], dim=1))

    def apply_leaves(self, codes: Tensor, values: Tensor) -> Tensor:
        """Multiply each row of `values` by the sum of the leaves that its codes reach."""
        return (values[:, None] @ self.forest(codes).to(values.dtype))[:, 0]

    def forward(self, lr: Tensor, estimate: Tensor, flat: float) -> Tensor:
        cells = Cells(lr, estimate, self.scale)
        busy = cells.contrast > least_contrast(flat)
        rows = rows_to_compute(busy)
        coefficients = cells.inputs(self.input_side, rows) @ self.basis.to(lr.dtype)
        codes = self.encode(coefficients, cells.contrast[rows], cells.terms[rows])
        components = self.apply_leaves(codes, coefficients * self.steps)
        posed = components @ self.decoder.to(lr.dtype) * (cells.sign * busy)[rows, None]
        windows = torch.zeros_like(posed).scatter(1, pose_orders(self.output_side, lr.device)[cells.pose[rows]], posed)
        everywhere = lr.new_zeros(busy.shape[0], self.output_side**2).index_put((rows,), windows)
        return estimate + self._overlap_add(everywhere.view(*cells.grid, self.output_side**2).movedim(-1, 1))

    def _overlap_add(self, windows: Tensor) -> Tensor:
        side = self.output_side
        places = torch.eye(side * side, dtype=windows.dtype, device=windows.device).view(-1, 1, side, side)
        border = (side + self.scale) // 2
        return functional.conv_transpose2d(windows, places, stride=self.scale)[..., border:-border, border:-border]

    def tables(self) -> StageTables:
        quantiser, forest = self.quantiser, self.forest
        trees = forest.features, forest.thresholds, forest.leaves
        return StageTables(self.basis, quantiser.centre, quantiser.spread, *trees, self.steps, self.decoder)


def _first_estimate(lr: Tensor, start: Tensor, scale: int) -> Tensor:
    return functional.pixel_shuffle(functional.conv2d(pad_symmetric(lr, START_WINDOW // 2), start.to(lr.dtype)), scale)


class Cascade(Network):
    """`stages` stages, built from the other keyword arguments. Cells with a gradient below `flat` are left alone."""

    family = "cascade"

    def __init__(self, *, scale: int, flat: float, stages: int, **stage: int) -> None:
        super().__init__({"scale": scale, "flat": float(flat), "stages": stages, **stage}, [scale, flat])
        require(stages >= 1, "a cascade needs a stage")
        self.flat = float(flat)
        self.start = FilterBank(scale * scale, START_WINDOW)
        self.stages: list[Stage] = nn.ModuleList(Stage(scale, **stage) for _ in range(stages))  # type: ignore[assignment]

    @classmethod
    def arguments_from(cls, state: State) -> dict[str, Any]:
        scale, flat = state["settings"].tolist()
        (taps, coefficients), (components, area) = state["stages.0.basis"].shape, state["stages.0.decoder"].shape
        return {
            "scale": int(scale),
            "flat": flat,
            "stages": sum(name.endswith(".basis") for name in state),
            "context": (math.isqrt(taps - LR_WINDOW**2) - int(scale)) // 2,
            "overlap": (math.isqrt(area) - int(scale)) // 2,
            "coefficients": coefficients,
            "components": components,
            **forest_sizes(state, "stages.0.forest"),
        }

    @property
    def reach(self) -> int:
        return START_WINDOW // 2 + len(self.stages) * PADDING

    def forward(self, lr: Tensor, kernels: Kernels = False, stages: int | None = None) -> Tensor:
        """Run the first `stages` stages, by default all."""
        chosen = list(self.stages)[:stages]
        if kernels and not (lr.requires_grad and torch.is_grad_enabled()):
            tables = [table for stage in chosen for table in stage.tables()]
            return operators.cascade(lr, self.start.weight, tables, self.scale, self.flat, kernels == INTERPRETED)
        estimate = _first_estimate(lr, self.start.weight, self.scale)
        for stage in chosen:
            estimate = stage(lr, estimate, self.flat)
        return estimate


def reference_for(start: Tensor, tables: list[Tensor], scale: int, flat: float) -> Callable[[Tensor], Tensor]:
    """The operator without its kernels: the cascade that these tables came from."""
    if not tables:
        return lambda lr: _first_estimate(lr, start, scale)
    names = "basis quantiser.centre quantiser.spread forest.features forest.thresholds forest.leaves steps decoder"
    state = {"start.weight": start, "settings": torch.tensor([scale, flat], dtype=torch.float64)}
    for index, stage in enumerate(split_stages(tables)):
        state |= {f"stages.{index}.{name}": table for name, table in zip(names.split(), stage, strict=True)}
    arguments = Cascade.arguments_from(state)
    with torch.device("meta"):
        empty = Cascade(**arguments)
    tile = REFERENCE_TILE["cascade"] // scale
    return lambda lr: in_tiles(partial(functional_call, empty, state), lr, scale, tile, empty.reach)


def _reference(lr: Tensor, start: Tensor, tables: list[Tensor], scale: int, flat: float) -> Tensor:
    return reference_for(start, tables, scale, flat)(lr)


operators.REFERENCES["cascade"] = _reference
