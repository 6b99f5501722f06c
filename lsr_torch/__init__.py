"""Light-weight image super-resolution with filter banks and boosted trees."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lsr_torch.errors import LSRError

if TYPE_CHECKING:
    from lsr_torch.models.counting import count
    from lsr_torch.models.files import load, save
    from lsr_torch.models.layer import LSR
    from lsr_torch.training.config.files import load_config
    from lsr_torch.training.run import train

__all__ = ["LSR", "LSRError", "count", "load", "load_config", "save", "train"]

# Imported on first use, so that `lsr --help` does not wait for torch.
_HOMES = {
    "LSR": "models.layer",
    "count": "models.counting",
    "load": "models.files",
    "save": "models.files",
    "load_config": "training.config.files",
    "train": "training.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
