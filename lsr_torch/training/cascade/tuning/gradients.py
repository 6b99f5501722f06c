"""The gradient of the loss for each stage: by autograd on any device, and by the kernels on a CPU."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lsr_torch.kernels.cpu.cascade.memory import Memory
from lsr_torch.kernels.cpu.threads import in_parallel
from lsr_torch.models.cascade import reference
from lsr_torch.stages.spec import CascadeSpec
from lsr_torch.stages.tables import StageTables
from lsr_torch.training.cascade.tuning.consistency import GROUP
from lsr_torch.training.cascade.tuning.loss import Batch, loss_gradient
from lsr_torch.training.cascade.tuning.soft_splits import soft_splits
from lsr_torch.training.config.tuning import Tuning

TABLES = ("basis", "thresholds", "leaves", "decoder")


class Visits(NamedTuple):
    """A row for each cell that a stage visited.

    The cell's sign may be omitted from both `coefficients` and `gradients`.
    """

    codes: Tensor
    coefficients: Tensor
    gradients: Tensor  # Those of the components.

    @classmethod
    def joined(cls, parts: Iterable["Visits"]) -> "Visits":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


class Gradients(NamedTuple):
    """One stage's gradients. `leaves` is with respect to the dequantised leaves, and is valid until the next step."""

    basis: Tensor
    thresholds: Tensor
    leaves: Tensor
    decoder: Tensor
    visits: Callable[[], Visits]  # This is computed on demand, and is valid until the next step.


class ByAutograd:
    """Computes the gradients by autograd through the reference. The kernels are tested against this."""

    def __init__(self, start: Tensor, spec: CascadeSpec, tuning: Tuning) -> None:
        self.start, self.spec, self.tuning = start, spec, tuning

    def __call__(self, stages: Sequence[StageTables], batch: Batch) -> list[Gradients]:
        batch = Batch(*(part.to(self.start.device) for part in batch))
        learned = [{key: getattr(stage, key).detach().float().requires_grad_() for key in TABLES} for stage in stages]
        seen, components, gradients = [], [], []

        def trees(stage: StageTables, exact: Tensor, values: Tensor) -> Tensor:
            seen.append((exact.detach().to(torch.uint8), values.detach() / stage.steps))
            slopes = soft_splits(stage, exact, values, self.tuning.softness)
            components.append(reference.apply_trees(stage, exact, values) + slopes)
            return components[-1]

        with torch.enable_grad():
            given = [stage._replace(**tables) for stage, tables in zip(stages, learned, strict=True)]
            output = reference.enlarge(batch.lr, self.start, given, self.spec, trees)
            to_output = loss_gradient(output.detach(), batch, self.tuning)
            wanted = [table for tables in learned for table in tables.values()]
            found = torch.autograd.grad(output, wanted + components, to_output, materialize_grads=True)
        for index, stage in enumerate(stages):
            basis, thresholds, leaves, decoder = found[index * len(TABLES) : (index + 1) * len(TABLES)]
            visits = partial(Visits, *seen[index], found[len(wanted) + index])
            gradients.append(Gradients(basis, thresholds[0], leaves[0] / stage.steps[:, None], decoder, visits))
        return gradients


def _total(parts: Sequence[Gradients]) -> Gradients:
    """Add up one stage's gradients in the first part's tensors."""
    first, *others = parts
    for other in others:
        for name in TABLES:
            getattr(first, name).add_(getattr(other, name))
    return first._replace(visits=lambda: Visits.joined(part.visits() for part in parts))


class ByKernels(ByAutograd):
    """Computes the gradients by the CPU kernels.

    Each half of the batch runs separately, so that cores share little data.
    """

    def __init__(self, start: Tensor, spec: CascadeSpec, tuning: Tuning) -> None:
        super().__init__(start, spec, tuning)
        self._memories = Memory(), Memory()

    def __call__(self, stages: Sequence[StageTables], batch: Batch) -> list[Gradients]:
        halves = zip(batch.halves(GROUP if self.tuning.consistency else 1), self._memories, strict=False)
        found = in_parallel([partial(self._of_part, stages, *half) for half in halves])
        return [_total(parts) for parts in zip(*found, strict=True)]

    def _of_part(self, stages: Sequence[StageTables], batch: Batch, memory: Memory) -> list[Gradients]:
        from lsr_torch.kernels.cpu.cascade.floats.backward import BackwardPass
        from lsr_torch.kernels.cpu.cascade.floats.forward import ForwardPass

        output, gradients = batch.hr.new_empty(len(batch.lr), *batch.hr.shape[1:]), []
        forward = ForwardPass(batch.lr[:, 0].numpy(), self.start, self.spec, memory, keeps_all=True).run(stages)
        forward.write(output.numpy())
        to_output = loss_gradient(output, batch, self.tuning).contiguous()
        backward = BackwardPass(forward, to_output.numpy(), to_lr=False, softness=self.tuning.softness)

        def visits(index: int) -> Visits:
            return Visits(*map(torch.from_numpy, backward.visits(index)))

        for index, found in backward.stages():
            assert found
            basis, thresholds, leaves, decoder = map(torch.from_numpy, found)
            gradients.append(Gradients(basis, thresholds, leaves, decoder, partial(visits, index)))
        return gradients[::-1]
