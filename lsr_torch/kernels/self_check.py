"""Checking kernels against the reference on first use, and running the reference instead if they differ or fail.

A GPU compiles its own binary for each size of model, so each is checked where it runs, with the model's own tables.
The verdicts belong to the process rather than to a model, and so hold for copies and exported programs too.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lsr_torch.devices import full_precision
from lsr_torch.imaging.colour import round_to_8_bits
from lsr_torch.stages.lattices import ALL
from lsr_torch.stages.spec import CascadeSpec, StageSpec
from lsr_torch.stages.tables import StageTables

Run = Callable[[Tensor], Tensor]
# From an image and a cascade to some gradients.
Backward = Callable[[Tensor, Sequence[StageTables], CascadeSpec], Sequence[Tensor]]

_PROBE_SIZE = (41, 49)
_TURNS_IN_THE_PROBE = 8
# A value within rounding error of a threshold may take the other branch, so only the mean difference is bounded. The
# bound is a share of the trees' mean correction, plus a share of white.
_SHARE_OF_CORRECTION, _ROUNDING = 0.02, 2e-6
_SHARE_OF_GRADIENT = 0.02

# The problem that was found for each device and size, or "" if the kernels passed.
_verdicts: dict[Hashable, str] = {}
_fallbacks: ContextVar[list[str] | None] = ContextVar("fallbacks", default=None)
_probing = ContextVar("probing", default=False)


def fallback_reason(call: Callable[[], object]) -> str | None:
    """Run `call`, and return why it fell back from the Triton kernels to the reference, or None if it did not."""
    reasons: list[str] = []
    token = _fallbacks.set(reasons)
    try:
        call()
    finally:
        _fallbacks.reset(token)
    return f"the Triton kernels {reasons[0]}" if reasons else None


def max_programs(blocks: int) -> int:
    """Return the most programs for `blocks`.

    The probe gets few, so that they reuse their scratch as on a large image.
    """
    return max(blocks // _TURNS_IN_THE_PROBE, 1) if _probing.get() else blocks


def _probe() -> Tensor:
    """Return a test image of rings and noise that fade to the left. It has flat, easy and hard pixels in all poses."""
    y, x = (torch.linspace(-1, 1, size, dtype=torch.float32, device="cpu") for size in _PROBE_SIZE)
    noise = torch.rand(_PROBE_SIZE, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
    texture = (12 * (x * x + y[:, None] ** 2)).sin() + 0.2 * (noise - 0.5)
    return round_to_8_bits(0.5 + 0.4 * ((x + 1) / 2) ** 3 * texture)[None, None]


@dataclass(frozen=True)
class CheckedKernels:
    """Runs an operator's kernels, after checking them once. Equal `sizes` share a binary, and so share the check.

    `without_trees` gives the result if every leaf were zero. It is None if there are no trees.
    """

    sizes: Hashable
    kernels: Run
    reference: Run
    without_trees: Run | None
    white: float

    def __call__(self, image: Tensor) -> Tensor:
        key = image.device, self.sizes
        if _verdicts.get(key) == "":
            return self.kernels(image)
        with full_precision(image.device):
            if key not in _verdicts and self._check(image.device):
                return self.kernels(image)
            _note_fallback(_verdicts[key])
            return self.reference(image)

    def _check(self, device: torch.device) -> bool:
        probe = _probe().to(device) * self.white
        expected = self.reference(probe)
        correction = float((expected - self.without_trees(probe)).abs().mean()) if self.without_trees else 0.0
        token = _probing.set(True)
        try:
            difference = float((self.kernels(probe) - expected).abs().mean())
        except torch.OutOfMemoryError:
            raise  # Running out of memory does not mean that the kernels are wrong.
        except Exception as error:
            return _reject(device, self.sizes, f"failed ({type(error).__name__}: {error})")
        finally:
            _probing.reset(token)
        if not difference <= _SHARE_OF_CORRECTION * correction + _ROUNDING * self.white:
            return _reject(device, self.sizes, f"differ from the reference by {difference / self.white:.2g} of white")
        # Trees that are still empty, as in training, do not test the kernels, so the next call checks again.
        if correction or not self.without_trees:
            _verdicts[device, self.sizes] = ""
        return True


def _reject(device: torch.device, sizes: Hashable, problem: str) -> bool:
    _verdicts[device, sizes] = problem
    message = f"On {device} the slower reference runs instead of the Triton kernels, which {problem}"
    warnings.warn(message, RuntimeWarning, stacklevel=1)
    return False


def _note_fallback(problem: str) -> None:
    if (reasons := _fallbacks.get()) is not None:
        reasons.append(problem)


def _few_stages(stages: Sequence[StageTables], spec: CascadeSpec) -> tuple[list[StageTables], CascadeSpec]:
    """Keep the first two stages, and one of each other size. More would let rounding errors change the decisions."""
    firsts: dict[StageSpec, int] = {}
    for index, stage in enumerate(spec.stages):
        firsts.setdefault(replace(stage, lattice=ALL, flat=0), index)
    chosen = sorted({*range(min(len(stages), 2)), *firsts.values()})
    return [stages[index] for index in chosen], replace(spec, stages=tuple(spec.stages[index] for index in chosen))


def _gradient_problem(kernels: Backward, reference: Backward, *arguments: Any) -> str:
    expected = reference(*arguments)
    try:
        for found, wanted in zip(kernels(*arguments), expected, strict=True):
            difference, size = float((found - wanted).abs().mean()), float(wanted.abs().mean())
            if not difference <= _SHARE_OF_GRADIENT * size:
                return f"differ from the reference by {difference:.2g} in a gradient of {size:.2g}"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        return f"failed ({type(error).__name__}: {error})"
    return ""


def gradients_agree(
    kind: Hashable,
    kernels: Backward,
    reference: Backward,
    stages: Sequence[StageTables],
    spec: CascadeSpec,
    device: torch.device,
) -> bool:
    """Say whether `kernels` give the gradients that `reference` does. The result is cached per `kind` and cascade."""
    stages, spec = _few_stages(stages, spec)
    key = device, (kind, spec)
    if key not in _verdicts:
        with full_precision(device):
            _verdicts[key] = _gradient_problem(kernels, reference, _probe().to(device), stages, spec)
        if _verdicts[key]:
            _reject(*key, _verdicts[key])
    if _verdicts[key]:
        _note_fallback(_verdicts[key])
    return not _verdicts[key]
