"""Streamed means and covariances."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Moments:
    """The float64 sums that give a mean and a covariance. Those of two batches add up with `+`."""

    count: int
    total: Tensor
    products: Tensor

    @classmethod
    def of(cls, rows: Tensor) -> "Moments":
        """Sum (samples, dimensions) rows."""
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
        return self.total / max(self.count, 1)

    @property
    def covariance(self) -> Tensor:
        return self.products / max(self.count, 1) - torch.outer(self.mean, self.mean)

    @property
    def deviation(self) -> Tensor:
        return self.covariance.diagonal().clamp(min=0).sqrt()


def principal_axes(covariance: Tensor) -> Tensor:
    """Return the eigenvectors as rows, strongest first, each with its largest entry positive."""
    axes = torch.linalg.eigh(covariance).eigenvectors.T.flip(0)
    return axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
