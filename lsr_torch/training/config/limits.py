"""Limits on a config, far above any real one. A few lines of aliases can stand for a billion values."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import chain
from typing import Any

from ruamel.yaml import events

from lsr_torch.errors import ConfigError

MAX_BYTES = 2**20
MAX_VALUES = 10_000  # Keys, lists and sections count too.
MAX_LEVELS = 20
LONGEST_VALUE = 1000  # Characters.


def check_size(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise ConfigError(f"{name}: is larger than a config's limit of {MAX_BYTES // 2**20} MiB")


def _check(name: str, values: int, levels: int, length: int) -> None:
    if levels > MAX_LEVELS:
        raise ConfigError(f"{name}: is nested deeper than a config's limit of {MAX_LEVELS} levels")
    if values > MAX_VALUES:
        raise ConfigError(f"{name}: expands past a config's limit of {MAX_VALUES:,} keys and values")
    if length > LONGEST_VALUE:
        raise ConfigError(f"{name}: holds a key or value longer than a config's limit of {LONGEST_VALUE:,} characters")


@dataclass
class _Extent:
    """The size of a YAML node, which each alias to it adds again."""

    values: int = 1
    levels: int = 0
    closed: bool = True


def check_yaml(name: str, stream: Iterable[events.Event]) -> None:
    """Check YAML as it is parsed, before anything is built from it, and stop at the first line past a limit."""
    anchors: dict[str, _Extent] = {}
    around = [_Extent()]
    total = 0
    for event in stream:
        place = f"{name}: line {event.start_mark.line + 1}"
        if isinstance(event, events.AliasEvent):
            extent = anchors.get(event.anchor, _Extent())
            if not extent.closed:
                raise ConfigError(f"{place}: the alias *{event.anchor} is nested in itself")
        elif isinstance(event, events.NodeEvent):
            extent = _Extent(levels=1, closed=False) if isinstance(event, events.CollectionStartEvent) else _Extent()
            anchors[event.anchor] = extent
        elif isinstance(event, events.CollectionEndEvent):
            around.pop().closed = True
            continue
        else:
            continue
        total += extent.values
        _check(place, total, len(around) - 1 + extent.levels, len(getattr(event, "value", "")))
        for above, outer in enumerate(reversed(around), 1):
            outer.values += extent.values
            outer.levels = max(outer.levels, above + extent.levels)
        if not extent.closed:
            around.append(extent)


def check_values(name: str, root: Any) -> None:
    """Check Python values, which can share parts or hold themselves as YAML's aliases do."""
    total = 0

    def visit(value: Any, levels: int) -> None:
        nonlocal total
        total += 1
        if isinstance(value, str | bytes):
            _check(name, total, levels, len(value))
        elif isinstance(value, Mapping | Sequence | Set):
            _check(name, total, levels + 1, 0)
            for part in chain.from_iterable(value.items()) if isinstance(value, Mapping) else value:
                visit(part, levels + 1)
        else:
            _check(name, total, levels, value.bit_length() // 4 if isinstance(value, int) else 0)

    visit(root, 0)
