"""K-means with k-means++ seeding."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from lsr_torch.frozen import Frozen

ROUNDS = 30


class KMeans(Frozen):
    """K-means clustering, as a module that labels each point with the index of its nearest centroid.

    Args:
        clusters: The number of centroids.
        dimensions: The length of a point.

    Shape:
        - Input: float (..., dimensions).
        - Output: int64 (...).

    Raises:
        RuntimeError: If the points have another length than the centroids.

    Examples:
        >>> import torch
        >>> from lsr_torch.learning import KMeans
        >>> points = torch.tensor([[0.0], [1.0], [10.0], [11.0]])
        >>> sorted(KMeans(clusters=2, dimensions=1).fit(points).centroids.flatten().tolist())
        [0.5, 10.5]
    """

    centroids: Tensor

    def __init__(self, clusters: int, dimensions: int) -> None:
        super().__init__()
        self.register_buffer("centroids", torch.zeros(clusters, dimensions))

    def forward(self, points: Tensor) -> Tensor:
        centroids = self.centroids.to(points.dtype)
        return (points @ centroids.T - 0.5 * centroids.square().sum(1)).argmax(-1)

    def fit(self, points: Tensor, seed: int = 0) -> Self:
        """Fit to (samples, dimensions) points from a k-means++ start that `seed` draws, and return the module."""
        return self.seed_centroids(points, seed).refine(lambda: self.sums(points))

    def seed_centroids(self, points: Tensor, seed: int = 0) -> Self:
        """k-means++: draw each centroid with a chance in proportion to its squared distance from the others."""
        draws = torch.rand(len(self.centroids), generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
        distance = torch.ones_like(points[:, 0])
        chosen: list[Tensor] = []
        for draw in draws.to(points.device):
            shares = distance.double().cumsum(0)
            chosen.append(points[torch.searchsorted(shares, draw * shares[-1:]).clamp(max=len(points) - 1)])
            to_new = (points - chosen[-1]).square().sum(1)
            distance = to_new if len(chosen) == 1 else torch.minimum(distance, to_new)
        self.centroids = torch.cat(chosen).float()
        return self

    def sums(self, points: Tensor) -> Tensor:
        """Return (clusters, dimensions + 1): each cluster's summed points, and their count. Batches add up."""
        members = self(points) == torch.arange(len(self.centroids), device=points.device)[:, None]
        return (members.to(points.dtype) @ torch.cat([points, torch.ones_like(points[:, :1])], 1)).double()

    def refine(self, sum_all: Callable[[], Tensor], rounds: int = ROUNDS) -> Self:
        """Run Lloyd's rounds, where `sum_all` adds up `sums` over all the data. An empty cluster stays put."""
        for _ in range(rounds):
            sums = sum_all()
            counts = sums[:, -1:]
            self.centroids = torch.where(counts > 0, sums[:, :-1] / counts, self.centroids).float()
        return self
