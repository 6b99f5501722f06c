"""Matching HR files with the files made from them, by name, and reading those on the same levels."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lsr_torch.errors import MediaError
from lsr_torch.media.levels import full_scale, working_levels
from lsr_torch.media.tensors import first_frame

_HR_TAG = re.compile(r"[-_. ](hr|gt)$")
_TAG_START = re.compile(r"[-_. ]|x\d|$")
# x2, LRbicx2 and SRF_2, but neither 640x4 nor x264.
_SCALE_TAG = re.compile(r"(?:(?:^|[-_. ]|lr|bic|bicubic)x|srf_)([2-8])(?!\d)", re.IGNORECASE)


def named_scale(*names: str) -> int | None:
    """The scale in the last of `names` that has a tag such as x2 or SRF_2."""
    scales = [scale for name in names for scale in _SCALE_TAG.findall(name)]
    return int(scales[-1]) if scales else None


def _splits(stem: str) -> Iterator[tuple[str, str]]:
    """Yield each way to cut a name into an image's own name and its tags, the longest name first."""
    for tag in reversed(list(_TAG_START.finditer(stem))):
        yield stem[: tag.start()], stem[tag.start() :]


def _only_best(ranks: Mapping[Path, tuple[int, ...]], counterpart: Path) -> Path:
    best, *others = sorted(ranks, key=ranks.__getitem__, reverse=True)
    if others and ranks[others[0]] == ranks[best]:
        raise MediaError(f"{counterpart}: both {best} and {others[0]} match it by name; give a folder with only one")
    return best


def match_by_name(hr_files: Sequence[Path], candidates: Sequence[Path], scale: int) -> dict[Path, Path]:
    """Map each HR file to its LR or enlarged version among `candidates`. One that has none is left out.

    A version has the HR file's name, less any _HR or _GT, and then any tags: 0001.png matches 0001.jpg, 0001x2.png and
    0001_x2_SR.png, and img_SRF_2_HR.png matches img_SRF_2_LR.png. Files and sub-folders tagged with another scale are
    passed over. Equal names are told apart by their folders, and `MediaError` is raised where they cannot be.
    """
    if not candidates:
        return {}
    by_name = defaultdict(list)
    for hr in hr_files:
        by_name[_HR_TAG.sub("", hr.stem.casefold())].append(hr)
    depth = len(Path(os.path.commonpath([file.absolute().parent for file in candidates])).parts)

    claims: dict[Path, dict[Path, tuple[int, ...]]] = defaultdict(dict)
    for file in candidates:
        name, tags = next((split for split in _splits(file.stem.casefold()) if split[0] in by_name), (None, ""))
        if name is None or named_scale(*file.absolute().parent.parts[depth:], tags) not in (None, scale):
            continue
        folders = set(file.absolute().parent.parts)
        ranks = {
            hr: (len(folders.intersection(hr.absolute().parent.parts)), not tags, hr.suffix == file.suffix)
            for hr in by_name[name]
        }
        owner = _only_best(ranks, file)
        claims[owner][file] = ranks[owner]
    return {hr: _only_best(claims[hr], hr) for hr in hr_files if hr in claims}


def read_counterpart(path: Path, hr_path: Path) -> Tensor:
    """As `read_image`, but with the black and white of the HR file that `path` was made from.

    A deep file's range comes from its own data, which shrinking narrows and enlarging widens, so two files of one
    picture would otherwise be scaled differently.
    """
    frame = first_frame(path)
    levels = working_levels(frame.colour, frame)
    if frame.pixels.dtype != np.uint8:
        hr = first_frame(hr_path)
        if hr.pixels.dtype == np.uint8:
            levels = full_scale(frame.pixels.dtype, frame.white)
        elif hr.pixels.dtype == frame.pixels.dtype:
            levels = working_levels(hr.colour, hr)
    planes = np.ascontiguousarray(frame.colour.transpose(2, 0, 1))
    return torch.from_numpy(levels.normalise(planes)).nan_to_num_().clamp_(0, 1)
