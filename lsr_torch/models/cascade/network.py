"""The modules that hold a cascade's tensors."""

from typing import Any

import torch
from torch import Tensor, nn

from lsr_torch.errors import require
from lsr_torch.features.banks import FilterBank
from lsr_torch.features.quantiser import Quantiser
from lsr_torch.features.windows import is_concrete
from lsr_torch.frozen import Frozen
from lsr_torch.kernels.choice import Kernels
from lsr_torch.models.cascade import operator
from lsr_torch.models.network import Network, StateDict, check_scale
from lsr_torch.stages import storing
from lsr_torch.stages.fixed_point import WEIGHT_BITS, fixed
from lsr_torch.stages.spec import StageSpec
from lsr_torch.stages.structure import TERMS
from lsr_torch.stages.tables import StageTables
from lsr_torch.trees.forest import Forest

INT8_MAX = 127
MIN_LEAF = 1e-12


def leaf_steps(exact: Tensor) -> Tensor:
    """Return each coefficient's quantisation step, at which (..., coefficients, components) leaves just fit in int8."""
    return exact.detach().flatten(0, -3).abs().amax((0, 2)).clamp(min=MIN_LEAF) / INT8_MAX


class Stage(Frozen):
    """Corrects the estimate, a cell at a time.

    `basis` turns a cell's posed windows into coefficients. Divided by contrast, they and the structure terms choose a
    leaf in each tree. The leaves are int8 matrices, in units of `steps`, that map the coefficients to components, and
    `decoder` turns those into windows of corrections that overlap the neighbours' windows.
    """

    steps: Tensor
    exact_leaves: nn.Parameter  # This exists only while the stage is unfrozen.

    def __init__(self, spec: StageSpec) -> None:
        super().__init__()
        self.basis = nn.Parameter(torch.zeros(spec.pixels_read, spec.coefficients), requires_grad=False)
        self.quantiser = Quantiser(spec.features)
        leaf = (spec.coefficients, spec.components)
        self.forest = Forest(spec.features, spec.trees, spec.depth, leaf_shape=leaf, leaf_dtype=torch.int8, coded=True)
        self.register_buffer("steps", torch.zeros(spec.coefficients))
        self.decoder = nn.Parameter(torch.zeros(spec.components, spec.pixels_written), requires_grad=False)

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
        if not self.frozen:  # The leaves are rounded as `freeze` will round them, with a straight-through gradient.
            steps = leaf_steps(self.exact_leaves)
            exact = self.exact_leaves[None] / steps[:, None]
            leaves = exact.detach().round() + (exact - exact.detach())
        splits = forest.features, forest.thresholds
        return StageTables(self.basis, quantiser.centre, quantiser.spread, *splits, leaves, steps, self.decoder)


class Cascade(Network):
    """Holds the tensors of the cascade that `spec` describes. The arguments are those of `storing.from_arguments`."""

    family = "cascade"

    def __init__(self, *, scale: int, **arguments: Any) -> None:
        check_scale(scale)
        spec = storing.from_arguments(scale=scale, **arguments)
        super().__init__(storing.to_arguments(spec), list(storing.Settings.of(spec).stored().values()))
        self.spec = spec
        if storing.needs_records(spec):
            self.register_buffer("stage_specs", torch.tensor(storing.to_records(spec), dtype=torch.float32))
        self.start = FilterBank(scale * scale, spec.start_window)
        self.stages: list[Stage] = nn.ModuleList(map(Stage, spec.stages))  # type: ignore[assignment]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A model that was pickled by an earlier release has `arguments` but no `spec`.
        super().__setstate__({"spec": storing.from_arguments(**state["arguments"])} | state)

    @classmethod
    def arguments_from(cls, state: StateDict) -> dict[str, Any]:
        settings = storing.Settings.from_numbers(state["settings"].tolist())
        stages: dict[str, Any]
        if "stage_specs" in state:
            stages = {"stages": [storing.entry_from_record(record) for record in state["stage_specs"].tolist()]}
        else:
            shapes = (state[f"stages.0.{name}"].shape for name in ("basis", "forest.leaves", "decoder"))
            count = sum(name.endswith(".basis") for name in state)
            stages = storing.entry_from_shapes(settings, *shapes) | {"stages": count}
        check_scale(settings.scale)
        given: dict[str, Any] = settings._asdict() | {"start_window": state["start.weight"].shape[-1]} | stages
        return storing.to_arguments(storing.from_arguments(**given))

    def rebuilt(self, tensors: StateDict, **arguments: Any) -> "Cascade":
        """A copy with these arguments changed, and with `tensors` in place of those whose shapes then differ."""
        copy = Cascade(**self.arguments | arguments).to(self.settings.device)
        weights = {name: tensor for name, tensor in self.state_dict().items() if name.startswith(("start.", "stages."))}
        copy.load_state_dict({**copy.state_dict(), **weights, **tensors})
        return copy

    @property
    def reach(self) -> int:
        return self.spec.reach

    @property
    def period(self) -> int:
        return self.spec.period

    def prepare(self) -> None:
        super().prepare()
        if self.spec.shared_structure:
            coding = [torch.stack(list(stage.quantiser.buffers()))[:, -TERMS:] for stage in self.stages]
            alike = all(torch.equal(coding[0], other) for other in coding)
            require(alike, "stages that share their structure must code its terms alike")
        self.round_weights()

    @torch.no_grad()
    def round_weights(self) -> None:
        """With `int16`, round the weights that are frozen. The start filter's taps still add up to 1."""
        if not self.spec.int16:
            return
        start, middle = self.start.weight, self.spec.start_window // 2
        for weight in (start, *(table for s in self.stages if s.frozen for table in (s.basis, s.decoder))):
            weight.copy_(fixed(weight, WEIGHT_BITS))
        start[:, 0, middle, middle] += 1 - start.sum((1, 2, 3))

    def forward(self, lr: Tensor, kernels: Kernels = False, stages: int | None = None) -> Tensor:
        """Run the first `stages` stages, by default all."""
        start, tables = self.start.weight, [stage.tables() for stage in list(self.stages)[:stages]]
        spec, frozen = self.spec.first(len(tables)), all(each.leaves.dtype == torch.int8 for each in tables)
        # Training and float64 inputs need a smooth function, so fixed-point rounding is off.
        if not frozen or lr.dtype == torch.float64:
            spec = spec.in_floats()
        # A traced graph may be run with gradients later.
        may_need_gradient = torch.is_grad_enabled() or not is_concrete(lr)
        if frozen and kernels and may_need_gradient:
            # A parent module's `requires_grad_()` also marks frozen weights. Detaching them avoids the cost of their
            # gradients.
            start, tables = start.detach(), [StageTables(*(table.detach() for table in stage)) for stage in tables]
        return operator.enlarge(lr, start, tables, spec, kernels)
