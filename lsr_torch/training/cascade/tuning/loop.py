"""The tuning step of a run."""

import copy
import logging
import time
from contextlib import closing
from functools import partial

import torch

from lsr_torch.errors import TrainingError
from lsr_torch.learning.descent import finds_axes
from lsr_torch.models.cascade import Cascade
from lsr_torch.stages.spec import CascadeSpec
from lsr_torch.training.cascade.tuning.carry import set_carry_scale, with_carry
from lsr_torch.training.cascade.tuning.crops import batches
from lsr_torch.training.cascade.tuning.devices import for_device, threads_for
from lsr_torch.training.cascade.tuning.growth import Grower
from lsr_torch.training.cascade.tuning.timing import faster_device
from lsr_torch.training.config.schema import CascadeConfig
from lsr_torch.training.config.tuning import Tuning
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Tensors
from lsr_torch.training.runs.workers import Workers

log = logging.getLogger(__name__)

NAME = "tuning"
SECONDS_BETWEEN_SAVES = 60
_REPORTS = 5


def seconds_per_step(spec: CascadeSpec, tuning: Tuning) -> float:
    """Estimate a step's time on two cores, from the weights that each cell uses and those that the step updates."""
    seconds, cells = 2e-3, (tuning.crops + tuning.patterns) * tuning.crop_side**2
    for stage in spec.stages:
        products = (stage.operations.projection + stage.operations.decoding) / 2
        weights = products + stage.trees * stage.leaf_size * (6 if tuning.softness else 3)
        per_cell = stage.density * weights + (not spec.shared_structure) * 400
        seconds += cells * per_cell * 6e-11 + stage.forest_size * 2e-9
    return seconds


def _tune(job: Job, config: CascadeConfig, tuning: Tuning, network: Cascade, share: float, grows: bool) -> Tensors:
    device, (learner, gradients) = network.settings.device, for_device(network, tuning)
    grower = Grower(learner, tuning, tuning.first_depth if grows else None)
    state = learner.state() | {"steps done": torch.zeros((), dtype=torch.long)}
    job.journal.restore(NAME, state)
    done, saved = int(state["steps done"]), time.monotonic()
    job.skip(share * done / tuning.steps)

    with closing(batches(job.sources, config, tuning, Workers(device, job.workers.cores), done)) as stream:
        for number, batch in enumerate(stream, done + 1):
            last = number == tuning.steps
            try:
                found = gradients([stage.tables() for stage in network.stages], batch)
                learner.step(number, found)
                grower.after_step(number, found)
                saves = time.monotonic() - saved >= SECONDS_BETWEEN_SAVES and not last and not grower.gathering
                # This check makes the host wait for a GPU, so there it runs only on steps where the host waits anyway.
                looks = device.type == "cpu" or finds_axes(number) or saves or last
                diverged = looks and not network.stages[0].basis.isfinite().all()
            except torch.linalg.LinAlgError:
                diverged = True
            if diverged:
                raise TrainingError(f"tuning diverged at step {number}: lower tuning.rate and tuning.leaf_rate")
            job.advance(share / tuning.steps)
            if not last and number % -(-tuning.steps // _REPORTS) == 0:
                scored = network if device == job.workers.device else copy.deepcopy(network).to(job.workers.device)
                job.validate(f"{NAME} {number}", partial(scored, kernels=job.kernels))
            if saves:
                state["steps done"].fill_(number)
                job.journal.save_unfinished(NAME, state)
                saved = time.monotonic()
    if network.spec.carry:
        set_carry_scale(network)
    return network.state_dict()


def tune(job: Job, config: CascadeConfig, network: Cascade, share: float, grows: bool = False) -> Cascade:
    """Return a tuned copy of `network`, with the carry planes and the arithmetic that the config asks for.

    If it `grows`, its trees have no splits yet below `tuning.first_depth`.
    """
    assert config.tuning
    if not job.workers.holds_samples or job.workers.processes > 1:
        log.info("Tuning runs on this machine, not on the cluster.")
    network = with_carry(network, config.carry, False, config.seed)
    device = job.workers.device if job.journal.has(NAME) else faster_device(job, network, config.tuning)
    with threads_for(device, job.workers.cores):
        work = partial(_tune, job, config, config.tuning, network.to(device), share, grows)
        network.load_state_dict(job.step(NAME, share, work))
    return with_carry(network.to(job.workers.device), config.carry, config.int16, config.seed)
