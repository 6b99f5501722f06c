"""Training the paper's model. Each branch fits its features on a pilot sample, then one regressor a cluster."""

import logging
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lsr_torch.features.quantiser import Quantiser
from lsr_torch.features.representations import PATCH, RADIUS, Representations
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.poses import POSES
from lsr_torch.learning.boosting import Batch
from lsr_torch.learning.kmeans import KMeans
from lsr_torch.learning.moments import Moments
from lsr_torch.learning.rft import RFT, elbow
from lsr_torch.models.paper import Branch, PaperNetwork, padded_ilr
from lsr_torch.training.config.schema import BranchConfig, PaperConfig
from lsr_torch.training.data.sampling import View, concatenate, drawn_cells, plan_pass, read_pairs
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Tensors
from lsr_torch.trees.forest import Forest
from lsr_torch.trees.from_xgboost import forest_from_xgboost

log = logging.getLogger(__name__)

BRANCHES = ("easy", "hard")
# Neighbouring patches say much the same, so only this share of a view's pixels is drawn.
DENSITY = 0.2
_ROWS_AT_ONCE = 4096
_SEEDING_ROWS = 5000
# Sampling costs about as much as this many trees.
_SAMPLING_COST = 40


def _samples(views: list[View], branch: Branch, config: PaperConfig, device: torch.device) -> Iterator[Tensors]:
    """Yield each view's patches, their HOG and their residuals."""
    for pair in read_pairs(views, config, device):
        ilr = padded_ilr(pair.lr, config.scale)
        chosen = pair.draw(branch.covers(ilr))
        width = pair.hr.shape[-1]
        patches = ilr[0, 0].unfold(0, PATCH, 1).unfold(1, PATCH, 1)[chosen // width, chosen % width].flatten(1)
        clustered = len(branch.kmeans.centroids) > 1
        yield {
            "patches": patches,
            "hog": branch.descriptors(ilr)[chosen] if clustered else patches[:, :0],
            "target": pair.hr.flatten()[chosen] * WHITE - patches[:, RADIUS * PATCH + RADIUS],
        }


def _pilot_shard(views: list[View], **context: Any) -> Tensors:
    return concatenate(_samples(views, **context))


def _patch_moments(shard: Tensors) -> Moments:
    first, *others = (Moments.of(rows) for rows in shard["patches"].split(_ROWS_AT_ONCE))
    return sum(others, first)


def _rft_histogram(shard: Tensors, test: RFT, pool: Tensor) -> Tensor:
    batches = zip(shard["patches"].split(_ROWS_AT_ONCE), shard["target"].split(_ROWS_AT_ONCE), strict=True)
    return sum(test.histogram(patches @ pool, target) for patches, target in batches)  # type: ignore[return-value]


def _some_descriptors(shard: Tensors) -> Tensor:
    return shard["hog"][:: len(shard["hog"]) // _SEEDING_ROWS + 1].clone()


def _cluster_sums(shard: Tensors, kmeans: KMeans) -> Tensor:
    return kmeans.sums(shard["hog"])


def _coded_shard(views: list[View], branch: Branch, **context: Any) -> Tensors:
    """Return the codes and residuals of a shard, sorted by cluster."""

    def coded(samples: Tensors) -> Tensors:
        hog, target = samples["hog"], samples["target"]
        return {
            "codes": branch.quantiser(samples["patches"] @ branch.filters.flatten(1).T),
            "cluster": branch.kmeans(hog) if hog.shape[1] else torch.zeros_like(target, dtype=torch.long),
            "target": target,
        }

    shard = concatenate(map(coded, _samples(views, branch, **context)))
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


def _network(config: PaperConfig, features: dict[str, int]) -> PaperNetwork:
    shape = {"types", "clusters", "trees", "depth", "fusion"}
    branches = {
        name: getattr(config, name).model_dump(include=shape) | {"features": features[name]} for name in BRANCHES
    }
    return PaperNetwork(**config.model_dump(include={"scale", "variance_threshold", "hog_cell"}), **branches)


def feature_count(settings: BranchConfig) -> int:
    """The most features that a branch can select."""
    pool = Representations(settings.types).size
    return pool if settings.features == "elbow" else min(settings.features, pool)


class _BranchRecipe:
    def __init__(self, job: Job, config: PaperConfig, name: str) -> None:
        self.job, self.config, self.name = job, config, name
        self.settings: BranchConfig = getattr(config, name)
        self.shards: list[Any] = []

    def _plan(self, purpose: str, samples: int, covered: float) -> list[list[View]]:
        per_cell = self.config.scale**2 * covered
        return plan_pass(self.job.sources, self.config, f"{self.name} {purpose}", samples, per_cell, DENSITY, POSES)

    def fit_features(self) -> Tensors:
        """Modules 1 and 2, and the clusters."""
        workers, config, settings = self.job.workers, self.config, self.settings
        branch = getattr(_network(config, dict.fromkeys(BRANCHES, 1)), self.name).to(workers.device)
        plan = self._plan("pilot", config.pilot_samples, 1)
        pilot = workers.keep(_pilot_shard, plan, branch=branch, config=config, device=workers.device)
        moments = workers.total(_patch_moments, pilot)
        branch.representations.fit(moments)

        pool = branch.representations.filters(workers.device)
        spread = moments.project(pool)
        test = RFT(spread.mean, spread.deviation, config.rft_bins)
        losses = test.losses(workers.total(_rft_histogram, pilot, test=test, pool=pool))
        count = elbow(losses) if settings.features == "elbow" else feature_count(settings)
        selected = losses.argsort(stable=True)[:count]
        quantiser = Quantiser(len(selected)).to(workers.device)
        quantiser.fit(spread.mean[selected], spread.deviation[selected])

        if settings.clusters > 1 and moments.count:
            branch.kmeans.spread(torch.cat(list(workers.collect(_some_descriptors, pilot))), config.seed)
            branch.kmeans.refine(lambda: workers.total(_cluster_sums, pilot, kmeans=branch.kmeans))
        drawn = sum(map(drawn_cells, plan)) * config.scale**2
        return {
            **branch.representations.state_dict(prefix="representations."),
            **quantiser.state_dict(prefix="quantiser."),
            **branch.kmeans.state_dict(prefix="kmeans."),
            "selected": selected,
            "rft_losses": losses,
            "covered": torch.tensor(max(moments.count, 1) / drawn),
        }

    def fit_cluster(self, branch: Branch, cluster: int, covered: float, share: float) -> Tensors:
        """Module 3, for one cluster. The samples of all are drawn when the first needs them."""
        job, settings = self.job, self.settings
        sampling_share = share * _SAMPLING_COST / (settings.trees + _SAMPLING_COST)
        if not self.shards:
            plan = self._plan("samples", settings.samples, covered)
            self.shards = job.workers.keep(
                _coded_shard, plan, branch=branch, config=self.config, device=job.workers.device
            )
        job.advance(sampling_share)
        if not job.workers.total(_counts, self.shards)[cluster]:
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
        booster = job.workers.boost(
            partial(_cluster_batch, cluster=cluster), self.shards, parameters, settings.trees, tick
        )
        forest = forest_from_xgboost(booster, depth=settings.depth, coded=True).to(job.workers.device)
        before, after = job.workers.total(_errors, self.shards, cluster=cluster, forest=forest)
        return forest.state_dict() | {"error_left": after / before.clamp(min=1e-12)}


def train_paper(job: Job, config: PaperConfig) -> PaperNetwork:
    recipes = {name: _BranchRecipe(job, config, name) for name in BRANCHES}
    costs = {
        name: recipe.settings.samples * feature_count(recipe.settings) * (recipe.settings.trees + _SAMPLING_COST)
        for name, recipe in recipes.items()
    }
    pilot_cost = config.pilot_samples * PATCH**2 * _SAMPLING_COST
    total = sum(costs.values()) + len(BRANCHES) * pilot_cost
    fitted = {name: job.step(f"{name} features", pilot_cost / total, recipes[name].fit_features) for name in BRANCHES}

    network = _network(config, {name: len(fitted[name]["selected"]) for name in BRANCHES}).to(job.workers.device)
    for name in BRANCHES:
        branch, recipe = getattr(network, name), recipes.pop(name)
        covered, share = float(fitted[name].pop("covered")), costs[name] / total / recipe.settings.clusters
        branch.load_state_dict(branch.state_dict() | fitted[name])
        branch.derive_filters()
        for cluster in range(recipe.settings.clusters):
            step = f"{name} cluster {cluster + 1}"
            for key, value in job.step(
                step, share, partial(recipe.fit_cluster, branch, cluster, covered, share)
            ).items():
                getattr(branch.forest, key)[cluster] = value[0]
            job.validate(step, partial(network, kernels=job.kernels))
    return network
