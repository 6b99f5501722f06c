"""What a recipe works with."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tqdm import tqdm

from lsr_torch.kernels.choice import Kernels, uses_kernels
from lsr_torch.training.data.corpus import Source
from lsr_torch.training.runs.device import explaining_exhaustion
from lsr_torch.training.runs.journal import Journal, Tensors
from lsr_torch.training.runs.workers import Workers

Scorer = Callable[..., float]


@dataclass
class Job:
    """What a recipe needs: the data, the workers, the journal, and a progress bar on which the luma model spans 1."""

    sources: Sequence[Source]
    workers: Workers
    journal: Journal
    bar: tqdm
    scorer: Scorer | None
    may_leave_gpu: bool = False  # Whether tuning may move to the CPU, if that proves faster.

    @property
    def kernels(self) -> Kernels:
        return uses_kernels("auto", self.workers.device)

    def step(self, name: str, share: float, work: Callable[[], Tensors]) -> Tensors:
        """Run or reload a step that takes about `share` of the run.

        A tensor named `error_left` is logged for the curve.
        """
        self.bar.set_description_str(name)
        end = self.bar.n + share
        if self.journal.has(name):
            self.skip(share)
        with explaining_exhaustion(name):
            tensors = self.journal.step(name, work)
        self.advance(end - self.bar.n)
        if "error_left" in tensors:
            self.journal.note(name, error_left=float(tensors.pop("error_left")))
        return {key: tensor.to(self.workers.device) for key, tensor in tensors.items()}

    def skip(self, share: float) -> None:
        """Advance the bar over work that an earlier run did, without counting it in the estimate of the time left."""
        if not self.bar.disable:
            self.bar.initial += share
        self.advance(share)

    def advance(self, share: float) -> None:
        self.bar.update(max(min(share, self.bar.total - self.bar.n), 0))

    def validate(self, name: str, enlarge: Callable[..., object]) -> None:
        """Score the model so far, as a function from LR luma to HR luma."""
        if self.scorer:
            with explaining_exhaustion(name):
                psnr = self.scorer(enlarge)
            self.journal.note(name, val_psnr=round(psnr, 4))
            tqdm.write(f"{name}: validation PSNR {psnr:.3f} dB", file=sys.stderr)
