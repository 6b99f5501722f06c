"""Growing the trees while they are tuned, a level at a time.

The greedy fit's splits suit coefficients that tuning then changes, so half of a deep tree's leaves fall out of use. A
split that is chosen during tuning suits the coefficients of that time. Both of its sides start with the old leaf's
matrix, so growing does not change the output.
"""

from collections.abc import Sequence
from functools import partial

import torch

from lsr_torch.kernels.cpu.threads import in_parallel
from lsr_torch.learning.splitting import best_split, whitened
from lsr_torch.training.cascade.tuning.gradients import Gradients, Visits
from lsr_torch.training.cascade.tuning.learner import LeafLearner, Learner
from lsr_torch.training.config.tuning import Tuning

# The levels are spread over this part of the run.
_FROM, _UNTIL = 0.05, 0.45
# Cells are gathered for at most this many steps, since older ones would have outdated coefficients.
_MAX_STEPS_PER_LEVEL = 200


def grow_level(learner: LeafLearner, visits: Visits, level: int) -> None:
    """Split the nodes at `level`, below which all cells still go left."""
    forest = learner.stage.forest
    span = 2 ** (forest.depth - level)
    below = learner.leaves.unflatten(1, (-1, span))
    below[:, :, 1:] = below[:, :, :1]
    learner.stage.set_leaves(learner.leaves)
    if not len(visits.codes):
        return
    inputs, gradients = visits.coefficients.float(), visits.gradients.float()
    inputs = whitened(inputs, gradients)
    gradients = whitened(gradients, inputs)
    reached = forest.leaf_indices(visits.codes, torch.arange(forest.trees, device=inputs.device)[None]) // span
    for tree, nodes in enumerate(reached.T):
        counts = torch.bincount(nodes, minlength=2**level).tolist()
        for node, rows in enumerate(nodes.argsort(stable=True).split(counts), 2**level - 1):
            if split := best_split(visits.codes[rows], inputs[rows], gradients[rows]):
                forest.features[0, tree, node], forest.thresholds[0, tree, node] = split


class _Sample:
    """The cells that are gathered for one stage, with their floats as bfloat16 to halve their memory.

    They go into blocks that are allocated once. Many small pieces would stay with the process after they are freed.
    """

    def __init__(self, like: Visits, size: int) -> None:
        types = like.codes.dtype, torch.bfloat16, torch.bfloat16
        self._blocks = [part.new_empty(size, part.shape[1], dtype=t) for part, t in zip(like, types, strict=True)]
        self._count = 0

    @property
    def missing(self) -> int:
        return len(self._blocks[0]) - self._count

    def add(self, visits: Visits) -> None:
        """Cells with no gradient say nothing about a split, and are dropped."""
        rows = visits.gradients.any(1).nonzero()[: self.missing, 0]
        for block, part in zip(self._blocks, visits, strict=True):
            block[self._count : self._count + len(rows)] = part[rows]
        self._count += len(rows)

    def visits(self) -> Visits:
        return Visits(*(block[: self._count] for block in self._blocks))


class Grower:
    """Gathers the cells of several steps, uses them to grow one level, and waits until the next level is due.

    A run that is saved while it is not `gathering` resumes to the same trees.
    """

    def __init__(self, learner: Learner, tuning: Tuning, first_depth: int | None) -> None:
        self._learner, self._samples = learner, tuning.growth_samples
        deepest = max(stage.depth for stage in learner.network.spec.stages)
        levels = range(deepest if first_depth is None else first_depth, deepest)
        gap = max(int(tuning.steps * (_UNTIL - _FROM) / max(len(levels), 1)), 1)
        self._levels = {int(tuning.steps * _FROM) + 1 + index * gap: level for index, level in enumerate(levels)}
        self._most_steps, self._level, self._last_step = min(gap, _MAX_STEPS_PER_LEVEL), 0, 0
        self._kept: dict[int, _Sample] = {}  # For each stage that has the level.

    @property
    def gathering(self) -> bool:
        return bool(self._kept)

    def after_step(self, number: int, found: Sequence[Gradients]) -> None:
        if number in self._levels:
            self._level, self._last_step = self._levels[number], number + self._most_steps - 1
            growing = (i for i, stage in enumerate(self._learner.network.spec.stages) if stage.depth > self._level)
            self._kept = {index: _Sample(found[index].visits(), self._samples) for index in growing}
        for index, kept in self._kept.items():
            if kept.missing:
                kept.add(found[index].visits())
        if self._kept and (number == self._last_step or not any(kept.missing for kept in self._kept.values())):
            in_parallel([partial(self._grow, index) for index in self._kept])
            self._learner.thresholds.adopt_new_splits()

    def _grow(self, index: int) -> None:
        grow_level(self._learner.leaves[index], self._kept.pop(index).visits(), self._level)
