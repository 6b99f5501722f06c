"""Streamed means and covariances."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Moments:
    """The sums that give a mean and a covariance, in float64.

    The moments of two batches add up with `+`, so a data set need not fit in memory. Start with `Moments.of`.

    Args:
        count: The number of samples.
        total: Their sum, of shape (dimensions,).
        products: The sum of their outer products, of shape (dimensions, dimensions).

    Raises:
        RuntimeError: If moments of different dimensions are added.

    Examples:
        >>> import torch
        >>> from lsr_torch.learning import Moments
        >>> both = Moments.of(torch.tensor([[1.0, 0.0]])) + Moments.of(torch.tensor([[3.0, 0.0]]))
        >>> both.mean.tolist(), both.covariance.tolist()
        ([2.0, 0.0], [[1.0, 0.0], [0.0, 0.0]])
    """

    count: int
    total: Tensor
    products: Tensor

    @classmethod
    def of(cls, rows: Tensor) -> "Moments":
        """Return the moments of (samples, dimensions) rows."""
        rows = rows.double()
        return cls(len(rows), rows.sum(0), rows.T @ rows)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.count + other.count, self.total + other.total, self.products + other.products)

    def project(self, filters: Tensor) -> "Moments":
        """Return the moments that `rows @ filters` would have, without another pass over the rows."""
        filters = filters.double()
        return Moments(self.count, self.total @ filters, filters.T @ self.products @ filters)

    @property
    def mean(self) -> Tensor:
        """The mean, of shape (dimensions,)."""
        return self.total / max(self.count, 1)

    @property
    def covariance(self) -> Tensor:
        """The population covariance, of shape (dimensions, dimensions)."""
        return self.products / max(self.count, 1) - torch.outer(self.mean, self.mean)

    @property
    def deviation(self) -> Tensor:
        """The population standard deviation, of shape (dimensions,)."""
        return self.covariance.diagonal().clamp(min=0).sqrt()


def principal_axes(covariance: Tensor) -> Tensor:
    """Return the eigenvectors as rows, strongest first, each with its largest entry positive."""
    axes = torch.linalg.eigh(covariance).eigenvectors.T.flip(0)
    return axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
