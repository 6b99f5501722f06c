"""Letting spandrel, and the programs built on it, load LSR models."""

from lsr_torch.extras import require_extra
from lsr_torch.models.layer import LSR
from lsr_torch.models.network import StateDict

require_extra("spandrel", "Loading models with spandrel")

import spandrel  # noqa: E402

__all__ = ["register"]


def _is_lsr(state: StateDict) -> bool:
    forests = ("network.hard.forest.leaves", "network.stages.0.forest.leaves")
    return "network.settings" in state and any(name in state for name in forests)


class _Architecture(spandrel.Architecture[LSR]):
    def __init__(self) -> None:
        super().__init__(id="LSR", detect=_is_lsr)

    def load(self, state_dict: spandrel.StateDict) -> spandrel.ImageModelDescriptor[LSR]:
        model = LSR.from_state_dict(state_dict)
        return spandrel.ImageModelDescriptor(
            model,
            state_dict,
            architecture=self,
            purpose="SR",
            tags=[model.network.family],
            supports_half=True,
            supports_bfloat16=True,
            scale=model.scale,
            input_channels=3,
            output_channels=3,
            tiling=spandrel.ModelTiling.INTERNAL,
        )


def register(registry: spandrel.ArchRegistry = spandrel.MAIN_REGISTRY) -> None:
    """Let spandrel load LSR's `.safetensors` files. A second call does nothing.

    Args:
        registry: The registry to add LSR to. The default is the one that `spandrel.ModelLoader()` uses.

    Raises:
        MissingExtraError: When this module is imported, if the `spandrel` extra is not installed.

    Examples:
        >>> import lsr_torch, spandrel
        >>> from lsr_torch.interop.spandrel import register
        >>> register()
        >>> lsr_torch.save(lsr_torch.load("fast"), "lsr_x2.safetensors")
        >>> spandrel.ModelLoader().load_from_file("lsr_x2.safetensors").scale
        2
    """
    registry.add(spandrel.ArchSupport.from_architecture(_Architecture()), ignore_duplicates=True)
