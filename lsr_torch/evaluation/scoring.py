"""Running methods over a set of images."""

import logging
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from lsr_torch.datasets.lookalikes import fingerprint_of, warn_of_two_sizes
from lsr_torch.devices import resolve_device
from lsr_torch.errors import MediaError
from lsr_torch.evaluation.datasets import ImageSet, Sample, open_sets
from lsr_torch.evaluation.methods import Enlarger, Method, as_method
from lsr_torch.evaluation.protocol import DEFAULT_SCALE, Protocol, Score, mean_score
from lsr_torch.progress import progress_bar

log = logging.getLogger(__name__)

# Receives a sample, and each method's enlargement of it and score.
Observer = Callable[[Sample, Mapping[str, Tensor], Mapping[str, Score]], None]


@dataclass
class SetResult:
    """`scores` is by image and then by method. `skipped` gives the reason for each image that has none."""

    name: str
    protocol: str
    scores: dict[str, dict[str, Score]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def mean(self, method: str) -> Score:
        return mean_score(by_method[method] for by_method in self.scores.values())


@torch.no_grad()
def score_set(
    images: ImageSet,
    methods: Mapping[str, Method],
    protocol: Protocol,
    device: torch.device,
    observer: Observer | None = None,
) -> SetResult:
    """Score each image. One that fails for any method is skipped for all, so that the means can be compared."""
    result = SetResult(images.name, protocol.describe(lr_files=images.lr_files is not None))
    fingerprints = {}
    for path in progress_bar(images.hr_files, desc=images.name, unit="image", leave=False, disable=None):
        try:
            sample = images.read(path, protocol, device)
            fingerprints[path] = fingerprint_of(sample.hr[0])
            enlarged = {name: method(sample) for name, method in methods.items()}
        except MediaError as error:
            _warn(f"Skipped {error}")
            result.skipped[images.image_name(path)] = str(error)
            continue
        scores = {name: protocol.score(sr, sample.hr) for name, sr in enlarged.items()}
        result.scores[images.image_name(path)] = scores
        for name, score in scores.items():
            if not math.isfinite(score.psnr):
                _warn(f"{path}: {name} has a PSNR of {score.psnr}, and so has its mean")
        if observer:
            observer(sample, enlarged, scores)
    warn_of_two_sizes(fingerprints)
    return result


def _warn(message: str) -> None:
    with tqdm.external_write_mode():
        log.warning(message)


def evaluate(
    model: Enlarger,
    folder: str | os.PathLike[str],
    scale: int | None = None,
    *,
    window: str = "gaussian",
    shrink: str | None = None,
    jpeg_quality: int | None = None,
    rgb: bool = False,
    device: str | torch.device | None = None,
) -> Score:
    """Score a model on a folder of images by the super-resolution papers' protocol, as `lsr eval` does.

    An image that cannot be scored is skipped, with a warning to the `lsr_torch` logger.

    Args:
        model: Any callable from float luma (1, 1, H, W) in [0, 1] to (1, 1, scale * H, scale * W).
        folder: The originals. If the folder also holds low-resolution versions of them, those are the inputs.
        scale: The factor of enlargement. The default is the model's attribute `scale`, or else 2.
        window: SSIM's window, which is "gaussian" or "uniform".
        shrink: "bicubic" or "box", to make the inputs that way even if the folder has its own.
        jpeg_quality: If it is given, the inputs are made by shrinking, and then saved as JPEG at this quality.
        rgb: Whether the model takes and gives three channels, which are then all scored.
        device: Where the inputs are put. The default is the model's attribute `device`, or else the CPU.

    Returns:
        A named tuple of the mean `psnr` in dB and the mean `ssim`.

    Raises:
        MediaError: If the folder is missing, or none of its images can be scored.
        UsageError: If an argument is wrong.

    Examples:
        >>> import torch, lsr_torch
        >>> from lsr_torch.evaluation import evaluate
        >>> ours = evaluate(lsr_torch.load("fast"), "photos")
        >>> bilinear = evaluate(torch.nn.Upsample(scale_factor=2, mode="bilinear"), "photos")
        >>> ours.psnr > bilinear.psnr
        True
    """
    protocol = Protocol(
        getattr(model, "scale", DEFAULT_SCALE) if scale is None else scale, window, shrink, jpeg_quality, rgb
    )
    target = resolve_device(getattr(model, "device", "cpu") if device is None else device)
    (images,) = open_sets([Path(folder)], protocol)
    result = score_set(images, {"model": as_method(model)}, protocol, target)
    if not result.scores:
        raise MediaError(f"{folder}: no image could be scored, starting with {next(iter(result.skipped.values()))}")
    return result.mean("model")
