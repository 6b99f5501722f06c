"""Showing a model at work on a photo that comes with scikit-image."""

from pathlib import Path

import torch
from skimage.data import astronaut

from lsr_torch.devices import resolve_device
from lsr_torch.evaluation.crops import side_by_side
from lsr_torch.evaluation.datasets import shrunk_sample
from lsr_torch.evaluation.methods import load_enlargers, open_methods
from lsr_torch.evaluation.protocol import Protocol
from lsr_torch.evaluation.scoring import SetResult
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.resize import crop_to_multiple
from lsr_torch.media import write_image
from lsr_torch.models.shipped import DEFAULT_MODEL

# NASA's portrait of Eileen Collins, in the public domain. It is in scikit-image's wheel, so nothing is downloaded.
_NAME = "astronaut"
_CROP_CORNER, _CROP_SIDE = (122, 340), 96  # The badge on the suit.


@torch.no_grad()
def run_demo(out: Path, model: str | None, scale: int | None, device: str, backend: str) -> SetResult:
    """Shrink the photo, enlarge it by bicubic and by `model`, and write a part of each beside the original."""
    target, models = resolve_device(device), ["bicubic", model or DEFAULT_MODEL]
    enlargers, scale = load_enlargers(models, scale, target, backend)
    protocol = Protocol(scale)
    methods = open_methods(enlargers, (), (), protocol)
    photo = crop_to_multiple(torch.from_numpy(astronaut()).permute(2, 0, 1)[None].to(target) / WHITE, protocol.scale)
    sample = shrunk_sample(Path(_NAME), photo, protocol)
    enlarged = {name: method(sample) for name, method in methods.items()}
    scores = {name: protocol.score(sr, sample.hr) for name, sr in enlarged.items()}
    write_image(out, side_by_side(sample, enlarged, scores, _CROP_SIDE, _CROP_CORNER))
    return SetResult(_NAME, protocol.describe(), {_NAME: scores})
