"""Time by step, with no timers in the kernels: each variant of a model does one more step than the one before."""

import copy
from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from lsr_torch.kernels.choice import Kernels, uses_kernels
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.layer import LSR
from lsr_torch.models.paper import Branch, PaperNetwork, padded_ilr

Variants = dict[str, Callable[[Tensor], Tensor]]


def _cut(branch: Branch, *, pixels: bool = True, clusters: int | None = None, trees: int | None = None) -> None:
    """Keep only a branch's first clusters and trees, and without `pixels` let it cover none."""
    forest = branch.forest
    for name in ("features", "thresholds", "leaves"):
        setattr(forest, name, getattr(forest, name)[:clusters, :trees].contiguous())
    forest.trees = forest.leaves.shape[1]
    branch.kmeans.centroids = branch.kmeans.centroids[:clusters]
    if not pixels:
        branch.variance = (torch.finfo(torch.float32).max,) * 2


def _paper_variants(network: PaperNetwork, kernels: Kernels) -> Variants:
    def variant(easy: dict, hard: dict) -> Callable[[Tensor], Tensor]:
        lesser = copy.deepcopy(network)
        _cut(lesser.easy, **easy)
        _cut(lesser.hard, **hard)
        return partial(lesser, kernels=kernels)

    one_tree = {"trees": 1}
    one_cluster = one_tree | {"clusters": 1}
    no_pixels = one_cluster | {"pixels": False}
    return {
        "interpolation": partial(padded_ilr, scale=network.scale),
        "easy or hard, and fusion": variant(no_pixels, no_pixels),
        "easy features": variant(one_cluster, no_pixels),
        "hard features": variant(one_cluster, one_cluster),
        "HOG and clusters": variant(one_tree, one_tree),
        "easy trees": variant({}, one_tree),
        "hard trees": variant({}, {}),
    }


def _cascade_variants(network: Cascade, kernels: Kernels) -> Variants:
    names = ["start filter", *(f"stage {index + 1}" for index in range(len(network.stages)))]
    return {name: partial(network, kernels=kernels, stages=count) for count, name in enumerate(names)}


def growing_variants(model: LSR) -> Variants:
    """Name each variant after the step that it adds. The last is the whole model."""
    network, kernels = model.network, uses_kernels(model.backend, model.device)
    if isinstance(network, PaperNetwork):
        variants = _paper_variants(network, kernels)
    else:
        variants = _cascade_variants(cast(Cascade, network), kernels)
    variants["pixel range and tiles"] = model
    return variants
