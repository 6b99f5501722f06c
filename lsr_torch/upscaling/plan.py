"""Which files a batch reads and where each one goes, settled before any work."""

import logging
import os
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from lsr_torch.errors import MediaError, UsageError
from lsr_torch.media.comics import COMIC_SUFFIX, is_comic
from lsr_torch.media.finding import looks_like_image, walk
from lsr_torch.media.formats import Format, format_by_content, format_by_suffix
from lsr_torch.media.unreadable import why_unreadable
from lsr_torch.media.video import looks_like_clip, output_suffix
from lsr_torch.upscaling.image import check_comic_name, format_for_output

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path
    kind: Format | None = None  # None keeps the source's format
    is_clip: bool = False
    is_comic: bool = False


@dataclass
class Plan:
    jobs: list[Job] = field(default_factory=list)
    errors: list[MediaError] = field(default_factory=list)  # one for each input that gives no job
    passed_over: int = 0


def _identity(path: Path) -> str:
    """One string for all the spellings of a path."""
    real = os.path.realpath(path)
    return real.casefold() if sys.platform in ("darwin", "win32") else real


def is_clip(path: Path) -> bool:
    """Images come first, because AVIF, HEIC and Canon's raw files share their container with MP4."""
    try:
        return format_by_content(path) is None and not why_unreadable(path) and looks_like_clip(path)
    except OSError:
        return False


def _why_refused(path: Path) -> str | None:
    with suppress(OSError):
        return None if is_comic(path) else why_unreadable(path)
    return None


def _is_input(path: Path) -> bool:
    """Whether a file in a folder is to be enlarged. A PDF or an array often lies beside pictures, and is no failure."""
    if looks_like_image(path) or is_clip(path) or is_comic(path):
        return True
    if reason := _why_refused(path):
        log.warning("Passing over %s: %s", path, reason)
    return False


def _job(source: Path, target: Path, kind: Format | None) -> Job:
    if is_comic(source):
        name = target if target.suffix.lower() == COMIC_SUFFIX else target.with_suffix(COMIC_SUFFIX)
        return Job(source, name, kind, is_comic=True)
    if is_clip(source):
        return Job(source, target.with_suffix(output_suffix(source)), is_clip=True)
    if kind and format_by_suffix(target) is not kind:
        target = target.with_suffix(kind.suffixes[0])
    return Job(source, target, kind)


def _named_job(source: Path, target: Path, kind: Format | None) -> Job:
    """A job whose output the user named in full."""
    if _why_refused(source):  # That is the error to report, whatever the output's name is.
        return Job(source, target)
    if is_comic(source):
        check_comic_name(target)
        return Job(source, target, kind, is_comic=True)
    if is_clip(source):
        return Job(source, target, is_clip=True)
    return Job(source, target, format_for_output(source, target, kind))


def _folder_beside(folder: Path, tag: str) -> Path:
    named = folder if folder.name not in ("", "..") else folder.resolve()
    return named.parent / f"{named.name}{tag}"


def names_a_file(out: str) -> bool:
    """Whether the output for one input file is a file, and not a folder to put it in."""
    return bool(Path(out).suffix) and not (out.endswith(("/", os.sep)) or os.path.isdir(out))


def _disambiguated(jobs: list[Job]) -> list[Job]:
    """Where `a.avi` and `a.mkv` would both become `a.mkv`, the one that changes container becomes `a.avi.mkv`."""
    claims = Counter(target for _, target in {(_identity(job.source), _identity(job.target)) for job in jobs})
    return [
        replace(job, target=job.target.with_name(job.target.stem + job.source.suffix + job.target.suffix))
        if (job.is_clip or job.is_comic)
        and job.source.suffix != job.target.suffix
        and claims[_identity(job.target)] > 1
        else job
        for job in jobs
    ]


def _without_clashes(jobs: list[Job], sources: set[str], overwrite: bool) -> list[Job]:
    """Drop repeats of one job, and refuse any other two that meet."""
    by_target: dict[str, Job] = {}
    for job in jobs:
        source, target = _identity(job.source), _identity(job.target)
        # Without --overwrite, a target that is another input is skipped like any existing output. That happens when
        # `*.jpg` is enlarged twice.
        if target == source or (overwrite and target in sources):
            raise UsageError(f"{job.target} is an input, and an input is never written over; choose another output")
        other = by_target.setdefault(target, job)
        if _identity(other.source) != source:
            raise UsageError(f"{other.source} and {job.source} would both be written to {job.target}")
    return list(by_target.values())


def plan_batch(inputs: list[Path], out: str | None, tag: str, kind: Format | None, overwrite: bool) -> Plan:
    """Pair each input file with its output. Without `out`, names gain `tag`; with `kind`, they get its extension."""
    plan = Plan()
    is_one_file = len(inputs) == 1 and not os.path.isdir(inputs[0])
    is_named = out is not None and is_one_file and names_a_file(out)
    if out is not None and not is_named and os.path.isfile(out):
        raise UsageError(f"{out} is a file, but these inputs need an output folder")
    folders = {path: Path(out) if out else _folder_beside(path, tag) for path in inputs if os.path.isdir(path)}
    outputs = {folder.resolve() for folder in folders.values()}
    for path in inputs:
        if path in folders:
            files = list(walk(path, outputs))
            found = list(filter(_is_input, files))
            plan.jobs += [_job(file, folders[path] / file.relative_to(path), kind) for file in found]
            plan.passed_over += len(files) - len(found)
            if not found:
                plan.errors.append(MediaError(f"{path}: the folder holds no images or clips"))
        elif not os.path.isfile(path):
            plan.errors.append(MediaError(f"{path}: no such file or folder"))
        elif out is None:
            plan.jobs.append(_job(path, path.with_stem(path.stem + tag), kind))
        else:
            plan.jobs.append(_named_job(path, Path(out), kind) if is_named else _job(path, Path(out, path.name), kind))
    # An unreadable file reserves no output name, since the JPEG beside a raw file may need the same one.
    refusals = {job: MediaError(f"{job.source}: {why}") for job in plan.jobs if (why := _why_refused(job.source))}
    plan.errors += refusals.values()
    jobs = _disambiguated([job for job in plan.jobs if job not in refusals])
    plan.jobs = _without_clashes(jobs, {_identity(job.source) for job in plan.jobs}, overwrite)
    return plan
