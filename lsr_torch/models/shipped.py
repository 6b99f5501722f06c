"""The models that come with the package."""

from pathlib import Path

from lsr_torch.errors import UsageError

AUTO = "auto"  # This is not a model. It chooses one of the shipped models for each file.
DEFAULT_MODEL = "best"
# The default for video. Unlike the model "video", it assumes that frames have no compression artefacts.
DEFAULT_VIDEO_MODEL = "fast"
SHIPPED = {
    "best": (2, 3, 4),
    "balanced": (2, 3, 4),
    "fast": (2, 3, 4),
    "lossless": (2, 3, 4),
    "photo": (2, 3, 4),
    "video": (2, 3, 4),
    "live": (2,),
    "graphics": (2, 3, 4),
    "v1": (2,),
    "v2": (2,),
}


def shipped_scales(name: object) -> tuple[int, ...]:
    """The scales that a shipped model comes in, or none if `name` is not one."""
    return SHIPPED.get(name, ()) if isinstance(name, str) else ()


def shipped_path(name: str, scale: int | None) -> Path:
    """The file of a shipped model, by default at its smallest scale."""
    if scale is not None and scale not in SHIPPED[name]:
        raise UsageError(f"the model {name} comes at scale {', '.join(map(str, SHIPPED[name]))}, not {scale}")
    return Path(__file__).with_name("weights") / f"{name}_x{int(scale or SHIPPED[name][0])}.safetensors"
