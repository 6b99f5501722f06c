"""The optimiser of tuning: its state, and how a step updates the cascade."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lsr_torch.features.quantiser import NEVER
from lsr_torch.kernels.cpu.threads import in_parallel
from lsr_torch.learning import descent
from lsr_torch.models.cascade import Cascade, Stage
from lsr_torch.models.cascade.network import INT8_MAX, MIN_LEAF
from lsr_torch.training.cascade.tuning.gradients import Gradients
from lsr_torch.training.config.tuning import Tuning

_WARM_UP_STEPS = 30
_STEPS_BETWEEN_WHITENERS = 20
_NEW_MOMENTS = 0.3


class Rates(NamedTuple):
    """The learning rates of one step. The last two include Adam's bias correction."""

    dense: float
    thresholds: float
    leaves: float

    @classmethod
    def of_step(cls, number: int, tuning: Tuning) -> "Rates":
        """Return the rates of step `number`, counted from 1. They warm up, and then fall linearly to zero."""
        share = min(number / _WARM_UP_STEPS, 1 - (number - 1) / tuning.steps)
        adam_share = share * descent.bias_correction(number)
        return cls(tuning.rate * share, tuning.threshold_rate * adam_share, tuning.leaf_rate * adam_share)


def finds_whiteners(number: int) -> bool:
    return number % _STEPS_BETWEEN_WHITENERS == 1


class LeafLearner:
    """Keeps one stage's leaves as floats, and gives them to the stage rounded."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.leaves = stage.forest.leaves[0] * stage.steps[:, None]
        trees, _, size, components = self.leaves.shape
        nodes, zeros = sum(2**level for level in descent.moving_levels(stage.forest.depth)), self.leaves.new_zeros
        self.means, self.squares = zeros(trees, nodes, size, components), zeros(trees, nodes)
        self.moments, self.whitener = zeros(size, size), torch.eye(size, device=self.leaves.device)
        stage.set_leaves(self.leaves)

    def follow(self, coefficients: Tensor) -> None:
        """Update the whitener from the latest coefficients. Large ones are weighted down, as they are in the loss."""
        tempered = coefficients / (coefficients.norm(dim=1, keepdim=True) + descent.TINY)
        self.moments.lerp_(coefficients.T @ tempered, _NEW_MOMENTS)
        self.whitener.copy_(descent.whiteners(self.moments))

    def step(self, gradient: Tensor, rate: float) -> None:
        from lsr_torch.kernels.cpu import leaf_updates

        stage, arguments = self.stage, (self.leaves, gradient, self.whitener, self.means, self.squares, rate)
        stage.steps.numpy()[:] = leaf_updates.step_leaves(*arguments).clip(MIN_LEAF) / INT8_MAX
        leaf_updates.round_leaves(self.leaves, stage.steps, stage.forest.leaves)


class ThresholdLearner:
    """Keeps the thresholds of all the stages as one row of floats, and gives them to the stages rounded."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._rounded = [stage.forest.thresholds.view(-1) for stage in stages]
        self.thresholds = torch.cat(self._rounded).float()
        self._splitting = self.thresholds != NEVER
        self.means, self.squares = torch.zeros_like(self.thresholds), torch.zeros_like(self.thresholds)

    def adopt_new_splits(self) -> None:
        rounded = torch.cat(self._rounded).float()
        new = (rounded != NEVER) & ~self._splitting
        self.thresholds[new] = rounded[new]
        if self._splitting.any():
            self.squares[new] = self.squares[self._splitting].median()
        self._splitting |= new

    def step(self, gradients: Sequence[Tensor], rate: float | Tensor) -> None:
        gradient = torch.cat([part.flatten() for part in gradients])
        self.means.lerp_(gradient, descent.NEW_MEAN)
        self.squares.lerp_(gradient.square(), descent.NEW_SQUARE)
        self.thresholds -= self.means * (self.squares + descent.TINY).rsqrt() * rate
        rounded = torch.where(self._splitting, self.thresholds.clamp_(0, NEVER - 1).round(), NEVER)
        for own, new in zip(self._rounded, rounded.split(list(map(len, self._rounded))), strict=True):
            own.copy_(new)


class Learner:
    """Changes `network` in place, on a CPU."""

    def __init__(self, network: Cascade, tuning: Tuning) -> None:
        self.network, self.tuning, stages = network, tuning, network.stages
        self._dense = {
            name: descent.Soap(torch.stack([getattr(s, name) for s in stages])) for name in ("basis", "decoder")
        }
        self.leaves, self.thresholds = list(map(LeafLearner, stages)), ThresholdLearner(stages)

    def state(self) -> dict[str, Tensor]:
        """Every tensor that a later step depends on. Copy into them to resume."""
        parts = {f"leaves {index}": vars(learner) for index, learner in enumerate(self.leaves)}
        parts |= {"thresholds": vars(self.thresholds)} | {name: soap.state for name, soap in self._dense.items()}
        own = {f"{name} {key}": value for name, part in parts.items() for key, value in part.items()}
        return {name: value for name, value in own.items() if isinstance(value, Tensor)} | self.network.state_dict()

    def step(self, number: int, found: Sequence[Gradients]) -> None:
        """Take step `number`, counted from 1."""
        tuning, stages, rates = self.tuning, self.network.stages, Rates.of_step(number, self.tuning)

        def step_dense() -> None:
            for name, soap in self._dense.items():
                directions = soap.direction(torch.stack([getattr(gradients, name) for gradients in found]), number)
                for stage, direction in zip(stages, directions, strict=True):
                    getattr(stage, name).sub_(direction, alpha=rates.dense)
            if tuning.softness and tuning.threshold_rate:
                self.thresholds.step([gradients.thresholds for gradients in found], rates.thresholds)

        def step_leaves(learner: LeafLearner, gradients: Gradients) -> None:
            if finds_whiteners(number):
                learner.follow(gradients.visits().coefficients)
            learner.step(gradients.leaves, rates.leaves)

        tasks: list[Callable[[], None]] = [step_dense]
        tasks += [partial(step_leaves, *pair) for pair in zip(self.leaves, found, strict=True)]
        in_parallel(tasks)
