"""Designing what a stage's leaves share, from a pilot sample: its basis, its quantiser and its decoder.

A shallow pilot tree gets full-size linear leaves. The few directions of input and output that those leaves really use
become the basis and the components. The real leaves are then small, quick to apply, and slower to overfit.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from lsr_torch.features.banks import saab_filters
from lsr_torch.features.quantiser import Quantiser
from lsr_torch.learning.boosting import PartitionGrower
from lsr_torch.learning.moments import Moments, principal_axes
from lsr_torch.learning.rft import RFT
from lsr_torch.learning.ridge import find_leaves, leaf_sums, solve_leaves
from lsr_torch.models.cascade import Stage
from lsr_torch.stages.lattices import ALL, lattice_mask
from lsr_torch.stages.spec import StageSpec
from lsr_torch.training.runs.journal import Tensors
from lsr_torch.training.runs.workers import Workers
from lsr_torch.trees.forest import Forest

PILOT_DEPTH = 6
PILOT_FEATURES = 16
# A Saab filter is skipped if less than this share of its variance is unexplained by those already chosen.
_MIN_NOVELTY = 0.1
_ROWS_AT_ONCE = 16_384


def blend_weights(stage: StageSpec, device: torch.device) -> Tensor:
    """The weight of each pixel in a cell's output window. Those of all the stage's windows over a pixel add up to 1."""
    side, overlap = stage.output_side, stage.overlap
    ramp = ((torch.arange(side, device=device) + 0.5) / max(2 * overlap, 0.5)).clamp(max=1)
    line = ramp + ramp.flip(0) - 1
    weights = torch.outer(line, line)
    if stage.lattice == ALL:
        return weights.flatten()
    # Fewer windows cover a pixel on a lattice, so each must make more of the correction.
    on_lattice = lattice_mask(stage.lattice, 6, 6, device)
    covered = functional.conv_transpose2d(on_lattice.float()[None, None], weights[None, None], stride=stage.scale)[0, 0]
    y, x = (on_lattice[2:4, 2:4].nonzero()[0] + 2) * stage.scale
    return (weights / covered[y : y + side, x : x + side]).flatten()


def _relative(shard: Tensors) -> Tensor:
    return torch.cat([shard["inputs"] / shard["contrast"][:, None], shard["terms"]], dim=1)


def _moments(shard: Tensors) -> Moments:
    return Moments.of(_relative(shard))


def _histogram(shard: Tensors, test: RFT, pool: Tensor) -> Tensor:
    batches = zip(_relative(shard).split(_ROWS_AT_ONCE), shard["target"].split(_ROWS_AT_ONCE), strict=True)
    return sum(test.histogram(rows[:, : len(pool)] @ pool, target) for rows, target in batches)  # type: ignore[return-value]


def _pilot_batch(shard: Tensors, projection: Tensor, quantiser: Quantiser) -> tuple[Tensor, Tensor]:
    return quantiser(_relative(shard) @ projection), shard["target"]


def _pilot_sums(shard: Tensors, tree: Forest, saab: Tensor, **coding: Any) -> Tensor:
    codes, _ = _pilot_batch(shard, **coding)
    reached = find_leaves(codes, tree)
    return leaf_sums(shard["inputs"] @ saab, shard["window"], reached, 2**tree.depth).double()


def _saab_pool(covariance: Tensor, stage: StageSpec) -> Tensor:
    """Return (taps, filters): the Saab AC filters of the centred windows of each size, in the LR and the estimate."""
    taps, lr_window = torch.arange(len(covariance), device=covariance.device), stage.lr_window
    lr, estimate = taps[: lr_window**2].view(lr_window, -1), taps[lr_window**2 :].view(stage.input_side, -1)
    margins = range(stage.context + 1)
    windows = [lr[m : lr_window - m, m : lr_window - m] for m in range(lr_window // 2)]
    windows += [estimate[m : stage.input_side - m, m : stage.input_side - m] for m in margins]
    pool = []
    for window in map(torch.flatten, windows):
        filters = saab_filters(covariance[window][:, window])[1 : PILOT_FEATURES + 1]
        pool.append(filters.new_zeros(len(taps), len(filters)).index_copy(0, window, filters.T))
    return torch.cat(pool, dim=1)


def _most_relevant(pool: Tensor, losses: Tensor, covariance: Tensor, count: int) -> Tensor:
    """Take filters in RFT's order, skipping any that the earlier ones already explain."""
    left = pool.T @ covariance @ pool
    variances = left.diagonal().clone()
    chosen: list[int] = []
    for index in losses.argsort(stable=True).tolist():
        if len(chosen) < count and left[index, index] > _MIN_NOVELTY * variances[index] > 0:
            chosen.append(index)
            left = left - torch.outer(left[index], left[index]) / left[index, index]
    return pool[:, chosen]


def _with_terms(basis: Tensor, moments: Moments) -> Tensor:
    """Extend a basis so that it passes the structure terms through."""
    return torch.block_diag(basis, torch.eye(len(moments.total) - len(basis), dtype=basis.dtype, device=basis.device))


def _fit_quantiser(quantiser: Quantiser, basis: Tensor, moments: Moments) -> Quantiser:
    projected = moments.project(_with_terms(basis, moments))
    quantiser.fit(projected.mean, projected.deviation)
    return quantiser


def _leading(matrix: Tensor, count: int) -> Tensor:
    """The `count` strongest axes of a symmetric matrix as columns, with zeros where it has too few."""
    axes = principal_axes(matrix)[:count].T
    return functional.pad(axes, (0, count - axes.shape[1]))


def _pilot_leaf_sums(
    pilot: list[Any], workers: Workers, moments: Moments, filters: Tensor, saab: Tensor, seed: int
) -> Tensor:
    """Grow the pilot tree on `filters` and the structure terms, and sum its leaves over all the `saab` coefficients."""
    projection = _with_terms(filters, moments).float()
    quantiser = _fit_quantiser(Quantiser(projection.shape[1]).to(workers.device), filters, moments)
    coding = {"projection": projection, "quantiser": quantiser}
    codes, targets = zip(*workers.collect(_pilot_batch, pilot, **coding), strict=True)
    tree = PartitionGrower(torch.cat(codes), PILOT_DEPTH, workers.cores).grow(torch.cat(targets), seed)
    return workers.total(_pilot_sums, pilot, tree=tree, saab=saab.float(), **coding)


def _missing_directions(weights: Tensor, grams: Tensor, penalty: Tensor, kept: Tensor, count: int) -> Tensor:
    """Return the `count` input directions, orthogonal to `kept`, that the leaves' `weights` would miss most."""
    # In whitened inputs, a direction's length in the leaves is the error that dropping it would add.
    whitener = torch.linalg.cholesky(grams.mean(0) + penalty).T
    strength = grams.diagonal(dim1=1, dim2=2).sum(1).sqrt()
    used = (whitener @ weights * strength[:, None, None]).transpose(0, 1).flatten(1)
    covered = torch.linalg.qr(whitener @ kept).Q
    used = used - covered @ (covered.T @ used)
    directions = torch.linalg.solve_triangular(whitener, _leading(used @ used.T, count), upper=True)
    return torch.linalg.qr(torch.cat([kept, directions], dim=1)).Q[:, kept.shape[1] :]


def design_stage(stage: Stage, spec: StageSpec, pilot: list[Any], workers: Workers, ridge: float, seed: int) -> Tensor:
    """Set the stage's basis, quantiser and decoder. Return the (window, components) encoder of its targets."""
    (taps, size), device = stage.basis.shape, workers.device
    moments = workers.total(_moments, pilot)
    covariance = moments.covariance[:taps, :taps]

    pool = _saab_pool(covariance, spec)
    projected = moments.project(functional.pad(pool, (0, 0, 0, len(moments.total) - taps)))
    test = RFT(projected.mean, projected.deviation)
    losses = test.losses(workers.total(_histogram, pilot, test=test, pool=pool.float()))
    relevant = _most_relevant(pool, losses, covariance, PILOT_FEATURES)

    # Any combination of these AC filters sums to zero, and so ignores a patch's mean brightness.
    saab = saab_filters(covariance)[1:].T
    sums = _pilot_leaf_sums(pilot, workers, moments, relevant, saab, seed)
    penalty = ridge * torch.eye(taps - 1, dtype=sums.dtype, device=device)
    root_blend = blend_weights(spec, device).sqrt().double()
    weights, grams = solve_leaves(sums, penalty) * root_blend, sums[..., : taps - 1]

    components = _leading((weights.mT @ grams @ weights).sum(0), len(stage.decoder))
    encoder = root_blend[:, None] * components
    stage.decoder.copy_(encoder.T)

    # Up to half of the basis is the filters that split best. The rest is the further directions that the leaves need
    # most.
    kept = relevant[:, : size // 2]
    rest = saab @ _missing_directions(weights @ components, grams, penalty, saab.T @ kept, size - kept.shape[1])
    basis = torch.cat([kept, rest @ principal_axes(rest.T @ covariance @ rest).T], dim=1)
    basis = functional.pad(basis, (0, size - basis.shape[1]))
    stage.basis.copy_(basis)
    _fit_quantiser(stage.quantiser, basis, moments)
    return encoder.float()
