"""What the two model families have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from lsr_torch.errors import require
from lsr_torch.frozen import Frozen
from lsr_torch.trees.forest import Forest

StateDict = Mapping[str, Tensor]
MAX_SCALE = 8


def check_scale(scale: int) -> None:
    require(2 <= scale <= MAX_SCALE, f"the scale must be from 2 to {MAX_SCALE}, not {scale}")


def forest_sizes(state: StateDict, prefix: str) -> dict[str, int]:
    _, trees, leaves = state[f"{prefix}.leaves"].shape[:3]
    return {"trees": trees, "depth": leaves.bit_length() - 1}


class Network(Frozen, ABC):
    """Enlarges (N, 1, H, W) luma in [0, 1], without clamping: `network(lr, kernels=False)` is the reference.

    `arguments` rebuilds it. Those that no tensor's shape shows are kept in the `settings` buffer, so that a state
    dict alone describes a model.
    """

    family: ClassVar[str]
    settings: Tensor

    def __init__(self, arguments: dict[str, Any], settings: list[float]) -> None:
        super().__init__()
        self.arguments = arguments
        self.scale: int = arguments["scale"]
        check_scale(self.scale)
        self.register_buffer("settings", torch.tensor(settings, dtype=torch.float32))
        self.register_load_state_dict_post_hook(_after_loading)

    @classmethod
    @abstractmethod
    def arguments_from(cls, state: StateDict) -> dict[str, Any]:
        """Read the keyword arguments of the network that `state` belongs to."""

    @property
    @abstractmethod
    def reach(self) -> int:
        """How many LR pixels away the input still affects an output pixel."""

    @property
    def period(self) -> int:
        """The period of the lattices: shifting the input by a multiple of it only shifts the output."""
        return 1

    def prepare(self) -> None:
        """Check loaded or fitted tensors, since the kernels do not, and derive what follows from them."""
        for name, tensor in self.state_dict().items():
            require(tensor.isfinite().all() if tensor.is_floating_point() else True, f"{name} holds NaN or infinity")
            require(not name.endswith("spread") or (tensor > 0).all(), f"{name} must be positive")
        for name, forest in self.named_modules():
            if isinstance(forest, Forest):
                inside = (forest.features >= 0) & (forest.features < forest.inputs)
                require(inside.all(), f"{name}.features holds an index outside its {forest.inputs} inputs")
        expected = self.arguments_from(self.state_dict())
        for key in self.arguments | expected:
            value, stored = self.arguments.get(key, "none"), expected.get(key, "none")
            same = value == stored or (isinstance(value, float) and torch.tensor(value) == stored)
            require(same, f"the weights are for {key}={stored}, but the model was built with {value}")


def _after_loading(network: Network, incompatible: Any) -> None:
    # Check even if keys are missing, since they may belong to another module of the same parent.
    if not network.settings.is_meta:
        network.prepare()
