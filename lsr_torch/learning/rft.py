"""The relevant feature test (RFT): how well does one cut of a feature predict the target?"""

from dataclasses import dataclass

import torch
from torch import Tensor

# Cuts are sought this many deviations around the mean, or heavy tails would leave most bins empty.
RANGE_IN_DEVIATIONS = 2.0


@dataclass(frozen=True)
class RFT:
    """The relevant feature test, which ranks features by how well one threshold on each predicts a target.

    A feature's loss is the mean squared error that is left when each side of its best threshold is predicted by that
    side's mean, so lower is better. For samples in memory, call `RFT.score`. To stream them, build an `RFT`, add up
    the `histogram` of each batch, and pass the sum to `losses`.

    Args:
        mean: Each feature's mean, of shape (features,).
        deviation: Each feature's standard deviation, of shape (features,).
        bins: The number of equal bins within two deviations of the mean. Their edges are the thresholds to try.

    Raises:
        RuntimeError: If the target and the features differ in their number of samples, or the features do not match
            `mean`.

    Examples:
        >>> import torch
        >>> from lsr_torch.learning import RFT
        >>> features = torch.randn(1000, 5)
        >>> int(RFT.score(features, target=features[:, 3]).argmin())
        3
    """

    mean: Tensor
    deviation: Tensor
    bins: int = 32

    @classmethod
    def score(cls, features: Tensor, target: Tensor, bins: int = 32) -> Tensor:
        """Return (features,) losses for (samples, features), and a target of (samples,) or (samples, outputs)."""
        test = cls(features.mean(0), features.std(0), bins)
        return test.losses(test.histogram(features, target))

    def histogram(self, features: Tensor, target: Tensor) -> Tensor:
        """Return (features, bins, 2 + outputs): each bin's count, and its sums of squared targets and of targets."""
        if len(target) != len(features):
            raise RuntimeError(f"the target has {len(target)} samples, but the features have {len(features)}")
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
        """Return (features,) losses from a histogram, or from the sum of several."""
        left = histogram.cumsum(1)
        whole = left[:, -1:]

        def squared_error(side: Tensor) -> Tensor:
            return side[..., 1] - side[..., 2:].square().sum(-1) / side[..., 0].clamp(min=1)

        return (squared_error(left) + squared_error(whole - left)).amin(1) / whole[:, 0, 0].clamp(min=1)


def elbow(losses: Tensor) -> int:
    """Say how many features to keep, from the bend in the curve of their sorted losses.

    Args:
        losses: One loss for each feature, in any order, of shape (features,).

    Returns:
        The number of features up to the point that lies farthest above the line between the curve's ends. If no point
            lies above it, this is the number of all the features.

    Raises:
        IndexError: If `losses` is empty.

    Examples:
        >>> import torch
        >>> from lsr_torch.learning import elbow
        >>> elbow(torch.tensor([0.1, 0.5, 0.9, 0.95, 1.0]))
        3
    """
    curve = losses.sort().values
    chord = curve[0] + (curve[-1] - curve[0]) * torch.linspace(0, 1, len(curve), device=curve.device)
    height = curve - chord
    # A curve that never rises above its chord has no elbow, and gives no reason to drop anything.
    return int(height.argmax()) + 1 if height.max() > 1e-6 * (curve[-1] - curve[0]) else len(curve)
