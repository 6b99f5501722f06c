"""Reading a config from YAML, with overrides, and saying what is wrong with it."""

import copy
import difflib
import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from ruamel.yaml import YAML, YAMLError

from lsr_torch.errors import ConfigError
from lsr_torch.training.config.schema import CascadeConfig, Config, PaperConfig

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | Config
_FAMILIES: dict[str, type[Config]] = {"paper": PaperConfig, "cascade": CascadeConfig}


def shipped_configs() -> dict[str, Path]:
    """The wheel carries `configs` inside the package; a checkout has it beside."""
    package = Path(__file__).parents[2]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def load_config(source: ConfigSource, overrides: Iterable[str] = ()) -> Config:
    """Validate a shipped config's name, a YAML file, a mapping or a config, after `KEY=VALUE` overrides.

    >>> import lsr_torch
    >>> lsr_torch.load_config("v2", ["hard.samples=2e6"]).hard.samples
    2000000
    """
    if isinstance(source, BaseModel | Mapping):
        name, values = "config", source.model_dump() if isinstance(source, BaseModel) else copy.deepcopy(dict(source))
    else:
        name, values = str(source), _read(source)
    for override in overrides:
        _override(values, override)
    family = values.get("family", "paper" if values.keys() & {"easy", "hard"} else None)
    if not isinstance(family, str) or family not in _FAMILIES:
        found = "none is given" if family is None else f"not {family!r}"
        for key in difflib.get_close_matches("family", [str(key) for key in values if key != "family"], n=1):
            found = f"and {key} is an unknown key; the nearest is family"
        raise ConfigError(f"{name}: family: must be {' or '.join(_FAMILIES)}, {found}")
    try:
        return _FAMILIES[family].model_validate(values)
    except ValidationError as error:
        problems = dict(_explain(problem, _FAMILIES[family]) for problem in reversed(error.errors()))
        raise ConfigError(f"{name}: " + "; ".join(reversed(problems.values()))) from None


def config_text(config: Config) -> str:
    """Write every key, defaults included, as YAML."""
    yaml, text = YAML(), io.StringIO()
    yaml.dump({"family": config.family} | config.model_dump(mode="json"), text)
    return text.getvalue()


def _parse(text: str) -> Any:
    # YAML 1.2, in which 1e-3 and 2e6 are numbers. A repeated key is an error.
    return YAML(typ="safe", pure=True).load(text.replace("\N{NO-BREAK SPACE}", " "))


def _decode(raw: bytes) -> str:
    # JSON's rule, from a byte-order mark or the zeros of the first characters, is YAML's too.
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        # Keys and values are ASCII, so a legacy code page can only be in the comments.
        return raw.decode("utf-8-sig", errors="replace")


def _read(source: str | os.PathLike[str]) -> dict[str, Any]:
    shipped = shipped_configs()
    path = shipped.get(source, Path(source)) if isinstance(source, str) else Path(source)
    try:
        values = _parse(_decode(path.read_bytes()).rstrip("\x1a"))
    except OSError as error:
        raise ConfigError(f"{source}: {error.strerror}, and not a shipped config ({', '.join(shipped)})") from None
    except (YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = f"line {mark.line + 1}: {error.problem}" if mark else str(error).splitlines()[0]  # type: ignore[union-attr]
        raise ConfigError(f"{source}: not valid YAML: {cause}") from None
    if not isinstance(values, dict):
        raise ConfigError(f"{source}: {'is empty' if values is None else 'must hold `key: value` lines'}")
    return values


def _override(values: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise ConfigError(f"{override}: an override is KEY=VALUE, such as scale=3")
    *sections, last = key.strip().split(".")
    for section in sections:
        values = values.setdefault(section, {})
        if not isinstance(values, dict):
            raise ConfigError(f"{override}: {section} is a value, not a section")
    try:
        values[last] = _parse(text)
    except (YAMLError, ValueError):
        raise ConfigError(f"{override}: the value is not valid YAML") from None


def _keys(values: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


def _explain(problem: Any, family: type[Config]) -> tuple[str, str]:
    """Return the key that a validation error is about, and a message."""
    known = list(_keys(family().model_dump()))
    parts = [str(part) for part in problem["loc"]]
    if problem["type"] == "extra_forbidden":
        key = ".".join(parts)
        misplaced = [name for name in known if name.rpartition(".")[2] == parts[-1]]
        nearest = difflib.get_close_matches(key.lower(), misplaced or known, n=1, cutoff=0)[0]
        return key, f"unknown key {key} for the {family().family} family; the nearest is {nearest}"
    if problem["type"] == "invalid_key":
        return parts[-1], f"unknown key {parts[-1]}"
    while parts and ".".join(parts) not in known:  # List positions and the arms of a union.
        parts.pop()
    key, cause = ".".join(parts), problem["msg"].removeprefix("Value error, ")
    cause = cause[0].lower() + cause[1:]
    given = "" if isinstance(problem["input"], dict) else f", not {problem['input']!r}"
    return key, f"{key}: {cause}{given}" if key else cause
