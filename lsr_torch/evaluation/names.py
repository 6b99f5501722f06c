"""What to call sets and methods in a report."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

_OTHER_NAMES = {"b100": "bsd100", "bsds100": "bsd100"}


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """Name each path by its last part, with as many parent folders as tell it from the others."""
    all_parts = [Path(os.path.abspath(path)).parts[1:] for path in paths]

    def name(parts: tuple[str, ...]) -> str:
        depth = 1
        while any(other != parts and other[-depth:] == parts[-depth:] for other in all_parts):
            depth += 1
        return "/".join(parts[-depth:])

    return [name(parts) for parts in all_parts]


def brief_names(brief: Mapping[str, str]) -> dict[str, str]:
    """Map each method as it was given to its brief name, or to itself where two would share one."""
    counts = Counter(brief.values())
    return {given: name if counts[name] == 1 else given for given, name in brief.items()}


def standard_name(set_name: str) -> str:
    """The name under which published figures for a set are kept, such as "bsd100" for data/B100."""
    name = set_name.rpartition("/")[2].lower()
    return _OTHER_NAMES.get(name, name)
