"""The relevant feature test (RFT): how well does one cut of a feature predict the target?"""

from dataclasses import dataclass

import torch
from torch import Tensor

# Cuts are sought this many deviations around the mean, or heavy tails would leave most bins empty.
RANGE_IN_DEVIATIONS = 2.0


@dataclass(frozen=True)
class RFT:
    """The test for features with this mean and deviation, each of shape (features,), over uniform bins."""

    mean: Tensor
    deviation: Tensor
    bins: int = 32

    @classmethod
    def score(cls, features: Tensor, target: Tensor, bins: int = 32) -> Tensor:
        """Return each feature's loss for (samples, features) and (samples,) or (samples, outputs) in memory."""
        test = cls(features.mean(0), features.std(0), bins)
        return test.losses(test.histogram(features, target))

    def histogram(self, features: Tensor, target: Tensor) -> Tensor:
        """Return (features, bins, 2 + outputs): counts, squared targets and targets. Batches add up."""
        count = features.shape[1]
        width = (2 * RANGE_IN_DEVIATIONS * self.deviation / self.bins).clamp(min=1e-12).to(features.dtype)
        position = (features - self.mean.to(features.dtype)) / width + self.bins / 2
        index = position.clamp(0, self.bins - 1).long().T.contiguous()
        target = (target[:, None] if target.ndim == 1 else target).double()
        terms = [torch.ones_like(target[:, 0]), target.square().sum(1), *target.T]
        empty = target.new_zeros(count, self.bins)
        return torch.stack([empty.scatter_add(1, index, term.expand(count, -1)) for term in terms], dim=-1)

    @staticmethod
    def losses(histogram: Tensor) -> Tensor:
        """Return the paper's loss: the weighted MSE of the two sides, at each feature's best cut."""
        left = histogram.cumsum(1)
        whole = left[:, -1:]

        def squared_error(side: Tensor) -> Tensor:
            return side[..., 1] - side[..., 2:].square().sum(-1) / side[..., 0].clamp(min=1)

        return (squared_error(left) + squared_error(whole - left)).amin(1) / whole[:, 0, 0].clamp(min=1)


def elbow(losses: Tensor) -> int:
    """Return how many features lie up to the elbow: the point of the sorted curve farthest above its chord."""
    curve = losses.sort().values
    chord = curve[0] + (curve[-1] - curve[0]) * torch.linspace(0, 1, len(curve), device=curve.device)
    height = curve - chord
    # A curve that never rises above its chord has no elbow, and gives no reason to drop anything.
    return int(height.argmax()) + 1 if height.max() > 1e-6 * (curve[-1] - curve[0]) else len(curve)
