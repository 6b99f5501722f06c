"""The first step of a branch, on a pilot sample: its representations, the RFT selection, and its clusters."""

from typing import Any

import torch
from torch import Tensor

from lsr_torch.features.quantiser import Quantiser
from lsr_torch.features.representations import Representations
from lsr_torch.learning.kmeans import KMeans
from lsr_torch.learning.moments import Moments
from lsr_torch.learning.rft import RFT, elbow
from lsr_torch.models.paper import Branch
from lsr_torch.training.config.schema import BranchConfig, PaperConfig
from lsr_torch.training.data.sampling import View, concatenate, drawn_cells
from lsr_torch.training.paper.samples import draw_samples, plan_samples
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Tensors

_ROWS_AT_ONCE = 4096
_SEEDING_ROWS = 5000


def _pilot_shard(views: list[View], **context: Any) -> Tensors:
    return concatenate(draw_samples(views, **context))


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


def feature_count(settings: BranchConfig) -> int:
    """The most features that a branch can select."""
    pool = Representations(settings.types).size
    return pool if settings.features == "elbow" else min(settings.features, pool)


def fit_features(job: Job, config: PaperConfig, name: str, branch: Branch) -> Tensors:
    """The paper's modules 1 and 2, on an empty `branch`. Return its state, and the share of pixels `covered`."""
    workers, settings = job.workers, getattr(config, name)
    plan = plan_samples(job, config, f"{name} pilot", config.pilot_samples, 1)
    pilot = workers.keep(_pilot_shard, plan, branch=branch, config=config, device=workers.device)
    moments = workers.total(_patch_moments, pilot)
    branch.representations.fit(moments)

    pool = branch.representations.filters(workers.device)
    projected = moments.project(pool)
    test = RFT(projected.mean, projected.deviation, config.rft_bins)
    losses = test.losses(workers.total(_rft_histogram, pilot, test=test, pool=pool))
    count = elbow(losses) if settings.features == "elbow" else feature_count(settings)
    selected = losses.argsort(stable=True)[:count]
    quantiser = Quantiser(len(selected)).to(workers.device)
    quantiser.fit(projected.mean[selected], projected.deviation[selected])

    if settings.clusters > 1 and moments.count:
        branch.kmeans.seed_centroids(torch.cat(list(workers.collect(_some_descriptors, pilot))), config.seed)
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
