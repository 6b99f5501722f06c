"""Boosting a stage's trees: grow a partition, sum and solve its leaves, subtract them, and go on."""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from lsr_torch.learning import ridge
from lsr_torch.learning.boosting import PartitionGrower
from lsr_torch.models.cascade import Stage
from lsr_torch.training.config.schema import CascadeConfig
from lsr_torch.training.data.sampling import count_rows
from lsr_torch.training.runs.journal import Tensors
from lsr_torch.training.runs.workers import Workers
from lsr_torch.trees.forest import Forest

# Coefficients are stored as int16, with this many units per 8-bit level.
UNITS_PER_LEVEL = 16
# Partitions follow the strongest components; more would only slow XGBoost.
_SPLIT_COMPONENTS = 8


def _passes(shard: Tensors) -> ModuleType:
    """The module whose `find_leaves`, `leaf_sums` and `leaf_residuals` suit the shard's device."""
    return import_module("lsr_torch.kernels.cpu.leaf_fitting") if shard["codes"].is_cpu else ridge


def _first_residual(shard: Tensors) -> Tensor:
    return shard["residual"]


def _some_codes(shard: Tensors, step: int) -> Tensor:
    return shard["codes"][::step].clone()


def _some_residuals(residual: Tensor, step: int) -> Tensor:
    return residual[::step, :_SPLIT_COMPONENTS].clone()


def _reach(shard: Tensors, tree: Forest) -> Tensor:
    return _passes(shard).find_leaves(shard["codes"], tree)


def _leaf_sums(shard: Tensors, residual: Tensor, reached: Tensor, leaves: int) -> Tensor:
    return _passes(shard).leaf_sums(shard["coefficients"], residual, reached, leaves).double()


def _subtract(shard: Tensors, residual: Tensor, reached: Tensor, weights: Tensor) -> Tensor:
    return _passes(shard).leaf_residuals(shard["coefficients"], residual, reached, weights)


def _squared_error(residual: Tensor) -> Tensor:
    return residual.square().sum().double()


def fit_trees(
    stage: Stage, shards: list[Any], workers: Workers, config: CascadeConfig, seed: int, tick: Callable[[], None]
) -> Tensor:
    """Fit the stage's forest to shards of codes, coefficients and residuals. Return the share of error left."""
    residuals = workers.keep(_first_residual, shards)
    before = workers.total(_squared_error, residuals)
    # Partitions need far fewer samples than linear leaves do.
    step = -(-workers.total(count_rows, shards) // config.partition_samples)
    grower = PartitionGrower(
        torch.cat(list(workers.collect(_some_codes, shards, step=step))), stage.forest.depth, workers.cores
    )
    # The ridge penalises the filter's weights on pixels, so that it does not depend on the basis.
    metric = (stage.basis.T @ stage.basis).double() + 1e-3 * torch.eye(len(stage.steps), device=workers.device)
    penalty = metric * config.ridge * UNITS_PER_LEVEL**2

    leaves = []
    for number in range(stage.forest.trees):
        target = torch.cat(list(workers.collect(_some_residuals, residuals, step=step)))
        tree = grower.grow(target, seed + number, config.feature_share)
        stage.forest.features[0, number] = tree.features[0, 0]
        stage.forest.thresholds[0, number] = tree.thresholds[0, 0]
        reached = workers.keep(_reach, shards, tree=tree)
        sums = workers.total(_leaf_sums, shards, residuals, reached, leaves=2**stage.forest.depth)
        weights = (ridge.solve_leaves(sums, penalty) * config.shrinkage).float()
        residuals = workers.keep(_subtract, shards, residuals, reached, weights=weights)
        leaves.append(weights * UNITS_PER_LEVEL)
        tick()

    stage.set_leaves(torch.stack(leaves))
    return workers.total(_squared_error, residuals) / before.clamp(min=1e-12)
