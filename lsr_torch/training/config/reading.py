"""Reading YAML as people save it."""

import json
from itertools import pairwise
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.events import ScalarEvent

from lsr_torch.errors import ConfigError
from lsr_torch.training.config.limits import MAX_BYTES, check_size, check_yaml

_NO_BREAK_SPACE = "\N{NO-BREAK SPACE}"
_ADVICE = {"character '\\t'": "use spaces, not tabs", "character '`'": "remove Markdown's backticks"}


def shipped_configs() -> dict[str, Path]:
    """Return the shipped configs by name.

    A wheel has `configs` inside the package, and a checkout has it next to it.
    """
    package = Path(__file__).parents[2]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def parse(name: str, text: str) -> Any:
    text = text.replace(_NO_BREAK_SPACE, " ")
    try:
        # YAML 1.2, in which 1e-3 and 2e6 are numbers. A repeated key is an error.
        check_yaml(name, YAML(typ="safe", pure=True).parse(text))
        return YAML(typ="safe", pure=True).load(text)
    except ConfigError:
        raise
    except Exception as error:  # Odd tags, keys and directives raise plain Python errors.
        mark = getattr(error, "problem_mark", None)
        cause = f"line {mark.line + 1}: {error.problem}" if mark else str(error).partition("\n")[0]  # type: ignore[attr-defined]
        advice = next((f"; {advice}" for sign, advice in _ADVICE.items() if sign in cause), "")
        raise ConfigError(f"{name}: not valid YAML: {cause}{advice}") from None


def _decode(raw: bytes) -> str:
    # YAML detects the encoding as JSON does, from a byte-order mark or the zero bytes in the first characters.
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        # Keys and values are ASCII, so a legacy code page can only be in the comments.
        return raw.decode("utf-8-sig", errors="replace")


def read(name: str, path: Path) -> dict[str, Any]:
    """Return a file's own keys. Errors call the file `name`."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:  # A path with a null character raises ValueError.
        cause = getattr(error, "strerror", error)
        raise ConfigError(f"{name}: {cause}, and not a shipped config ({', '.join(shipped_configs())})") from None
    check_size(name, len(raw))
    text = _decode(raw).rstrip("\x1a")
    values = parse(name, text)
    if not isinstance(values, dict):
        raise ConfigError(f"{name}: {'is empty' if values is None else 'must hold `key: value` lines'}")
    if "base" in values:
        _refuse_blanks(name, text)
    return values


def _refuse_blanks(name: str, text: str) -> None:
    """YAML reads a blank as null, so a section whose lines are all commented out would remove the base's."""
    for key, value in pairwise(YAML(typ="safe", pure=True).parse(text.replace(_NO_BREAK_SPACE, " "))):
        if isinstance(key, ScalarEvent) and isinstance(value, ScalarEvent) and not (value.value or value.style):
            raise ConfigError(
                f"{name}: line {key.start_mark.line + 1}: {key.value} has no value. Give it one, or delete the line"
                + ("" if key.value == "base" else " to keep the base's. To remove a section, write null")
            )
