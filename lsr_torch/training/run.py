"""`train`: from a config and folders of images to a model."""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import cast

import torch
from tqdm import tqdm

from lsr_torch.devices import full_precision, thread_count
from lsr_torch.errors import UsageError
from lsr_torch.extras import require_extra
from lsr_torch.models.card import Card
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.layer import LSR
from lsr_torch.models.network import Network
from lsr_torch.progress import progress_bar
from lsr_torch.training.cascade.chroma import CHROMA_SHARE, train_chroma
from lsr_torch.training.cascade.fine_tuning import ModelSource, fine_tune, starting_point
from lsr_torch.training.cascade.recipe import train_cascade
from lsr_torch.training.config.files import ConfigSource, load_config
from lsr_torch.training.config.schema import CascadeConfig, PaperConfig
from lsr_torch.training.data.corpus import Paths, survey, training_files
from lsr_torch.training.data.validation import validation_scorer
from lsr_torch.training.paper.recipe import train_paper
from lsr_torch.training.runs.device import training_device
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Journal
from lsr_torch.training.runs.memory import plan_memory
from lsr_torch.training.runs.workers import Workers

log = logging.getLogger(__name__)

Folders = Paths | str | os.PathLike[str]
_BAR = "{desc:<16} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"


def train(
    config: ConfigSource | None = None,
    data: Folders = (),
    *,
    init: ModelSource | None = None,
    overrides: Iterable[str] = (),
    lr_data: Folders = (),
    val: Folders = (),
    device: str | torch.device = "auto",
    run_dir: str | os.PathLike[str] | None = None,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> LSR:
    """Train a model on high-resolution (HR) images, or fine-tune one.

    Args:
        config: A shipped config's name, a YAML file, a mapping or a config object. It is optional with `init`.
        data: The HR images: one file or folder, or a list of them.
        init: A cascade to fine-tune, as a shipped name, a file or a model. A model is copied, and stays as it is.
        overrides: Strings of the form `KEY=VALUE`, which change the config.
        lr_data: Your own low-resolution images, named after the HR ones. By default they are made as the config says.
        val: HR images on which PSNR is reported during the run.
        device: "cpu", "cuda" or "cuda:N", or "auto" for CUDA if there is a GPU.
        run_dir: A folder in which each finished step is saved.
        resume: Whether to continue from the steps in `run_dir`.
        workers: The number of processes in a local Dask cluster to start.
        scheduler: The address of a Dask cluster to join.
        progress: Whether to show progress on standard error.

    Returns:
        The model, frozen and on the CPU, as `load` would return it.

    Raises:
        ConfigError: If the config is wrong, or would change the shape of `init`.
        UsageError: If the arguments are incomplete or contradict each other, or the device cannot be used.
        MediaError: If a folder is missing or holds no images.
        ModelFileError: If `init` cannot be loaded.
        TrainingError: If no image is usable, memory is too small, tuning diverges or the run cannot be resumed.
        MissingExtraError: If a cluster or a video codec is asked for and its extra is not installed.

    Examples:
        >>> import lsr_torch
        >>> model = lsr_torch.train(data="photos", init="fast", overrides=["tuning.steps=5"], progress=False)
        >>> model.card.data[-1]
        'photos'
    """
    if init is not None:
        start, config = starting_point(init, config, overrides)
    elif config is not None:
        start, config = None, load_config(config, overrides)
    else:
        raise UsageError("training needs a config, or a model to fine-tune as init")
    target = training_device(device, grows_trees=start is None)
    data, lr_data, val = (
        [paths] if isinstance(paths, str | os.PathLike) else list(paths) for paths in (data, lr_data, val)
    )
    folder = Path(run_dir) if run_dir else None
    if not data:
        raise UsageError("training needs at least one folder of images")
    if resume and not folder:
        raise UsageError("resume needs the run_dir of the run to go on from")
    scorer = validation_scorer(val, config, target) if val else None
    files = training_files(data, lr_data, config.scale)

    # Each thread takes a whole shard. That is faster than parallelising every small operation, and it rounds the same
    # way for any number of threads.
    with _scratch(folder) as scratch, _workers(target, workers, scheduler, scratch) as pool, thread_count(1):
        sources = survey(files, config.scale, pool.on_host())
        log.info("Training on %d images, on %s.", len(sources), target)
        plan_memory(config, sources, pool, scratch, fits_trees=start is None)
        journal = Journal(folder, config, sources, resume, start.state_dict() if start else None)
        length = 1 + (CHROMA_SHARE if isinstance(config, CascadeConfig) and config.chroma else 0)
        with _bar(length, progress) as bar, torch.no_grad(), full_precision(target):
            job = Job(sources, pool, journal, bar, scorer, may_leave_gpu=device == "auto")
            if isinstance(config, PaperConfig):
                network: Network = train_paper(job, config)
                chroma = {}
            else:
                network = fine_tune(job, config, cast(Cascade, start.network)) if start else train_cascade(job, config)
                chroma = train_chroma(job, config, network, start.chroma if start else None)
    journal.plot()

    model = LSR.from_state_dict(
        {key: value.cpu() for key, value in (network.state_dict(prefix="network.") | chroma).items()}
    )
    before = start.card if start else Card()
    names = [*before.data, *(Path(path).resolve().name for path in data)]
    model.card = Card(config.model_dump(mode="json"), names, before.images + len(sources))
    return model


def _bar(length: float, shown: bool) -> tqdm:
    return progress_bar(total=length, bar_format=_BAR, smoothing=0, miniters=0, disable=not shown)


def _workers(
    device: torch.device, workers: int | None, scheduler: str | None, scratch: Path
) -> AbstractContextManager[Workers]:
    if workers is None and scheduler is None:
        return nullcontext(Workers(device))
    if workers is not None and (scheduler is not None or workers < 1):
        raise UsageError("give either a number of workers, from 1 up, or a scheduler's address")
    require_extra("dask", "Training on a cluster")
    from lsr_torch.training.runs.cluster import dask_workers

    return dask_workers(device, workers, scheduler, scratch)


@contextmanager
def _scratch(folder: Path | None) -> Iterator[Path]:
    """Yield a folder for samples that do not fit in memory. In a run's folder, it replaces one left by a killed run."""
    scratch = folder / "scratch" if folder else Path(tempfile.mkdtemp(prefix="lsr-"))
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
