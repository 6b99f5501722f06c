"""What tuning remembers from step to step, and how a step changes the cascade."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from lsr_torch.features.quantiser import NEVER
from lsr_torch.kernels.cpu.threads import kernel_threads, side_by_side
from lsr_torch.learning import descent
from lsr_torch.models.cascade import Cascade, Stage
from lsr_torch.models.cascade.network import INT8_MOST, LEAST_LEAF
from lsr_torch.training.cascade.tuning.gradients import Gradients
from lsr_torch.training.config.tuning import Tuning

_WARM_UP_STEPS = 30
_STEPS_BETWEEN_WHITENERS = 20
_NEW_MOMENTS = 0.3


class Learner:
    """Changes `network` in place. It keeps the leaves and thresholds as floats, and the network gets them rounded."""

    def __init__(self, network: Cascade, tuning: Tuning, kernels: bool) -> None:
        self.network, self.tuning, self.kernels = network, tuning, kernels
        stages = network.stages
        self._dense = {name: descent.Soap(self._stack(name)) for name in ("basis", "decoder")}
        self.leaves = torch.stack([stage.forest.leaves[0] * stage.steps[:, None] for stage in stages])
        self.thresholds = torch.stack([stage.forest.thresholds[0] for stage in stages]).float()
        self._splitting = self.thresholds != NEVER
        count, trees, leaves, size, components = self.leaves.shape
        nodes = sum(2**level for level in descent.moving_levels(leaves.bit_length() - 1))
        zeros = self.leaves.new_zeros
        self.leaf_means, self.leaf_squares = zeros(count, trees, nodes, size, components), zeros(count, trees, nodes)
        self.threshold_means, self.threshold_squares = zeros(self.thresholds.shape), zeros(self.thresholds.shape)
        self.moments, self.whiteners = (
            zeros(count, size, size),
            torch.eye(size, device=self.leaves.device).repeat(count, 1, 1),
        )
        for stage, exact in zip(stages, self.leaves, strict=True):
            stage.set_leaves(exact)

    def state(self) -> dict[str, Tensor]:
        """Every tensor that a later step depends on. Copy into them to resume."""
        own = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        dense = {f"{name} {key}": value for name, soap in self._dense.items() for key, value in soap.state.items()}
        return own | dense | self.network.state_dict()

    def step(self, number: int, found: Sequence[Gradients]) -> None:
        """Take step `number`, counted from 1. The rate warms up, then falls in a line to zero."""
        tuning, stages = self.tuning, self.network.stages
        share = min(number / _WARM_UP_STEPS, 1 - (number - 1) / tuning.steps)
        adam_share = share * descent.unbiased(number)

        def step_dense() -> None:
            for name, soap in self._dense.items():
                directions = soap.direction(torch.stack([getattr(gradients, name) for gradients in found]), number)
                for stage, direction in zip(stages, directions, strict=True):
                    getattr(stage, name).sub_(direction, alpha=tuning.rate * share)
            if tuning.softness and tuning.threshold_rate:
                gradient = torch.stack([gradients.thresholds for gradients in found])
                self._step_thresholds(gradient, tuning.threshold_rate * adam_share)

        def step_leaves(index: int) -> None:
            if number % _STEPS_BETWEEN_WHITENERS == 1:
                self._follow(index, found[index].coefficients())
            self._step_leaves(stages[index], index, found[index].leaves, tuning.leaf_rate * adam_share)

        tasks: list[Callable[[], None]] = [step_dense, *(partial(step_leaves, index) for index in range(len(stages)))]
        with nullcontext() if self.kernels else kernel_threads(1):  # A GPU's work is queued from this thread.
            side_by_side(tasks)

    def _stack(self, name: str) -> Tensor:
        return torch.stack([getattr(stage, name) for stage in self.network.stages])

    def _follow(self, index: int, coefficients: Tensor) -> None:
        """Keep a stage's whitener up with its coefficients. Large ones count for less, as they do in the loss."""
        tempered = coefficients / (coefficients.norm(dim=1, keepdim=True) + descent.TINY)
        self.moments[index].lerp_(coefficients.T @ tempered, _NEW_MOMENTS)
        self.whiteners[index] = descent.whiteners(self.moments[index])

    def _step_leaves(self, stage: Stage, index: int, gradient: Tensor, rate: float) -> None:
        leaves = self.leaves[index]
        arguments = leaves, gradient, self.whiteners[index], self.leaf_means[index], self.leaf_squares[index], rate
        if self.kernels:
            from lsr_torch.kernels.cpu import leaf_steps

            stage.steps.numpy()[:] = leaf_steps.step_leaves(*arguments).clip(LEAST_LEAF) / INT8_MOST
            leaf_steps.round_leaves(leaves, stage.steps, stage.forest.leaves)
        else:
            descent.step_leaves(*arguments)
            stage.set_leaves(leaves)

    def _step_thresholds(self, gradient: Tensor, rate: float) -> None:
        self.threshold_means.lerp_(gradient, descent.NEW_MEAN)
        self.threshold_squares.lerp_(gradient.square(), descent.NEW_SQUARE)
        self.thresholds -= self.threshold_means * (self.threshold_squares + descent.TINY).rsqrt() * rate
        rounded = torch.where(self._splitting, self.thresholds.clamp_(0, NEVER - 1).round(), NEVER)
        for stage, thresholds in zip(self.network.stages, rounded, strict=True):
            stage.forest.thresholds[0] = thresholds
