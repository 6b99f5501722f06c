"""What `lsr upscale` gains over Lanczos on files as people have them: shrunk by other tools, and compressed.

Pillow and x264 make the inputs, and Pillow the baseline, so that none shares code with the models' training.
"""

import logging
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from lsr_torch.errors import MediaError
from lsr_torch.evaluation.names import distinct_names
from lsr_torch.evaluation.video import crop_for_h264
from lsr_torch.extras import require_extra
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.resize import crop_to_multiple
from lsr_torch.media import find_images, read_image, read_luma
from lsr_torch.metrics import PSNR
from lsr_torch.plain_text import table

log = logging.getLogger(__name__)

# Runs `lsr upscale` with these arguments.
Upscale = Callable[[list[str]], None]
Row = dict[str, Any]

BORDER = 4
CLIP_BORDER = 2  # The scale, as in the other scores of video.
MIN_SIDE = 16
CLIP_SCALE = 2
CRFS = (23, 28)


class Input(NamedTuple):
    """How a picture becomes a small file: a PNG, or Pillow's default JPEG at `quality`."""

    label: str
    kernel: Image.Resampling = Image.Resampling.BICUBIC
    quality: int | None = None
    scale: int = 2


_BOX = Input("Box, PNG", Image.Resampling.BOX)
PHOTO_INPUTS = (
    Input("Bicubic, PNG"),
    _BOX,
    *(Input(f"JPEG {quality}", quality=quality) for quality in (90, 75, 50, 30)),
    Input("JPEG 75", quality=75, scale=4),
)


def _to_pillow(image: Tensor) -> Image.Image:
    return Image.fromarray((image * WHITE).round().byte().permute(1, 2, 0).squeeze(-1).numpy())


def _resized(picture: Image.Image, factor: float, kernel: Image.Resampling) -> Image.Image:
    return picture.resize((round(picture.width * factor), round(picture.height * factor)), kernel)


def _gain(hr: Image.Image, lr: Image.Image, sr: Image.Image, border: int) -> float:
    def planes(picture: Image.Image) -> Tensor:
        return torch.from_numpy(np.atleast_3d(np.array(picture.convert(hr.mode)))).permute(2, 0, 1)[None] / WHITE

    truth, lanczos = planes(hr), lr.resize(hr.size, Image.Resampling.LANCZOS)
    ours, baseline = (float(PSNR(border, rgb=True)(planes(picture), truth)) for picture in (sr, lanczos))
    return 0.0 if ours == baseline else ours - baseline  # Both are infinite on a flat picture.


def _row(name: str, label: str, scale: int, channels: str, gains: Mapping[str, float]) -> Row:
    worst = min(gains, key=gains.__getitem__)
    row = {"set": name, "input": label, "scale": scale, "channels": channels, "gain": fmean(gains.values())}
    log.info("%s, x%d, %s: %+.2f dB", name, scale, label, row["gain"])
    return row | {"worst_gain": gains[worst], "worst": worst, "gains": dict(gains)}


def _original(path: Path, scale: int, read: Callable[[Path], Tensor] = read_image) -> Image.Image:
    image = read(path)
    if min(image.shape[-2:]) < MIN_SIDE:
        raise MediaError(f"{path}: it is too small; scoring needs {MIN_SIDE} pixels a side")
    return _to_pillow(crop_to_multiple(image, scale))


def _picture_gains(files: Sequence[Path], made: Input, upscale: Upscale) -> Iterator[float]:
    with tempfile.TemporaryDirectory() as scratch:
        small, large = Path(scratch, "small"), Path(scratch, "large")
        small.mkdir()
        suffix, options = (".png", {}) if made.quality is None else (".jpg", {"quality": made.quality})
        for index, file in enumerate(files):
            lr = _resized(_original(file, made.scale), 1 / made.scale, made.kernel)
            lr.save(small / f"{index}{suffix}", None, **options)
        upscale([str(small), "--out", str(large), "--scale", str(made.scale), "--format", "png"])
        for index, file in enumerate(files):
            with Image.open(small / f"{index}{suffix}") as lr, Image.open(large / f"{index}.png") as sr:
                yield _gain(_original(file, made.scale), lr, sr, BORDER)


def _clip_gains(files: Sequence[Path], crf: int, upscale: Upscale) -> Iterator[float]:
    from lsr_torch.evaluation.luma_clips import read_lumas, write_h264

    frames = [_original(file, CLIP_SCALE, lambda path: crop_for_h264(read_luma(path), CLIP_SCALE)) for file in files]
    if len({frame.size for frame in frames}) > 1:
        raise MediaError(f"{files[0].parent}: a clip's frames must all be of one size")
    with tempfile.TemporaryDirectory() as scratch:
        small, large = Path(scratch, "small.mp4"), Path(scratch, "large.mkv")
        write_h264(
            small, [np.array(_resized(frame, 1 / CLIP_SCALE, Image.Resampling.BICUBIC)) for frame in frames], crf
        )
        upscale([str(small), "--out", str(large), "--scale", str(CLIP_SCALE), "--codec", "ffv1"])
        for hr, lr, sr in zip(frames, read_lumas(small), read_lumas(large), strict=True):
            yield _gain(hr, Image.fromarray(lr), Image.fromarray(sr), CLIP_BORDER)


def score_real_files(
    photos: Sequence[Path], screens: Sequence[Path], clips: Sequence[Path], upscale: Upscale
) -> list[Row]:
    """Return a row for each folder and kind of input, with the mean gain in dB and that of each picture or frame."""
    if clips:
        require_extra("video", "Scoring clips")
    folders = [*photos, *screens, *clips]
    names = dict(zip(folders, distinct_names(folders), strict=True))
    # List the files first, so that a wrong folder fails at once.
    files = {folder: find_images([folder]) for folder in folders}

    def by_name(folder: Path, gains: Iterator[float]) -> dict[str, float]:
        top = folder if folder.is_dir() else folder.parent
        return {file.relative_to(top).as_posix(): gain for file, gain in zip(files[folder], gains, strict=True)}

    cases = [(folder, made) for folder in photos for made in PHOTO_INPUTS] + [(folder, _BOX) for folder in screens]
    rows = []
    for folder, made in cases:
        gains = by_name(folder, _picture_gains(files[folder], made, upscale))
        rows.append(_row(names[folder], made.label, made.scale, "RGB", gains))
    for folder in clips:
        for crf in CRFS:
            gains = by_name(folder, _clip_gains(files[folder], crf, upscale))
            rows.append(_row(names[folder], f"H.264, CRF {crf}", CLIP_SCALE, "luma", gains))
    return rows


def real_files_text(rows: Sequence[Row]) -> str:
    columns = {"Set": "", "Input": "", "Scale": "d", "Scored on": "", "Gain (dB)": "+.2f", "Least": "+.2f", "In": ""}
    keys = ("set", "input", "scale", "channels", "gain", "worst_gain", "worst")
    note = f"Mean and least PSNR gained over Pillow's Lanczos. The border is {BORDER}, or {CLIP_BORDER} for clips."
    return f"{table(columns, ([row[key] for key in keys] for row in rows))}\n\n{note}"
