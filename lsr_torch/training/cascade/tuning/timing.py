"""Timing steps of tuning, so that the machine itself says which device is faster."""

import logging
from collections.abc import Mapping
from time import perf_counter

import torch
from skimage.data import astronaut

from lsr_torch.devices import full_precision, thread_count
from lsr_torch.imaging.colour import WHITE, round_to_8_bits, to_luma
from lsr_torch.imaging.padding import mirror
from lsr_torch.imaging.resize import shrink
from lsr_torch.models.cascade import Cascade
from lsr_torch.training.cascade.tuning.devices import for_device, threads_for
from lsr_torch.training.cascade.tuning.loss import Batch
from lsr_torch.training.config.tuning import Tuning
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Tensors

log = logging.getLogger(__name__)

NAME = "timing"
# The warm-up steps compile the kernels and capture the graphs. The timed steps span one period of the occasional work,
# such as finding new axes. That work comes last, so that it does not inflate the mean of a slow device that stops
# early.
_WARM_UP, _TIMED = (1, 3, 5), range(22, 42)
_MAX_SECONDS = 1
_CPU = torch.device("cpu")


def _sample_batch(scale: int, tuning: Tuning) -> Batch:
    """Crops from all over a photo, which has flat cells as a run's images do. The last ones stand for patterns."""
    photo = to_luma(torch.from_numpy(astronaut()).permute(2, 0, 1)[None] / WHITE)[0]
    seeded, size = torch.Generator().manual_seed(0), photo.shape[-1]
    corners = torch.randint(size, (2, tuning.crops + tuning.patterns, 1), generator=seeded)
    rows, columns = mirror(corners + torch.arange(tuning.crop_side * scale), size)
    hr = photo[0, rows[:, :, None], columns[:, None]][:, None]
    lr = round_to_8_bits(shrink(hr, scale)).contiguous()
    return Batch(lr, hr[: tuning.crops], lr[tuning.crops :], torch.zeros_like(lr[tuning.crops :]))


@torch.no_grad()
def time_steps(network: Cascade, tuning: Tuning, device: torch.device, cores: int) -> float:
    """The seconds that a step takes on `device`, once its crops are ready. `network` is left as it is."""
    network, batch = network.rebuilt({}, int16=False).to(device), _sample_batch(network.scale, tuning)
    # Zero rates cannot diverge.
    still = tuning.model_copy(update={"steps": _TIMED.stop, "rate": 0.0, "leaf_rate": 0.0})

    def now() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return perf_counter()

    with thread_count(1), threads_for(device, cores), full_precision(device):
        (learner, gradients), stages = for_device(network, still), [stage.tables() for stage in network.stages]
        for number in _WARM_UP:
            learner.step(number, gradients(stages, batch))
        began = now()
        for number in _TIMED:
            learner.step(number, gradients(stages, batch))
            if perf_counter() - began > _MAX_SECONDS:
                break
        return (now() - began) / (number + 1 - _TIMED.start)


def describe(times: Mapping[torch.device, float]) -> str:
    return " and ".join(f"{seconds * 1000:.1f} ms on {device}" for device, seconds in times.items())


def step_times(job: Job, network: Cascade, tuning: Tuning) -> dict[torch.device, float]:
    """The seconds of a step on the job's GPU, and on the CPU if the job may use it.

    A run measures them once and keeps them, so that it goes on in the same way when it is resumed.
    """
    devices = {"gpu_step_seconds": job.workers.device} | ({"cpu_step_seconds": _CPU} if job.may_leave_gpu else {})

    def measure() -> Tensors:
        times = {key: time_steps(network, tuning, device, job.workers.cores) for key, device in devices.items()}
        return {key: torch.tensor(seconds, dtype=torch.float64) for key, seconds in times.items()}

    if NAME not in job.journal.records:
        job.journal.note(NAME, **{key: float(seconds) for key, seconds in job.step(NAME, 0, measure).items()})
    record = job.journal.records[NAME]
    return {device: record[key] for key, device in devices.items() if key in record}


def faster_device(job: Job, network: Cascade, tuning: Tuning) -> torch.device:
    """The device to tune on."""
    if job.workers.device == _CPU or not job.may_leave_gpu:
        return job.workers.device
    times = step_times(job, network, tuning)
    faster = min(times, key=times.__getitem__)
    log.info("A step of tuning takes %s, so tuning runs on %s.", describe(times), faster)
    return faster
