"""Following a config's chain of `base` keys, and merging each config over its base."""

import os
import reprlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lsr_torch.errors import ConfigError
from lsr_torch.training.config.reading import read, shipped_configs

MAX_BASES = 20
_ABSENT = object()


class ConfigLayer(NamedTuple):
    """The keys that one config gives itself."""

    name: str
    values: dict[str, Any]
    path: Path | None = None


def with_bases(config: ConfigLayer) -> list[ConfigLayer]:
    """Return `config`, its base, that one's base and so on, each without its `base` key."""
    layers = [config]
    while (base := layers[-1].values.pop("base", None)) is not None:
        child = layers[-1]
        name, path = _locate(base, child)
        layers.append(ConfigLayer(name, read(f"{child.name}: base: {name}", path), path))
        if any(layer.path and layer.path.resolve() == path.resolve() for layer in layers[:-1]):
            cycle = " -> ".join(layer.name for layer in layers)
            raise ConfigError(f"{child.name}: base: the bases form a cycle: {cycle}")
        if len(layers) > MAX_BASES + 1:
            raise ConfigError(f"{config.name}: base: the chain is longer than a config's limit of {MAX_BASES} bases")
    _check_one_family(layers)
    return layers


def merge(layers: Sequence[ConfigLayer]) -> dict[str, Any]:
    """Sections are merged key by key. Any other value replaces the base's, lists and null too."""
    merged: dict[str, Any] = {}
    for layer in reversed(layers):
        merged = _over(merged, layer.values)
    return merged


def origin(key: str, layers: Sequence[ConfigLayer], final: dict[str, Any]) -> str | None:
    """The name of the base that a dotted key of the `final` values comes from, if it comes from one."""
    for layer in layers:
        if (value := _look_up(key, layer.values)) is not _ABSENT:
            # If an override replaced the value, `final` holds a different object.
            return layer.name if layer is not layers[0] and value is _look_up(key, final) else None
    return None


def _locate(base: Any, child: ConfigLayer) -> tuple[str, Path]:
    if not isinstance(base, str | os.PathLike) or not str(base).strip():
        raise ConfigError(f"{child.name}: base: must be one shipped config's name or a path, not {reprlib.repr(base)}")
    if base in (shipped := shipped_configs()):
        return str(base), shipped[str(base)]
    beside = child.path or Path()
    # For a symbolic link, the base is relative to the link's target.
    folder = (beside.resolve() if beside.is_symlink() else beside).parent
    # A config that was written on Windows also works elsewhere.
    path = folder / os.path.expanduser(os.fspath(base).replace("\\", "/"))
    return str(path), path


def _check_one_family(layers: Sequence[ConfigLayer]) -> None:
    stated = [(layer.name, layer.values["family"]) for layer in layers if "family" in layer.values]
    for name, family in stated[1:]:
        if family != stated[0][1]:
            own, other = reprlib.repr(stated[0][1]), reprlib.repr(family)
            raise ConfigError(f"{stated[0][0]}: family: is {own}, but its base {name} has {other}")


def _over(base: Any, own: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(own, Mapping)):
        return own
    return {**base, **{key: _over(base.get(key), value) for key, value in own.items()}}


def _look_up(key: str, values: Any) -> Any:
    for part in key.split("."):
        if not isinstance(values, Mapping):  # A list is replaced whole, so its entries share its origin.
            break
        values = values.get(part, _ABSENT)
    return values
