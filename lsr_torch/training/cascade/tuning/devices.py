"""Choosing the implementation of a tuning step for each device."""

from contextlib import AbstractContextManager

import torch

from lsr_torch.kernels.choice import uses_kernels
from lsr_torch.kernels.cpu.threads import kernel_threads
from lsr_torch.models.cascade import Cascade
from lsr_torch.training.cascade.tuning.gpu.gradients import ByTriton
from lsr_torch.training.cascade.tuning.gpu.learner import StackedLearner
from lsr_torch.training.cascade.tuning.gradients import ByAutograd, ByKernels
from lsr_torch.training.cascade.tuning.learner import Learner
from lsr_torch.training.config.tuning import Tuning


def for_device(network: Cascade, tuning: Tuning) -> tuple[Learner, ByAutograd]:
    """Return the learner and the gradients for the network's device. On a GPU, autograd is the fallback for Triton."""
    device, arguments = network.settings.device, (network.start.weight, network.spec, tuning)
    if device.type == "cpu":
        return Learner(network, tuning), ByKernels(*arguments)
    learner, by_triton = StackedLearner(network, tuning), ByTriton(*arguments)
    sound = uses_kernels("auto", device) and by_triton.agrees([stage.tables() for stage in network.stages])
    return learner, by_triton if sound else ByAutograd(*arguments)


def threads_for(device: torch.device, cores: int) -> AbstractContextManager[None]:
    """Set the threads that `side_by_side` uses. A GPU gets one, so that all its work is queued from this thread."""
    return kernel_threads(cores if device.type == "cpu" else 1)
