"""Telling a set's HR images from its LR images, in the layouts that sets are published in."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from lsr_torch.datasets.pairs import ROLE_TAG, named_after, named_scale
from lsr_torch.errors import MediaError
from lsr_torch.media.finding import find_images, looks_like_image
from lsr_torch.media.tensors import image_size

log = logging.getLogger(__name__)

Paths = Sequence[str | os.PathLike[str]]
Names = dict[Path, tuple[str, ...]]

# Common words, which count only as a folder's whole name, and only if its files pair up.
_PLAIN_FOLDER = re.compile(
    r"(?:(?:train|val|valid|test)[-_ ])?"
    r"(?:(?P<hr>high|large|target|label|original)|(?P<lr>low|small|input|data))s?(?:[-_ ]?x\d)?",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    """A set's HR images for one scale, and the LR images that may go with them. `lr` is None if it has none at all."""

    hr: list[Path]
    lr: list[Path] | None


def _tagged_role(parts: tuple[str, ...]) -> str | None:
    roles = [{tag.lastgroup for tag in ROLE_TAG.finditer(part)} for part in parts]
    return "lr" if {"lr"} in roles else "hr" if {"hr"} in roles else None


def _plain_role(parts: tuple[str, ...]) -> str | None:
    return next((found.lastgroup for part in reversed(parts[:-1]) if (found := _PLAIN_FOLDER.fullmatch(part))), None)


def _mostly_paired(hr: list[Path], lr: list[Path]) -> bool:
    return 2 * len({file for _, originals, _ in named_after(hr, lr) for file in originals}) > len(hr)


def _is_smaller(file: Path, original: Path) -> bool:
    try:
        return image_size(file) < image_size(original)
    except MediaError:  # Reading it reports the damage.
        return True


def _roles(names: Names) -> tuple[list[Path], list[Path]] | None:
    """Return the HR files and the LR files, if the names show that there are both."""
    tagged = {file: _tagged_role(parts) for file, parts in names.items()}
    hr, lr, rest = ([file for file in names if tagged[file] == role] for role in ("hr", "lr", None))
    if hr and lr:
        return hr, lr
    if lr:
        return (rest, lr) if _mostly_paired(rest, lr) else None
    if hr:
        smaller = [file for file, originals, _ in named_after(hr, rest) if _is_smaller(file, originals[0])]
        return (hr, smaller) if 2 * len(smaller) > len(rest) else None
    plain = {file: _plain_role(parts) for file, parts in names.items()}
    hr, lr = ([file for file in names if plain[file] == role] for role in ("hr", "lr"))
    return (hr, lr) if _mostly_paired(hr, lr) else None


def _layout(folder: Path, files: list[Path], scale: int) -> Layout:
    names = {file: Path(os.path.relpath(file, folder)).with_suffix("").parts for file in files}
    if (roles := _roles(names)) is None:
        return Layout(files, None)
    if others := len(files) - sum(map(len, roles)):
        log.warning("%s: passed over %d images that are named neither HR nor LR", folder, others)
    # Some sets have separate HR images for each scale. Their names, or the LR files beside them, show which scale.
    hr, lr = ([file for file in role if named_scale(*names[file]) in (None, scale)] for role in roles)
    if not hr:
        own = named_scale(*names[roles[0][0]])
        raise MediaError(f"{folder}: all its HR images are named for other scales than x{scale}, such as x{own}")
    for_others = {file.parent for file in roles[1]} - {file.parent for file in lr}
    return Layout([file for file in hr if file.parent not in for_others] or hr, lr)


def _joint_layout(paths: Paths, scale: int) -> Layout:
    """Each folder is laid out by itself, and the files that are given one by one go together."""
    groups = [(Path(path), find_images([path])) for path in paths if os.path.isdir(path)]
    loose = [Path(path) for path in paths if not os.path.isdir(path)]
    if not groups or any(not file.exists() or looks_like_image(file) for file in loose):
        files = find_images(loose)
        groups.append((Path(os.path.commonpath([file.absolute().parent for file in files])), files))
    layouts = [_layout(folder, files, scale) for folder, files in groups]
    with_lr = [layout.lr for layout in layouts if layout.lr is not None]
    hr = [file for layout in layouts for file in layout.hr]
    return Layout(hr, [file for files in with_lr for file in files] if with_lr else None)


def _without(files: list[Path], others: list[Path]) -> list[Path]:
    # Only folders are resolved: a file may be a link to another of the set.
    def place(file: Path) -> Path:
        return file.parent.resolve() / file.name

    unwanted = set(map(place, others))
    return [file for file in files if place(file) not in unwanted]


def find_layout(paths: Paths, lr_paths: Paths, scale: int) -> Layout:
    """List the HR images in `paths`, and the LR images in `lr_paths` or else among them.

    The two may be one folder, or either may lie inside the other. No file is ever both HR and LR.
    """
    hr, lr = _joint_layout(paths, scale)
    if not lr_paths or list(map(os.path.realpath, lr_paths)) == list(map(os.path.realpath, paths)):
        return Layout(hr, lr)
    given = _joint_layout(lr_paths, scale)
    lr = given.hr if given.lr is None else given.lr
    if outside := _without(hr, lr):
        return Layout(outside, lr)
    return Layout(hr, _without(lr, hr) or None)
