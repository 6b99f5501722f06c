"""Enlarging files and folders, going on past the ones that fail."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from lsr_torch.errors import MediaError, MissingExtraError, UsageError
from lsr_torch.progress import progress_bar
from lsr_torch.upscaling.plan import Job, plan_batch
from lsr_torch.upscaling.retrying import shrinking_tiles
from lsr_torch.upscaling.settings import Settings
from lsr_torch.upscaling.sizing import factor_between

log = logging.getLogger(__name__)


@dataclass
class Tally:
    written: int = 0
    skipped: int = 0
    failed: int = 0
    passed_over: int = 0


class Batch:
    """A batch of files to enlarge. The constructor checks the whole call, so that a wrong one fails before any work."""

    def __init__(self, inputs: list[Path], settings: Settings) -> None:
        self._settings = settings
        kind, self._pictures = settings.output_format(), settings.enlarger()
        self._selector, self._sizing = self._pictures.selector, self._pictures.sizing
        self._plan = plan_batch(inputs, settings.out, self._sizing.tag, kind, settings.overwrite)

    def run(self, on_written: Callable[[Path], None]) -> Tally:
        """Do every job whose output is still to be made, and log each failure."""
        plan = self._plan
        due = [job for job in plan.jobs if self._settings.overwrite or not os.path.isfile(job.target)]
        tally = Tally(skipped=len(plan.jobs) - len(due), failed=len(plan.errors), passed_over=plan.passed_over)
        for problem in plan.errors:
            log.error("Error: %s", problem)
        with logging_redirect_tqdm([logging.getLogger("lsr_torch")]):
            for job in progress_bar(due, desc="Enlarging", unit="file", disable=len(due) < 2):
                if cause := self._attempt(job):
                    log.error("Error: %s", cause)
                    tally.failed += 1
                    continue
                tally.written += 1
                with tqdm.external_write_mode():
                    on_written(job.target)
        return tally

    def _enlarge_image(self, job: Job) -> None:
        (self._pictures.to_comic if job.is_comic else self._pictures.to_file)(job.source, job.target, job.kind)

    def _enlarge_clip(self, job: Job) -> None:
        # Imported here, so that a batch of images does not wait for the video code.
        from lsr_torch.upscaling.video import upscale_video, video_size

        self._settings.check_suits_clip(job.source)
        size, factor, max_pixels = None, self._sizing.scale, self._settings.max_pixels
        if factor is None or factor not in self._selector.default.scales:
            old_size = video_size(job.source, max_pixels=max_pixels)
            size = self._sizing.clip_size(old_size)
            factor = factor_between(old_size, size)
        model = self._selector.for_clip(job.source, factor, max_pixels)
        options = {"size": size, "max_pixels": max_pixels, **self._settings.clip}
        shrinking_tiles(job.source, [model], partial(upscale_video, job.source, job.target, model, **options))

    def _attempt(self, job: Job) -> str | None:
        """Do one job. Return why it failed, or None. An error that would fail every job is raised instead."""
        try:
            (self._enlarge_clip if job.is_clip else self._enlarge_image)(job)
        except MediaError as error:
            return str(error)
        except UsageError as error:
            if job.is_clip and len(self._plan.jobs) > 1:  # A codec may suit one clip's container and not another's.
                return f"{job.source}: {error}"
            raise
        except MissingExtraError as error:
            return f"{job.source}: {error}"
        except OSError as error:
            return f"{error.filename or job.source}: {error.strerror or error}"
        except (MemoryError, torch.OutOfMemoryError):
            return f"{job.source}: there is not enough memory to enlarge it"
        return None
