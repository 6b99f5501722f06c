"""Loading a config, with its bases and overrides, and saying what is wrong with it."""

import copy
import difflib
import io
import os
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from ruamel.yaml import YAML

from lsr_torch.errors import ConfigError
from lsr_torch.training.config.bases import ConfigLayer, merge, origin, with_bases
from lsr_torch.training.config.limits import check_size, check_values
from lsr_torch.training.config.reading import parse, read, shipped_configs
from lsr_torch.training.config.schema import CascadeConfig, Config, PaperConfig

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | Config
_FAMILIES: dict[str, type[Config]] = {"paper": PaperConfig, "cascade": CascadeConfig}
_PROBLEMS_SHOWN = 20


def load_config(source: ConfigSource, overrides: Iterable[str] = ()) -> Config:
    """Read a training config, apply overrides to it, and check it.

    Args:
        source: A shipped config's name, a YAML file, a mapping or a config. A file or a mapping may name another
            config as its `base`.
        overrides: Strings of the form `KEY=VALUE`, with dots between sections and YAML for the value.

    Returns:
        The config for `train`, with its bases merged in and every key as an attribute. Assigning a wrong value to one
            raises a `ValueError`.

    Raises:
        ConfigError: If the config cannot be read, or has an unknown key or a wrong value.

    Examples:
        >>> import lsr_torch
        >>> lsr_torch.load_config("v2", ["hard.samples=2e6"]).hard.samples
        2000000
    """
    layers = with_bases(_own_keys(source))
    name, values = layers[0].name, merge(layers)
    for override in overrides:
        _override(values, override)
    check_values(f"{name} with its overrides", values)
    family = _family(name, values)
    try:
        return family.model_validate(values)
    except ValidationError as error:
        problems = dict(_explain(problem, family) for problem in reversed(error.errors()[:_PROBLEMS_SHOWN]))
        for key in problems:
            if base := origin(key, layers, values):
                problems[key] += f" (from the base {base})"
        raise ConfigError(f"{name}: " + "; ".join(reversed(problems.values()))) from None


def config_text(config: Config) -> str:
    """Write every key, defaults included, as YAML."""
    yaml, text = YAML(), io.StringIO()
    yaml.dump({"family": config.family} | config.model_dump(mode="json"), text)
    return text.getvalue()


def _own_keys(source: ConfigSource) -> ConfigLayer:
    if isinstance(source, BaseModel):
        return ConfigLayer("config", source.model_dump())
    if isinstance(source, Mapping):
        check_values("config", source)
        return ConfigLayer("config", copy.deepcopy(dict(source)))
    path = shipped_configs().get(source, Path(source)) if isinstance(source, str) else Path(source)
    return ConfigLayer(str(source), read(str(source), path), path)


def _family(name: str, values: dict[str, Any]) -> type[Config]:
    family = values.get("family", "paper" if values.keys() & {"easy", "hard"} else None)
    if isinstance(family, str) and family in _FAMILIES:
        return _FAMILIES[family]
    found = "and neither it nor a base is given" if family is None else f"not {reprlib.repr(family)}"
    unknown = {str(key).lower(): key for key in values if key != "family"}
    for meant in ("base", "family"):
        for key in difflib.get_close_matches(meant, unknown, n=1):
            found = f"and {unknown[key]} is an unknown key; the nearest is {meant}"
    raise ConfigError(f"{name}: family: must be {' or '.join(_FAMILIES)}, {found}")


def _override(values: dict[str, Any], override: str) -> None:
    name = override if len(override) <= 80 else f"{override[:77]}..."
    check_size(name, len(override))
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise ConfigError(f"{name}: an override is KEY=VALUE, such as scale=3")
    *sections, last = key.strip().split(".")
    if key.strip() == "base":
        raise ConfigError(f"{name}: a base is named in the config itself, and cannot be overridden")
    for section in sections:
        inner = {} if values.get(section) is None else values[section]
        if not isinstance(inner, dict):
            raise ConfigError(f"{name}: {section} is a value, not a section")
        values[section] = dict(inner)  # An alias may share this section with another.
        values = values[section]
    values[last] = parse(name, text)


def _sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _sections_in(inner)


def _keys(section: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """Every dotted key, with those of the sections that are left out by default."""
    for key, field in section.model_fields.items():
        yield prefix + key
        for kind in _sections_in(field.annotation):
            yield from _keys(kind, f"{prefix}{key}.")


def _explain(problem: Any, family: type[Config]) -> tuple[str, str]:
    """Return the key that a validation error is about, and a message."""
    known, parts = [*_keys(family), "base"], [str(part) for part in problem["loc"]]
    if parts[:2] == ["stages", "list"] and parts[2:]:  # A stage's keys are named with its position in the list.
        parts.pop(1)
        own = [key.replace(".", f".{parts[1]}.") for key in known if key.startswith("stages.")]
        known = [f"stages.{parts[1]}", *own]
    if problem["type"] == "extra_forbidden":
        key = ".".join(parts)
        misplaced = [name for name in known if name.rpartition(".")[2] == parts[-1]]
        nearest = difflib.get_close_matches(key.lower(), misplaced or known, n=1, cutoff=0)[0]
        return key, f"unknown key {key} for the {family().family} family; the nearest is {nearest}"
    if problem["type"] == "invalid_key":
        return parts[-1], f"unknown key {parts[-1]}"
    # Drop list indices and the names of a union's members, which are not keys.
    while parts and ".".join(parts) not in known:
        parts.pop()
    key, cause = ".".join(parts), problem["msg"].removeprefix("Value error, ")
    cause = "must hold `key: value` pairs" if problem["type"] == "model_type" else cause[0].lower() + cause[1:]
    given = "" if isinstance(problem["input"], dict) else f", not {reprlib.repr(problem['input'])}"
    return key, f"{key}: {cause}{given}" if key else cause
