"""The gradient of the loss by the Triton kernels. Triton is imported on first use, since it may be missing."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from lsr_torch.imaging.resize import enlarge
from lsr_torch.kernels.self_check import gradients_agree
from lsr_torch.stages.spec import CascadeSpec
from lsr_torch.stages.tables import StageTables
from lsr_torch.training.cascade.tuning.gpu.graphs import GraphedCall, upload
from lsr_torch.training.cascade.tuning.gradients import TABLES, ByAutograd, Gradients, Visits
from lsr_torch.training.cascade.tuning.loss import Batch
from lsr_torch.training.config.tuning import Tuning


def _visits(gains: Tensor, *rows: Tensor) -> Visits:
    busy = gains.nonzero()[:, 0]
    return Visits(*(part[busy] for part in rows))


def _by_triton(
    start: Tensor, spec: CascadeSpec, tuning: Tuning, stages: Sequence[StageTables], batch: Batch
) -> list[Gradients]:
    from lsr_torch.kernels.triton.gradient.passes import BackwardPass, forward
    from lsr_torch.training.cascade.tuning.gpu.loss import loss_gradient

    with torch.cuda.device_of(start):
        output, records = forward(batch.lr, start, stages, spec, keeps_all=True)
        to_output, gradients = loss_gradient(output, batch, tuning), []
        for index, found in BackwardPass(records, to_output, spec, to_lr=False, softness=tuning.softness).stages():
            decisions, kept = records[index].decisions, records[index].kept
            assert found and kept
            visits = partial(_visits, decisions.gains, decisions.codes, kept.coefficients, found.components)
            gradients.append(Gradients(found.basis, found.thresholds, found.leaves, found.decoder, visits))
    return gradients[::-1]


def _by_autograd(
    start: Tensor, spec: CascadeSpec, tuning: Tuning, stages: Sequence[StageTables], batch: Batch
) -> list[Gradients]:
    return ByAutograd(start, spec, tuning)(stages, batch)


class ByTriton(ByAutograd):
    """Replays a graph, so each call must give the same tables, changed in place, and a batch of the same shape."""

    _replayed: GraphedCall[list[Gradients]] | None = None

    def __call__(self, stages: Sequence[StageTables], batch: Batch) -> list[Gradients]:
        if not self._replayed:
            device = self.start.device
            self._batch = Batch(*(part.to(device, memory_format=torch.contiguous_format) for part in batch))
            self._replayed = GraphedCall(
                partial(_by_triton, self.start, self.spec, self.tuning, stages, self._batch), device
            )
            self._replayed()  # This warm-up call's result is dropped at once, so that its memory is free for the graph.
        for target, source in zip(self._batch, batch, strict=True):
            upload(target, source)
        return self._replayed()

    def agrees(self, stages: Sequence[StageTables]) -> bool:
        """Check the kernels against autograd, and warn if they differ or fail."""
        kernels, plain = (partial(self._on_probe, way) for way in (_by_triton, _by_autograd))
        kind = "tuning", bool(self.tuning.softness), bool(self.tuning.patterns)
        return gradients_agree(kind, kernels, plain, stages, self.spec, self.start.device)

    def _on_probe(
        self, way: Callable[..., list[Gradients]], probe: Tensor, stages: Sequence[StageTables], spec: CascadeSpec
    ) -> list[Tensor]:
        """Return the gradients on the probe.

        The target is shifted by a pixel, so that the error is large for any cascade.
        """
        target, patterns = probe.roll(1, -1), min(self.tuning.patterns, 1)
        hr = enlarge(target, spec.scale, "lanczos").contiguous()
        batch = Batch(probe.repeat(1 + patterns, 1, 1, 1), hr, target[:patterns], torch.zeros_like(probe[:patterns]))
        return [getattr(found, name) for found in way(self.start, spec, self.tuning, stages, batch) for name in TABLES]
