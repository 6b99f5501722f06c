"""Finding the training images and checking them, without keeping any in memory."""

import hashlib
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from lsr_torch.datasets.layouts import find_layout
from lsr_torch.datasets.lookalikes import Fingerprint, fingerprint_of, warn_of_two_sizes
from lsr_torch.datasets.pairs import check_lr_size, match_by_name, read_counterpart
from lsr_torch.errors import MediaError, TrainingError
from lsr_torch.imaging.colour import to_luma
from lsr_torch.media import read_luma
from lsr_torch.training.runs.workers import Workers

log = logging.getLogger(__name__)

# An image with fewer LR pixels per side than this is all border, and is not worth training on.
MIN_SIDE = 8
Paths = Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class Source:
    """An HR image, with the user's own LR version if there is one."""

    hr: Path
    lr: Path | None
    height: int
    width: int
    digest: str


def read_own_lr(lr: Path, hr: Path) -> Tensor:
    """The luma of a user's LR image, on the levels of its HR image."""
    return to_luma(read_counterpart(lr, hr))


def _inspect(files: tuple[Path, Path | None], scale: int) -> tuple[Source, Fingerprint] | str:
    """Read an image or a pair. Return why it cannot be used, if it cannot."""
    hr, lr = files
    try:
        images = [read_luma(hr), read_own_lr(lr, hr)] if lr else [read_luma(hr)]
        if lr:
            check_lr_size(lr, images[1].shape[-2:], images[0].shape[-2:], scale)
    except MediaError as error:
        return str(error)
    height, width = images[0].shape[-2:]
    if min(height, width) < MIN_SIDE * scale:
        return f"{hr}: {width}x{height} is too small; scale {scale} needs {MIN_SIDE * scale} pixels a side"
    digest = hashlib.sha256()
    for image in images:
        digest.update(image.contiguous().numpy().data)
    return Source(hr, lr, height, width, digest.hexdigest()), fingerprint_of(images[0])


def training_files(data: Paths, lr_data: Paths, scale: int) -> list[tuple[Path, Path | None]]:
    """List each HR image, with its LR image if the user has their own."""
    hr_files, lr_files = find_layout(data, lr_data, scale)
    if not lr_data:
        if lr_files is not None:
            log.warning("Left out the LR images among the data. To train on the pairs, give it as --lr-data too.")
        return [(path, None) for path in hr_files]
    if lr_files is None:
        raise TrainingError(
            f"no usable training image: all {len(hr_files)} were skipped, since they are given as both HR and LR "
            "and no name tells which is which, as a_HR.png beside a_LR.png would"
        )
    pairs = match_by_name(hr_files, lr_files, scale)
    if not pairs:
        raise TrainingError(f"no image in {', '.join(map(str, lr_data))} is named after an HR image, for scale {scale}")
    for path in hr_files:
        if path not in pairs:
            log.warning("Skipped %s: no LR image is named after it", path)
    return list(pairs.items())


def survey(files: Sequence[tuple[Path, Path | None]], scale: int, workers: Workers) -> list[Source]:
    """Return the usable images, and log each one that is skipped."""
    # Paths are made absolute, because workers on other machines have other working directories.
    files = [(hr.absolute(), lr.absolute() if lr else None) for hr, lr in files]
    sources, fingerprints = [], {}
    for result in workers.collect(_inspect, files, scale=scale):
        if isinstance(result, str):
            log.warning("Skipped %s", result)
        else:
            source, fingerprint = result
            sources.append(source)
            fingerprints[source.hr] = fingerprint
    warn_of_two_sizes(fingerprints)
    if not sources:
        raise TrainingError(f"no usable training image: all {len(files)} were skipped, starting with {files[0][0]}")
    return sources
