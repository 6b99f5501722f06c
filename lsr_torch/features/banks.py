"""The filter banks, as frozen convolutions: Saab, Haar, Laws and the channel-wise PCA."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from lsr_torch.frozen import Frozen
from lsr_torch.learning.moments import Moments, principal_axes


class FilterBank(Frozen, nn.Conv2d):
    """A convolution with no bias, padding or gradient. It computes in the dtype of its input."""

    def __init__(self, filters: int, size: int | tuple[int, int], channels: int = 1) -> None:
        super().__init__(channels, channels * filters, size, groups=channels, bias=False)
        self.requires_grad_(False)

    def reset_parameters(self) -> None:
        # Zeros, so that building a model does not draw from the user's random numbers.
        nn.init.zeros_(self.weight)

    def assign(self, filters: Tensor) -> Self:
        """Set the weights from a matrix with one filter per row."""
        self.weight.copy_(filters.reshape(self.weight.shape))
        return self

    def forward(self, image: Tensor) -> Tensor:
        return functional.conv2d(image, self.weight.to(image.dtype), groups=self.groups)


def _outer_products(vectors: list[list[float]]) -> Tensor:
    rows = functional.normalize(torch.tensor(vectors), dim=1)
    return torch.kron(rows, rows)


class Haar(FilterBank):
    """The four 2x2 Haar filters, as a frozen convolution with no padding.

    Shape:
        - Input: float (N, 1, H, W).
        - Output: (N, 4, H - 1, W - 1).

    Raises:
        RuntimeError: If the input has more than one channel, or is smaller than a filter.

    Examples:
        >>> import torch
        >>> from lsr_torch.features import Haar
        >>> Haar()(torch.rand(1, 1, 8, 8)).shape
        torch.Size([1, 4, 7, 7])
    """

    def __init__(self) -> None:
        super().__init__(4, 2)
        self.assign(_outer_products([[1.0, 1.0], [1.0, -1.0]]))


class Laws(FilterBank):
    """Laws' nine 3x3 texture filters, as a frozen convolution with no padding.

    They are the outer products of his vectors for level, edge and spot.

    Shape:
        - Input: float (N, 1, H, W).
        - Output: (N, 9, H - 2, W - 2).

    Raises:
        RuntimeError: If the input has more than one channel, or is smaller than a filter.

    Examples:
        >>> import torch
        >>> from lsr_torch.features import Laws
        >>> Laws()(torch.rand(1, 1, 8, 8)).shape
        torch.Size([1, 9, 6, 6])
    """

    def __init__(self) -> None:
        super().__init__(9, 3)
        self.assign(_outer_products([[1.0, 2.0, 1.0], [-1.0, 0.0, 1.0], [-1.0, 2.0, -1.0]]))


def saab_filters(covariance: Tensor) -> Tensor:
    """Return the Saab transform as rows: the constant (DC) filter, then the principal axes of what it leaves."""
    size = len(covariance)
    identity = torch.eye(size, dtype=covariance.dtype, device=covariance.device)
    # Working in a basis of the DC's complement keeps the filters orthogonal to it even for degenerate data.
    complement = torch.linalg.eigh(identity - 1 / size).eigenvectors[:, 1:]
    ac = principal_axes(complement.T @ covariance @ complement) @ complement.T
    return torch.cat([torch.full_like(identity[:1], size**-0.5), ac])


class Saab(FilterBank):
    """The Saab transform of every window of an image, as a frozen convolution with no padding.

    Its first filter is constant, and the others are the principal components of what that one leaves. All are zero
    until `fit` is called.

    Args:
        size: The side of a window.

    Shape:
        - Input: float (N, 1, H, W).
        - Output: (N, size * size, H - size + 1, W - size + 1).

    Raises:
        RuntimeError: If the input has more than one channel, or is smaller than a filter.

    Examples:
        >>> import torch
        >>> from lsr_torch.features import Saab
        >>> images = torch.rand(2, 1, 16, 16)
        >>> Saab(5).fit(images)(images).shape
        torch.Size([2, 25, 12, 12])
    """

    def __init__(self, size: int) -> None:
        super().__init__(size * size, size)

    def moments(self, images: Tensor) -> Moments:
        """Return the moments of the windows of (N, 1, H, W) images. Those of several batches add up with `+`."""
        return Moments.of(functional.unfold(images, self.kernel_size).mT.flatten(0, 1))

    def fit(self, data: Tensor | Moments) -> Self:
        """Fit the filters to (N, 1, H, W) images, or to the moments of their windows, and return the module."""
        return self.assign(saab_filters((data if isinstance(data, Moments) else self.moments(data)).covariance))


class ChannelPCA(FilterBank):
    """A principal component analysis of each channel over a set of positions.

    Its filters are zero until `fit` is called.

    Args:
        channels: The number of channels, each of which gets its own components.
        positions: The number of positions at which each channel is sampled.

    Shape:
        - Input: float (N, channels, 1, positions).
        - Output: (N, channels * positions, 1, 1).

    Raises:
        RuntimeError: If the input has another number of channels or too few positions.

    Examples:
        >>> import torch
        >>> from lsr_torch.features import ChannelPCA
        >>> from lsr_torch.learning import Moments
        >>> samples = torch.randn(100, 4, 9)
        >>> pca = ChannelPCA(4, 9).fit([Moments.of(channel) for channel in samples.unbind(1)])
        >>> pca(samples[:, :, None]).shape
        torch.Size([100, 36, 1, 1])
    """

    def __init__(self, channels: int, positions: int) -> None:
        super().__init__(positions, (1, positions), channels)

    def fit(self, channels: Sequence[Moments]) -> Self:
        """Fit to the moments of each channel's (samples, positions) values, and return the module."""
        return self.assign(torch.cat([principal_axes(channel.covariance) for channel in channels]))
