"""Adam in the eigenbasis of the gradients' covariance (SOAP, Vyas et al. 2024), for a few hundred weights."""

import torch
from torch import Tensor

_MOMENTUM, _VARIANCE_DECAY, _COVARIANCE_DECAY = 0.9, 0.99, 0.997
_UPDATES_A_BASIS = 20


class RotatedAdam:
    """Plain Adam crawls when weights multiply terms that are nearly alike. This steps along their differences too."""

    def __init__(self, size: int) -> None:
        self._count = 0
        self._mean, self._variance = torch.zeros(2, size, dtype=torch.float64)
        self._covariance = torch.zeros(size, size, dtype=torch.float64)
        self._basis = torch.eye(size, dtype=torch.float64)

    def direction(self, gradient: Tensor) -> Tensor:
        """Return what to take from the weights, at a rate of 1."""
        exact = gradient.cpu().double()
        self._covariance.addr_(exact, exact, beta=_COVARIANCE_DECAY, alpha=1 - _COVARIANCE_DECAY)
        if self._count % _UPDATES_A_BASIS == 0:
            basis = torch.linalg.eigh(self._covariance).eigenvectors
            self._variance, self._basis = (basis.T @ self._basis).square() @ self._variance, basis
        self._count += 1
        self._mean.lerp_(exact, 1 - _MOMENTUM)
        self._variance.lerp_((exact @ self._basis).square(), 1 - _VARIANCE_DECAY)
        mean = self._mean @ self._basis / (1 - _MOMENTUM**self._count)
        spread = (self._variance / (1 - _VARIANCE_DECAY**self._count)).sqrt()
        return (self._basis @ (mean / (spread + 1e-6))).to(gradient)
