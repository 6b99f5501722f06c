"""A whole comparison: several methods on several sets, with its reports and pictures."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from torch import Tensor

from lsr_torch.devices import resolve_device
from lsr_torch.errors import MediaError, UsageError
from lsr_torch.evaluation.crops import side_by_side
from lsr_torch.evaluation.datasets import ImageSet, Sample, open_sets
from lsr_torch.evaluation.methods import load_enlargers, open_methods
from lsr_torch.evaluation.protocol import Protocol, Score
from lsr_torch.evaluation.reports import check_report_path, write_report
from lsr_torch.evaluation.scoring import SetResult, score_set
from lsr_torch.media import write_image
from lsr_torch.models.shipped import DEFAULT_MODEL

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Comparison:
    """The arguments of `lsr eval`."""

    folders: Sequence[Path]
    models: Sequence[str]
    outputs: Sequence[Path]
    lr_folders: Sequence[Path]
    scale: int | None
    window: str
    shrink: str | None
    jpeg_quality: int | None
    rgb: bool
    reports: Sequence[Path]
    crops: Path | None
    crop_size: int
    crop_at: tuple[int, int] | None
    device: str
    backend: str

    def run(self) -> list[SetResult]:
        """Score every set and write the crops. A set in which no image could be scored has no result."""
        self._check_destinations()
        device = resolve_device(self.device)
        models = self.models if self.models or self.outputs else [DEFAULT_MODEL]
        enlargers, scale = load_enlargers(models, self.scale, device, self.backend)
        protocol = Protocol(scale, self.window, self.shrink, self.jpeg_quality, self.rgb)
        sets = open_sets(self.folders, protocol, self.lr_folders)
        methods = open_methods(enlargers, self.outputs, sets, protocol)
        results = []
        for images in sets:
            observer = partial(self._write_crops, self.crops, images) if self.crops else None
            if (result := score_set(images, methods, protocol, device, observer)).scores:
                results.append(result)
            else:
                log.warning("Skipped the set %s: none of its images could be scored", images.name)
        if not results:
            raise MediaError(f"no image in {', '.join(map(str, self.folders))} could be scored")
        return results

    def write_reports(self, results: Sequence[SetResult]) -> None:
        for path in self.reports:
            write_report(path, results)

    def _check_destinations(self) -> None:
        for path in self.reports:
            check_report_path(path)
        if self.crops is None:
            if self.crop_at:
                raise UsageError("--crop-at needs --crops, the folder to write to")
            return
        for folder in (*self.folders, *self.lr_folders, *self.outputs):
            if self.crops.resolve().is_relative_to(folder.resolve()):
                raise UsageError(f"--crops {self.crops} is inside {folder}, so the next run would score the crops")

    def _write_crops(
        self,
        folder: Path,
        images: ImageSet,
        sample: Sample,
        enlarged: Mapping[str, Tensor],
        scores: Mapping[str, Score],
    ) -> None:
        # Any other extension is kept, because a.png and a.jpg are two images.
        target = folder / f"{images.name}_crops" / images.image_name(sample.path).removesuffix(".png")
        picture = side_by_side(sample, enlarged, scores, self.crop_size, self.crop_at)
        write_image(f"{target}.png", picture)
