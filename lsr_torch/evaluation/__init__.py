"""Scoring methods on sets of images, under the protocol of the super-resolution papers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lsr_torch.evaluation.scoring import evaluate

__all__ = ["evaluate"]


def __getattr__(name: str) -> Any:
    # On first use, so that timing or inspecting a model does not load torchmetrics.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.scoring"), name)
