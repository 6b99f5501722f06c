"""World files: six numbers in a text file beside a picture, which place it on a map."""

import os
from pathlib import Path

import numpy as np

from lsr_torch.atomic import atomic_path
from lsr_torch.media.picture import Size

_MAX_BYTES = 2**16


def _suffixes(picture: Path) -> list[str]:
    """`.tfw`, `.tifw` or `.wld` for a `.tif`, in its own case first."""
    suffix = picture.suffix.lower()
    names = [f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld"] if suffix else []
    cases = (str.upper, str.lower) if picture.suffix.isupper() else (str.lower, str.upper)
    return [case(name) for case in cases for name in names]


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_MAX_BYTES)


def _write(path: Path, content: bytes) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def carry_world_file(source: Path, target: Path, old: Size, new: Size) -> list[str]:
    """Give `target` the world file and `.prj` that `source` has, if any. Return a sentence on what stops that."""
    own = next(filter(os.path.isfile, map(source.with_suffix, _suffixes(source))), None)
    if own is None or not target.suffix:
        return []
    try:
        # The steps on the ground for a column and for a row, and the centre of the first pixel.
        column, row, centre = np.array(_read(own).replace(b",", b".").split(), float).reshape(3, 2)
    except ValueError:
        return [f"its world file {own.name} is damaged, so it is left out"]
    carried = target.with_suffix(_suffixes(target)[0])
    if carried.exists() and carried.samefile(own):
        return [f"the output would share the world file {own.name}, which stays as it is"]
    new_column, new_row = column * old[1] / new[1], row * old[0] / new[0]
    numbers = np.concatenate([new_column, new_row, centre + (new_column - column + new_row - row) / 2])
    _write(carried, "".join(f"{number!r}\n" for number in numbers.tolist()).encode())
    projection, copy = source.with_suffix(".prj"), target.with_suffix(".prj")
    if projection.is_file() and not copy.exists():
        _write(copy, _read(projection))
    elif projection.is_file() and _read(copy) != _read(projection):  # It may be a shapefile's.
        return [f"{copy} states another projection than {projection.name}, and stays as it is"]
    return []
