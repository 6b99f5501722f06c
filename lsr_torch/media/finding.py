"""Finding the images among files and folders."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from lsr_torch.errors import MediaError

_SIGNATURES = re.compile(
    rb"\x89PNG|\xff\xd8\xff|II[*+]\0|MM\0[*+]|RIFF....WEBP|....ftypavi[fs]|BM|GIF8|P[1-6f]\s", re.S
)


def _is_image(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(_SIGNATURES.match(file.read(16)))


def find_images(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Return the files named, and the images under the folders named, each folder's in sorted order."""
    images = []
    for path in map(Path, paths):
        if not path.exists():
            raise MediaError(f"{path}: no such file or folder")
        found = [file for file in sorted(path.rglob("*")) if file.is_file() and _is_image(file)]
        if path.is_dir() and not found:
            raise MediaError(f"{path}: the folder holds no images")
        images += found or [path]
    return images
