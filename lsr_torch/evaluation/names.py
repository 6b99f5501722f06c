"""What to call sets and methods in a report."""

import os
from collections.abc import Sequence
from pathlib import Path


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """Name each path by its last part, with as many parent folders as tell it from the others."""
    all_parts = [Path(os.path.abspath(path)).parts[1:] for path in paths]

    def name(parts: tuple[str, ...]) -> str:
        depth = 1
        while any(other != parts and other[-depth:] == parts[-depth:] for other in all_parts):
            depth += 1
        return "/".join(parts[-depth:])

    return [name(parts) for parts in all_parts]


def printable(name: str) -> str:
    """Spell out line ends, terminal escapes and undecodable bytes, all of which a file name may hold."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name)
