"""Fitting the classifier behind `--model auto`: `python -m lsr_torch.training.chooser --help`."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from lsr_torch.atomic import atomic_path
from lsr_torch.imaging.colour import LUMA_FLOOR, LUMA_SPAN, to_luma
from lsr_torch.imaging.poses import POSES, apply_pose
from lsr_torch.media import find_images, read_image
from lsr_torch.progress import progress_bar
from lsr_torch.training.config.degradation import Degradation
from lsr_torch.training.data.degradation import degrade
from lsr_torch.upscaling.choosing.classifier import HISTORIES, Classifier, spectra
from lsr_torch.upscaling.choosing.patches import Patches, take_patches


def _only(**kernels: float) -> dict[str, Any]:
    return {"kernels": {"bicubic": 0} | kernels}


_ANY = _only(bicubic=3, box=2, lanczos=1)
# Each way of making an example: its history, its degradation, and the number of examples per photograph and per
# drawing. Most are bicubic or box, which are the hardest to tell apart.
WAYS: list[tuple[str, dict[str, Any] | None, float, float]] = [
    ("bicubic", {}, 6, 1.5),
    ("lanczos", _only(lanczos=1), 1, 0.3),
    ("aliased", _only(box=1), 6, 1.5),
    ("aliased", _only(aliased_bicubic=1, aliased_bilinear=1, nearest=1), 0.5, 0.3),
    ("aliased", _ANY | {"sharpen_share": 1}, 0.5, 0),
    ("aliased", None, 0, 1),  # This is not shrunk, since a renderer already averages over each pixel as box does.
    ("soft", _ANY | {"blur_share": 1, "blur_sigma": (0.45, 1.2)}, 1, 0.2),
    ("noisy", _ANY | {"sensor_share": 1, "sensor_sigma": (1.5, 7)}, 1.3, 0.1),
    ("noisy", _ANY | {"noise_share": 1, "noise_sigma": (2, 12)}, 0.7, 0.1),
    ("lossy", _ANY | {"jpeg_share": 0.4, "jpeg_quality": (30, 92), "webp_share": 0.6, "webp_quality": (40, 90)}, 2, 1),
]
_LR_SIDE = 220
_SCALES = (2, 2, 2, 2, 3, 4)
_GREY_SHARE = 0.3
_BATCH, _BUSY_PER_BAG, _QUIET_PER_BAG = 32, 6, 2
_RATE, _DECAY = 8e-3, 0.05


class Example(NamedTuple):
    patches: Patches
    history: int
    is_drawn: bool


def _view(image: Tensor, side: int, random: np.random.Generator) -> Tensor:
    """A posed crop, at times in grey. It is never the whole picture, so that the grid of cells shifts."""
    rows, columns = (min(whole - max(_SCALES) + 1, side) for whole in image.shape[-2:])
    top, left = random.integers(np.subtract(image.shape[-2:], (rows, columns)) + 1)
    view = apply_pose(image[None, :, top : top + rows, left : left + columns], int(random.integers(POSES)))
    return (to_luma(view) - LUMA_FLOOR) / LUMA_SPAN if len(image) == 3 and random.random() < _GREY_SHARE else view


def make_examples(files: Sequence[Path], is_drawn: bool, random: np.random.Generator) -> Iterator[Example]:
    for file in progress_bar(files, desc="Degrading"):
        image = read_image(file)
        for history, mix, *counts in WAYS:
            for _ in range(int(counts[is_drawn] + random.random())):
                scale = 1 if mix is None else int(random.choice(_SCALES))
                view = _view(image, _LR_SIDE * scale, random)
                lr = view if mix is None else degrade(view, scale, Degradation(**mix), random)
                if patches := take_patches(lr[0].permute(1, 2, 0).numpy(), white=1):
                    yield Example(patches, HISTORIES.index(history), is_drawn)


def fit_classifier(examples: Sequence[Example], steps: int, seed: int) -> Classifier:
    """Fit the classifier. Each step sees only a few of an example's patches, so that it cannot memorise pictures."""
    torch.manual_seed(seed)
    classifier, random = Classifier(), np.random.default_rng(seed)
    optimiser = torch.optim.AdamW(classifier.parameters(), weight_decay=_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, steps, pct_start=0.1)

    def bags(groups: list[np.ndarray], size: int, pose: int) -> Tensor:
        patches = np.concatenate([group[random.integers(len(group), size=size)] for group in groups])
        return spectra(apply_pose(torch.from_numpy(patches), pose).numpy()).unflatten(0, (len(groups), size))

    for step in progress_bar(range(steps), desc="Fitting"):
        patches, histories, drawn = zip(
            *(examples[i] for i in random.integers(len(examples), size=_BATCH)), strict=True
        )
        busy, quiet = map(list, zip(*patches, strict=True))
        logits, drawn_logit = classifier(
            bags(busy, _BUSY_PER_BAG, step % POSES), bags(quiet, _QUIET_PER_BAG, step % POSES)
        )
        loss = cross_entropy(logits, torch.tensor(histories))
        loss += binary_cross_entropy_with_logits(drawn_logit, torch.tensor(drawn).float()) / 2
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return classifier


_FOLDERS: dict[str, Any] = {"multiple": True, "required": True, "type": click.Path(exists=True), "metavar": "DIR"}


@click.command()
@click.argument("out", type=click.Path(dir_okay=False))
@click.option("--photos", **_FOLDERS, help="Lossless photographs. Can be repeated.")
@click.option("--graphics", **_FOLDERS, help="Pictures from `lsr render`. Can be repeated.")
@click.option("--steps", type=click.IntRange(min=20), default=6000, show_default=True)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True)
def command(out: str, photos: tuple[str, ...], graphics: tuple[str, ...], steps: int, seed: int) -> None:
    """Fit the classifier behind --model auto, and write its weights to OUT."""
    random = np.random.default_rng(seed)
    examples = [*make_examples(find_images(photos), False, random), *make_examples(find_images(graphics), True, random)]
    with atomic_path(out) as partial:
        safetensors.torch.save_file(fit_classifier(examples, steps, seed).state_dict(), partial)


if __name__ == "__main__":
    command()
