"""`Learner`'s step as tensor operations on stacks of stages, so that their number does not grow with the stages."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from lsr_torch.learning import descent
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.cascade.network import INT8_MAX, MIN_LEAF
from lsr_torch.training.cascade.tuning.gpu.graphs import GraphedCall, upload
from lsr_torch.training.cascade.tuning.gradients import Gradients
from lsr_torch.training.cascade.tuning.learner import LeafLearner, Learner, Rates, ThresholdLearner, finds_whiteners
from lsr_torch.training.config.tuning import Tuning


def _stacked(tensors: Sequence[Tensor]) -> Tensor:
    """Stack the tensors, and turn each into a view of its place in the stack."""
    stack = torch.stack(list(tensors))
    for tensor, place in zip(tensors, stack, strict=True):
        tensor.data = place
    return stack


class _LeafStack:
    """The leaves of some stages whose forests have one shape. `learners` has each one under its stage's index."""

    def __init__(self, learners: dict[int, LeafLearner]) -> None:
        self._indices, each = list(learners), learners.values()
        self._leaves, self._whitener, self._means, self._squares = (
            _stacked([getattr(learner, name) for learner in each])
            for name in ("leaves", "whitener", "means", "squares")
        )
        self._steps = _stacked([learner.stage.steps for learner in each])
        self._rounded = _stacked([learner.stage.forest.leaves for learner in each])[:, 0]

    def step(self, found: Sequence[Gradients], rate: Tensor) -> None:
        gradient = torch.stack([found[index].leaves for index in self._indices])
        descent.step_leaves(self._leaves, gradient, self._whitener, self._means, self._squares, rate)
        torch.div(self._leaves.abs().amax((1, 2, 4)).clamp_(min=MIN_LEAF), INT8_MAX, out=self._steps)
        self._rounded.copy_((self._leaves / self._steps[:, None, None, :, None]).round_())


def _move(
    dense: dict[str, tuple[Tensor, descent.Soap]],
    thresholds: ThresholdLearner | None,
    stacks: Sequence[_LeafStack],
    rates: Tensor,
    found: Sequence[Gradients],
    new_axes: bool = False,
) -> None:
    dense_rate, threshold_rate, leaf_rate = rates
    for name, (weights, soap) in dense.items():
        direction = soap.biased_direction(torch.stack([getattr(gradients, name) for gradients in found]), new_axes)
        weights.addcmul_(direction, dense_rate, value=-1)
    if thresholds:
        thresholds.step([gradients.thresholds for gradients in found], threshold_rate)
    for stack in stacks:
        stack.step(found, leaf_rate)


class StackedLearner(Learner):
    """Updates `network` in place, on a GPU.

    The step is replayed as a graph while the gradients' tensors stay the same.
    """

    def __init__(self, network: Cascade, tuning: Tuning) -> None:
        super().__init__(network, tuning)
        stages = network.stages
        dense = {name: (_stacked([getattr(s, name) for s in stages]), soap) for name, soap in self._dense.items()}
        alike: dict[torch.Size, dict[int, LeafLearner]] = defaultdict(dict)
        for index, learner in enumerate(self.leaves):
            alike[learner.leaves.shape][index] = learner
        thresholds = self.thresholds if tuning.softness and tuning.threshold_rate else None
        # A graph would freeze a Python number at its value during the capture, so the rates are a tensor.
        self._rates = torch.zeros(len(Rates._fields), device=network.settings.device)
        # A bound method would make a reference cycle. The garbage collector might then free one graph while another is
        # being captured, which CUDA forbids.
        self._move = partial(_move, dense, thresholds, list(map(_LeafStack, alike.values())), self._rates)
        self._found: Sequence[Gradients] = ()

    def step(self, number: int, found: Sequence[Gradients]) -> None:
        rates = Rates.of_step(number, self.tuning)
        upload(self._rates, torch.tensor(rates._replace(dense=rates.dense * descent.bias_correction(number))))
        if finds_whiteners(number):
            for learner, gradients in zip(self.leaves, found, strict=True):
                learner.follow(gradients.visits().coefficients)
        if found is not self._found:
            self._found, self._replayed = found, GraphedCall(partial(self._move, found), self._rates.device)
        if descent.finds_axes(number):
            self._move(found, new_axes=True)
        else:
            self._replayed()
