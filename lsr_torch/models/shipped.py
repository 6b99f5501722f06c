"""The models that come with the package."""

from pathlib import Path

import safetensors
from torch import Tensor

from lsr_torch.errors import UsageError
from lsr_torch.models.card import Card

DEFAULT_MODEL = "best"
VIDEO_MODEL = "fast"
SHIPPED = {"best": (2, 3, 4), "fast": (2, 3, 4), "photo": (2,), "v1": (2,), "v2": (2,)}


def shipped_scales(name: object) -> tuple[int, ...]:
    """The scales that a shipped model comes in, or none if `name` is not one."""
    return SHIPPED.get(name, ()) if isinstance(name, str) else ()


def shipped_path(name: str, scale: int | None) -> Path:
    """The file of a shipped model, by default at its smallest scale."""
    if scale is not None and scale not in SHIPPED[name]:
        raise UsageError(f"the model {name} comes at scale {', '.join(map(str, SHIPPED[name]))}, not {scale}")
    return Path(__file__).with_name("weights") / f"{name}_x{int(scale or SHIPPED[name][0])}.safetensors"


def read_shipped(name: str, scale: int | None) -> tuple[dict[str, Tensor], Card]:
    with safetensors.safe_open(shipped_path(name, scale), "pt") as stored:
        state = {key: stored.get_tensor(key) for key in stored.keys()}  # noqa: SIM118
        return state, Card.from_metadata(stored.metadata())
