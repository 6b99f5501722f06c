"""Sets of HR images, with their own LR images if they have any."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import torch
from torch import Tensor

from lsr_torch.errors import MediaError, UsageError
from lsr_torch.evaluation.names import distinct_names
from lsr_torch.evaluation.protocol import Protocol, scored_luma
from lsr_torch.imaging.colour import round_to_8_bits
from lsr_torch.imaging.resize import crop_to_multiple, shrink
from lsr_torch.media import find_images, read_image
from lsr_torch.media.pairs import match_by_name, named_scale, read_counterpart

log = logging.getLogger(__name__)

_HR_ROLE = re.compile(r"(^|[-_. ])(hr|gt|gtmod\d+)$", re.IGNORECASE)
_LR_ROLE = re.compile(r"(^|[-_. ])lr($|[-_. ]|bic|x\d)", re.IGNORECASE)


@dataclass(frozen=True)
class Sample:
    """An original (1, 1 or 3, H, W) cropped to a multiple of the scale, its luma, and the luma that a method gets."""

    path: Path
    original: Tensor
    hr: Tensor
    lr: Tensor


@dataclass(frozen=True)
class ImageSet:
    """`lr_files` maps HR files to LR files, and is None if LR images are to be made."""

    name: str
    folder: Path
    hr_files: list[Path]
    lr_files: dict[Path, Path] | None

    def image_name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def read(self, path: Path, protocol: Protocol, device: torch.device) -> Sample:
        """Raise `MediaError` if the image cannot be scored."""
        original = read_image(path)[None].to(device)
        if min(original.shape[-2:]) < protocol.least_side:
            raise MediaError(
                f"{path}: {_size(original)} is too small; scoring needs {protocol.least_side} pixels a side"
            )
        original = crop_to_multiple(original, protocol.scale)
        hr = scored_luma(original)
        if self.lr_files is None:
            return Sample(path, original, hr, protocol.make_lr(hr))
        if path not in self.lr_files:
            raise MediaError(f"{path}: no LR image at x{protocol.scale} matches its name")
        return Sample(path, original, hr, read_version(self.lr_files[path], path, shrink(original, protocol.scale)))


def _size(image: Tensor) -> str:
    return f"{image.shape[-1]}x{image.shape[-2]}"


def read_version(path: Path, hr_path: Path, like: Tensor, scale: int = 1) -> Tensor:
    """Read the luma of a version of `hr_path`. Cropped to a multiple of `scale`, it must have the size of `like`."""
    image = read_counterpart(path, hr_path)[None].to(like.device)
    cropped = crop_to_multiple(image, scale)
    if cropped.shape[-2:] != like.shape[-2:]:
        raise MediaError(f"{path}: it is {_size(image)}, where its HR image calls for {_size(like)}")
    luma = scored_luma(cropped)
    if like.shape[1] == 1 and cropped.shape[1] == 3:
        # A grey original is either the Y of a colour picture, or a grey picture that some tool has saved as RGB.
        grey = round_to_8_bits(cropped.mean(1, keepdim=True))
        return min(luma, grey, key=lambda reading: float((reading - like).square().mean()))
    return luma


def _split_roles(folder: Path, files: list[Path], scale: int) -> tuple[list[Path], list[Path]]:
    """Return the HR files and the LR files. Unless names show that there are both, every file is HR."""
    names = {file: file.relative_to(folder).with_suffix("").parts for file in files}
    lr = [file for file in files if any(map(_LR_ROLE.search, names[file]))]
    hr = [
        file for file in files if any(map(_HR_ROLE.search, names[file])) and not any(map(_LR_ROLE.search, names[file]))
    ]
    if not hr or not lr:
        return files, []
    if others := len(files) - len(hr) - len(lr):
        log.warning("%s: passed over %d images that are named neither HR nor LR", folder, others)
    # Some sets hold a copy of each HR image for each scale.
    if not (hr := [file for file in hr if named_scale(*names[file]) in (None, scale)]):
        raise MediaError(f"{folder}: all its HR images are named for other scales than x{scale}")
    return hr, [file for file in lr if named_scale(*names[file]) in (None, scale)]


def _open_set(name: str, path: Path, lr_folder: Path | None, protocol: Protocol) -> ImageSet:
    folder = path if path.is_dir() else path.parent
    hr, lr = _split_roles(folder, find_images([path]), protocol.scale)
    if lr_folder is not None:
        lr = find_images([lr_folder])
        hr = [file for file in hr if not file.resolve().is_relative_to(lr_folder.resolve())]
        if not hr:
            raise UsageError(f"{path} holds no images besides the LR ones in {lr_folder}")
    lr_files = match_by_name(hr, lr, protocol.scale) if lr and protocol.takes_lr_files else None
    return ImageSet(name, folder, hr, lr_files)


def open_sets(paths: Sequence[Path], protocol: Protocol, lr_folders: Sequence[Path] = ()) -> list[ImageSet]:
    """List the images of each folder, or a single file. `lr_folders` holds a folder for each, or none."""
    if lr_folders and len(lr_folders) != len(paths):
        raise UsageError(f"give --lr once for each HR folder: there are {len(lr_folders)} and {len(paths)}")
    if lr_folders and not protocol.takes_lr_files:
        raise UsageError("--lr gives the LR images, and --shrink and --jpeg make them: choose one way")
    if len(set(map(os.path.abspath, paths))) < len(paths):
        raise UsageError(f"a folder is given twice: {', '.join(map(str, paths))}")
    sources = zip_longest(distinct_names(paths), paths, lr_folders)
    return [_open_set(name, path, lr_folder, protocol) for name, path, lr_folder in sources]
