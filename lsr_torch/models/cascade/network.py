"""The modules that hold a cascade's tensors."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from lsr_torch.features.banks import FilterBank
from lsr_torch.features.cells import LR_WINDOW
from lsr_torch.features.fixed_point import WEIGHT_BITS, fixed
from lsr_torch.features.quantiser import Quantiser
from lsr_torch.features.structure import TERMS
from lsr_torch.frozen import Frozen
from lsr_torch.kernels.choice import Kernels
from lsr_torch.kernels.tables import StageTables, Wiring
from lsr_torch.models.cascade import operator, reference
from lsr_torch.models.network import MAX_DEPTH, Network, State, forest_sizes, require
from lsr_torch.trees.forest import Forest

# What the kernels' vectors hold. Their int16 sums also bound the number of int8 leaves.
COEFFICIENT_COUNTS = (16, 32, 48)
COMPONENT_COUNTS = (8, 16, 24, 32)
MAX_TREES = 256
MAX_CARRY = 7
LR_WINDOWS = (1, 3, 5, 7)
INT8_MOST = 127
LEAST_LEAF = 1e-12


def leaf_steps(exact: Tensor) -> Tensor:
    """The step for each coefficient in which (..., coefficients, components) leaves just fit in int8."""
    return exact.detach().flatten(0, -3).abs().amax((0, 2)).clamp(min=LEAST_LEAF) / INT8_MOST


class Stage(Frozen):
    """Corrects the estimate, a cell at a time.

    `basis` turns a cell's posed windows into coefficients. Divided by contrast, they and the structure terms choose a
    leaf in each tree. The leaves are int8 matrices, in units of `steps`, that map the coefficients to components, and
    `decoder` turns those into windows of corrections that overlap the neighbours' windows.
    """

    steps: Tensor
    exact_leaves: nn.Parameter  # Only while it is unfrozen.

    def __init__(
        self, wiring: Wiring, *, context: int, overlap: int, coefficients: int, components: int, trees: int, depth: int
    ) -> None:
        super().__init__()
        scale = wiring.scale
        require(0 <= context <= 3 * scale, f"context must be from 0 to {3 * scale} at x{scale}, not {context}")
        require(0 <= overlap <= scale, f"overlap must be from 0 to {scale} at x{scale}, not {overlap}")
        require(coefficients in COEFFICIENT_COUNTS, f"coefficients must be one of {COEFFICIENT_COUNTS}")
        require(components in COMPONENT_COUNTS, f"components must be one of {COMPONENT_COUNTS}")
        require(1 <= trees <= MAX_TREES, f"trees must be from 1 to {MAX_TREES}, not {trees}")
        require(1 <= depth <= MAX_DEPTH, f"the depth must be from 1 to {MAX_DEPTH}, not {depth}")
        self.scale, self.input_side, self.output_side = scale, scale + 2 * context, scale + 2 * overlap
        read, written = wiring.lr_window**2 + self.input_side**2, self.output_side**2
        self.basis = nn.Parameter(torch.zeros(read + wiring.carry_pixels, coefficients), requires_grad=False)
        self.quantiser = Quantiser(coefficients + TERMS)
        leaf = (coefficients, components)
        self.forest = Forest(coefficients + TERMS, trees, depth, leaf_shape=leaf, leaf_dtype=torch.int8, coded=True)
        self.register_buffer("steps", torch.zeros(coefficients))
        self.decoder = nn.Parameter(torch.zeros(components, written + wiring.carry_pixels), requires_grad=False)

    @property
    def frozen(self) -> bool:
        return not hasattr(self, "exact_leaves")

    def set_leaves(self, exact: Tensor) -> None:
        """Round (trees, leaves, coefficients, components) floats to the stage's leaves."""
        self.steps.copy_(leaf_steps(exact))
        self.forest.leaves[0] = (exact.detach() / self.steps[:, None]).round()

    def unfreeze(self) -> None:
        if self.frozen:
            self.exact_leaves = nn.Parameter(self.forest.leaves[0] * self.steps[:, None])
        self.requires_grad_(True)

    def freeze(self) -> None:
        if not self.frozen:
            self.set_leaves(self.exact_leaves)
            del self.exact_leaves
        self.requires_grad_(False).zero_grad()

    def tables(self) -> StageTables:
        quantiser, forest = self.quantiser, self.forest
        leaves, steps = forest.leaves, self.steps
        if not self.frozen:  # Rounded as `freeze` will round them, with the gradient passing straight through.
            steps = leaf_steps(self.exact_leaves)
            exact = self.exact_leaves[None] / steps[:, None]
            leaves = exact.detach().round() + (exact - exact.detach())
        splits = forest.features, forest.thresholds
        return StageTables(self.basis, quantiser.centre, quantiser.spread, *splits, leaves, steps, self.decoder)


class Cascade(Network):
    """`stages` stages, built from the other keyword arguments. Cells with a gradient below `flat` are left alone."""

    family = "cascade"

    def __init__(
        self,
        *,
        scale: int,
        flat: float,
        stages: int,
        carry: int = 0,
        lr_window: int = LR_WINDOW,
        shared_structure: bool = False,
        int16: bool = False,
        **stage: int,
    ) -> None:
        wiring = Wiring(scale, float(flat), carry, lr_window, bool(shared_structure), bool(int16))
        # A cascade that format 1 could hold keeps that format's arguments and state dict.
        settings = dict(list(wiring._asdict().items())[: 2 if wiring == Wiring(scale, float(flat)) else None])
        super().__init__(settings | {"stages": stages, **stage}, list(settings.values()))
        require(stages >= 1, "a cascade needs a stage")
        require(0 <= carry <= MAX_CARRY, f"carry must be from 0 to {MAX_CARRY}, not {carry}")
        require(lr_window in LR_WINDOWS, f"lr_window must be one of {LR_WINDOWS}, not {lr_window}")
        require(shared_structure or not int16, "int16 needs shared_structure")
        self.flat = float(flat)
        self.start = FilterBank(scale * scale, reference.START_WINDOW)
        self.stages: list[Stage] = nn.ModuleList(Stage(wiring, **stage) for _ in range(stages))  # type: ignore[assignment]

    @classmethod
    def arguments_from(cls, state: State) -> dict[str, Any]:
        kinds = Wiring.__annotations__.items()
        settings = {name: kind(value) for (name, kind), value in zip(kinds, state["settings"].tolist(), strict=False)}
        wiring = Wiring(**settings)
        (read, coefficients), (components, written) = state["stages.0.basis"].shape, state["stages.0.decoder"].shape
        return wiring._asdict() | {
            "stages": sum(name.endswith(".basis") for name in state),
            "context": (math.isqrt(read - wiring.lr_window**2 - wiring.carry_pixels) - wiring.scale) // 2,
            "overlap": (math.isqrt(written - wiring.carry_pixels) - wiring.scale) // 2,
            "coefficients": coefficients,
            "components": components,
            **forest_sizes(state, "stages.0.forest"),
        }

    def rebuilt(self, tensors: State, **arguments: Any) -> "Cascade":
        """A copy with these arguments changed, and with `tensors` in place of those whose shapes then differ."""
        copy = Cascade(**self.arguments | arguments).to(self.settings.device)
        copy.load_state_dict({**self.state_dict(), **tensors, "settings": copy.settings})
        return copy

    @property
    def wiring(self) -> Wiring:
        given = {key: self.arguments[key] for key in Wiring._fields if key in self.arguments}
        return Wiring(**given)._replace(flat=self.flat)

    @property
    def reach(self) -> int:
        return reference.reach([(stage.input_side, stage.output_side) for stage in self.stages], self.wiring)

    def prepare(self) -> None:
        super().prepare()
        if self.wiring.shared_structure:
            coding = [torch.stack(list(stage.quantiser.buffers()))[:, -TERMS:] for stage in self.stages]
            alike = all(torch.equal(coding[0], other) for other in coding)
            require(alike, "stages that share their structure must code its terms alike")
        self.round_weights()

    @torch.no_grad()
    def round_weights(self) -> None:
        """With `int16`, round the weights that are frozen. The start filter's taps still add up to 1."""
        if not self.wiring.int16:
            return
        start = self.start.weight
        for weight in (start, *(table for s in self.stages if s.frozen for table in (s.basis, s.decoder))):
            weight.copy_(fixed(weight, WEIGHT_BITS))
        start[:, 0, reference.START_WINDOW // 2, reference.START_WINDOW // 2] += 1 - start.sum((1, 2, 3))

    def forward(self, lr: Tensor, kernels: Kernels = False, stages: int | None = None) -> Tensor:
        """Run the first `stages` stages, by default all."""
        tables = [stage.tables() for stage in list(self.stages)[:stages]]
        start: Tensor = self.start.weight
        wiring = self.wiring
        frozen = all(stage.frozen for stage in self.stages)
        if not frozen or lr.dtype == torch.float64:  # Whoever learns, or asks for doubles, wants a smooth function.
            wiring = wiring._replace(int16=False)
        if frozen and kernels:
            # A parent's `requires_grad_()` sets the flags, but is no reason to pay for the weights' gradients.
            start, tables = start.detach(), [StageTables(*(table.detach() for table in stage)) for stage in tables]
        return operator.enlarge(lr, start, tables, wiring, kernels)
