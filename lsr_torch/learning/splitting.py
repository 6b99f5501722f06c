"""Choosing a split for a linear leaf, from the gradients of the samples that reach it."""

import torch
from torch import Tensor

# Thresholds are tried at these quantiles of each feature, so that no branch is left with almost no samples.
_QUANTILES = (0.3, 0.5, 0.7)
_MIN_SHARE = 0.1
_MIN_SAMPLES, _MAX_SAMPLES, _SAMPLES_FOR_QUANTILES = 16, 20_000, 256
_TINY = 1e-30


def whitened(values: Tensor, beside: Tensor) -> Tensor:
    """Decorrelate the columns of `values`, weighting each row by the squared length of its row of `beside`."""
    moments = (values * beside.square().sum(1, keepdim=True)).T @ values
    variances, axes = torch.linalg.eigh(moments.double())
    return values @ (axes * ((variances + 1e-4 * variances.mean()) / (variances.mean() + _TINY) + 1e-8).rsqrt()).float()


def _evidence(sums: Tensor, squares: Tensor, floor: Tensor) -> Tensor:
    return (sums.square() / (squares.clamp(min=0) + floor)).sum(1)


def best_split(codes: Tensor, inputs: Tensor, gradients: Tensor) -> tuple[int, int] | None:
    """Return the feature and threshold whose sides differ most in their gradients, or None if none divides the rows.

    A row's gradient of the matrix is its `inputs` times the `gradients` of its outputs, which should be `whitened`.
    This is a score test: on each side, an entry's squared sum of gradients is set against their sum of squares.
    """
    if len(codes) < _MIN_SAMPLES:
        return None
    codes, inputs, gradients = (part[:: -(-len(part) // _MAX_SAMPLES)] for part in (codes, inputs, gradients))
    ranked = codes[:: max(len(codes) // _SAMPLES_FOR_QUANTILES, 1)].sort(0).values
    thresholds = ranked[[int(quantile * len(ranked)) for quantile in _QUANTILES]]
    goes_right = (codes[:, None] >= thresholds).flatten(1).float()
    balanced = (goes_right.mean(0) - 0.5).abs() < 0.5 - _MIN_SHARE
    if not balanced.any():
        return None

    products = (whitened(inputs, gradients)[:, :, None] * gradients[:, None]).flatten(1)
    sums, all_sums = goes_right.T @ products, products.sum(0)
    squares, all_squares = goes_right.T @ products.square_(), products.sum(0)
    floor = 0.02 * all_squares + _TINY
    evidence = _evidence(sums, squares, floor) + _evidence(all_sums - sums, all_squares - squares, floor)
    best = int(torch.where(balanced, evidence, -1).argmax())
    return best % codes.shape[1], int(thresholds.flatten()[best])
