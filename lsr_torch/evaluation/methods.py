"""What can be scored: models, interpolation, SRCNN, and folders of another method's outputs."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from lsr_torch.devices import full_precision
from lsr_torch.errors import MediaError, UsageError
from lsr_torch.evaluation.datasets import ImageSet, Sample, read_version
from lsr_torch.evaluation.names import distinct_names
from lsr_torch.evaluation.networks import SRCNN, holds_srcnn, load_srcnn
from lsr_torch.evaluation.protocol import DEFAULT_SCALE
from lsr_torch.imaging.resize import enlarge
from lsr_torch.media import find_images
from lsr_torch.media.pairs import match_by_name, named_scale
from lsr_torch.models.files import load
from lsr_torch.models.shipped import SHIPPED
from lsr_torch.models.tiling import in_tiles

INTERPOLATIONS = ("bicubic", "lanczos")
_SRCNN_TILE = 512  # In HR pixels. Its 64 channels would otherwise take gigabytes on a photo.

Enlarger = Callable[[Tensor], Tensor]
# Gives a sample's enlarged luma, or raises `MediaError` if it has none.
Method = Callable[[Sample], Tensor]


def as_method(enlarger: Enlarger) -> Method:
    # A copy, so that a method that works in place does not change the next one's input.
    return lambda sample: enlarger(sample.lr.clone())


def _is_file(model: str) -> bool:
    return model not in (*INTERPOLATIONS, *SHIPPED)


def own_scale(models: Sequence[str]) -> int:
    """The scale of the first model that has only one. SRCNN's is in its file name, as in x3.safetensors."""
    for path in map(Path, filter(_is_file, models)):
        if scale := (named_scale(path.stem) if holds_srcnn(path) else load(path).scale):
            return scale
    return DEFAULT_SCALE


def _run_srcnn(network: SRCNN, lr: Tensor) -> Tensor:
    with full_precision(lr.device):
        return in_tiles(network, lr, network.scale, max(_SRCNN_TILE // network.scale, 1), network.reach)


def load_enlarger(model: str, scale: int, device: torch.device, backend: str = "auto") -> Enlarger:
    """Load an interpolation or a shipped model by its name, or a model or SRCNN's weights from a file."""
    if model in INTERPOLATIONS:
        return partial(enlarge, scale=scale, kernel=model)
    path = Path(model)
    if not (_is_file(model) and holds_srcnn(path)):
        return load(model, scale, device, backend)
    if (named := named_scale(path.stem)) not in (None, scale):
        raise UsageError(f"{path} is named for scale {named}, not {scale}")
    return partial(_run_srcnn, load_srcnn(path, scale).to(device))


def _folder_method(folder: Path, sets: Sequence[ImageSet], scale: int) -> Method:
    files: dict[Path, Path] = {}
    for images in sets:
        own_folder = folder / images.name
        files |= match_by_name(images.hr_files, find_images([own_folder if own_folder.is_dir() else folder]), scale)

    def read(sample: Sample) -> Tensor:
        if sample.path not in files:
            raise MediaError(f"{sample.path}: no image at x{scale} in {folder} matches its name")
        return read_version(files[sample.path], sample.path, sample.original, scale)

    return read


def _names(models: Sequence[str], outputs: Sequence[Path]) -> list[str]:
    """Name each method briefly, or as it was given where two would have one name."""
    brief = ["SRCNN" if holds_srcnn(Path(model)) else Path(model).stem for model in models]
    brief += distinct_names(outputs)
    given = [*models, *(f"{folder}/" for folder in outputs)]
    counts = Counter(brief)
    return [name if counts[name] == 1 else whole for name, whole in zip(brief, given, strict=True)]


def open_methods(
    models: Sequence[str],
    outputs: Sequence[Path],
    sets: Sequence[ImageSet],
    scale: int,
    device: torch.device,
    backend: str,
) -> dict[str, Method]:
    """Return the methods by name: the models first, then the folders of outputs for `sets`."""
    models, outputs = list(dict.fromkeys(models)), list(dict.fromkeys(outputs))
    methods = [as_method(load_enlarger(model, scale, device, backend)) for model in models]
    methods += [_folder_method(folder, sets, scale) for folder in outputs]
    return dict(zip(_names(models, outputs), methods, strict=True))
