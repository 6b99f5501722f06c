"""The second step of a branch, which is the paper's module 3: boosted trees for each cluster."""

import logging
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from lsr_torch.learning.boosting import Batch
from lsr_torch.models.paper import Branch
from lsr_torch.training.config.schema import BranchConfig, PaperConfig
from lsr_torch.training.data.sampling import View, concatenate
from lsr_torch.training.paper.samples import draw_samples, plan_samples
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Tensors
from lsr_torch.trees.forest import Forest
from lsr_torch.trees.from_xgboost import forest_from_xgboost

log = logging.getLogger(__name__)

# Sampling costs about as much as this many trees.
SAMPLING_COST = 40


def _coded_shard(views: list[View], branch: Branch, **context: Any) -> Tensors:
    """Return the codes and residuals of a shard, sorted by cluster."""

    def coded(samples: Tensors) -> Tensors:
        hog, target = samples["hog"], samples["target"]
        return {
            "codes": branch.quantiser(samples["patches"] @ branch.filters.flatten(1).T),
            "cluster": branch.kmeans(hog) if hog.shape[1] else torch.zeros_like(target, dtype=torch.long),
            "target": target,
        }

    shard = concatenate(map(coded, draw_samples(views, branch, **context)))
    counts = torch.bincount(shard["cluster"], minlength=len(branch.kmeans.centroids))
    order = shard["cluster"].argsort(stable=True)
    return {"codes": shard["codes"][order], "target": shard["target"][order], "counts": counts}


def _counts(shard: Tensors) -> Tensor:
    return shard["counts"]


def _cluster_batch(shard: Tensors, cluster: int) -> Batch:
    counts = shard["counts"].tolist()
    return shard["codes"].split(counts)[cluster], shard["target"].split(counts)[cluster]


def _errors(shard: Tensors, cluster: int, forest: Forest) -> Tensor:
    """The squared error before and after a cluster's trees, on a few of its samples."""
    codes, target = (rows[:: len(rows) // 256 + 1] for rows in _cluster_batch(shard, cluster))
    return torch.stack([target.square().sum(), (target - forest(codes)).square().sum()])


class Regressors:
    """Fits a branch's regressors, after its features. The samples for all the clusters are drawn on first use."""

    def __init__(self, job: Job, config: PaperConfig, name: str, branch: Branch, covered: float) -> None:
        self.job, self.config, self.name, self.branch, self.covered = job, config, name, branch, covered
        self.settings: BranchConfig = getattr(config, name)

    @cached_property
    def shards(self) -> list[Any]:
        workers = self.job.workers
        plan = plan_samples(self.job, self.config, f"{self.name} samples", self.settings.samples, self.covered)
        return workers.keep(_coded_shard, plan, branch=self.branch, config=self.config, device=workers.device)

    def fit(self, cluster: int, share: float) -> Tensors:
        """Return the state of one cluster's forest. This takes about `share` of the run."""
        job, settings, shards = self.job, self.settings, self.shards
        sampling_share = share * SAMPLING_COST / (settings.trees + SAMPLING_COST)
        job.advance(sampling_share)
        if not job.workers.total(_counts, shards)[cluster]:
            log.warning("No %s pixel fell in cluster %d, so its pixels stay interpolated.", self.name, cluster + 1)
            return {}
        parameters = {
            "max_depth": settings.depth,
            "max_bin": settings.bins,
            "eta": settings.learning_rate,
            "lambda": settings.leaf_penalty,
            "colsample_bytree": settings.feature_share,
            "base_score": 0.0,
            "seed": self.config.seed,
        }
        tick = partial(job.advance, (share - sampling_share) / settings.trees)
        booster = job.workers.boost(partial(_cluster_batch, cluster=cluster), shards, parameters, settings.trees, tick)
        forest = forest_from_xgboost(booster, depth=settings.depth, coded=True).to(job.workers.device)
        before, after = job.workers.total(_errors, shards, cluster=cluster, forest=forest)
        return forest.state_dict() | {"error_left": after / before.clamp(min=1e-12)}
