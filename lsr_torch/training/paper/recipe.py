"""Training the paper's model. Each branch fits its features on a pilot sample, and then one regressor per cluster."""

from functools import partial

from lsr_torch.features.representations import PATCH
from lsr_torch.models.paper import PaperNetwork
from lsr_torch.training.config.schema import BranchConfig, PaperConfig
from lsr_torch.training.paper.features import feature_count, fit_features
from lsr_torch.training.paper.regressors import SAMPLING_COST, Regressors
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Tensors

BRANCHES = ("easy", "hard")


def _network(config: PaperConfig, features: dict[str, int]) -> PaperNetwork:
    shape = {"types", "clusters", "trees", "depth", "fusion"}
    branches = {
        name: getattr(config, name).model_dump(include=shape) | {"features": features[name]} for name in BRANCHES
    }
    return PaperNetwork(**config.model_dump(include={"scale", "variance_threshold", "hog_cell"}), **branches)


def _cost(settings: BranchConfig) -> float:
    return settings.samples * feature_count(settings) * (settings.trees + SAMPLING_COST)


def _fit_branch(job: Job, config: PaperConfig, network: PaperNetwork, name: str, fitted: Tensors, share: float) -> None:
    branch, covered = getattr(network, name), float(fitted.pop("covered"))
    branch.load_state_dict(branch.state_dict() | fitted)
    branch.derive_filters()
    regressors, clusters = Regressors(job, config, name, branch, covered), getattr(config, name).clusters
    for cluster in range(clusters):
        step = f"{name} cluster {cluster + 1}"
        for key, value in job.step(step, share / clusters, partial(regressors.fit, cluster, share / clusters)).items():
            getattr(branch.forest, key)[cluster] = value[0]
        job.validate(step, partial(network, kernels=job.kernels))


def train_paper(job: Job, config: PaperConfig) -> PaperNetwork:
    costs = {name: _cost(getattr(config, name)) for name in BRANCHES}
    pilot_cost = config.pilot_samples * PATCH**2 * SAMPLING_COST
    total = sum(costs.values()) + len(BRANCHES) * pilot_cost

    # How many features a branch has is known only once they are selected.
    pilot = _network(config, dict.fromkeys(BRANCHES, 1)).to(job.workers.device)
    steps = {name: partial(fit_features, job, config, name, getattr(pilot, name)) for name in BRANCHES}
    fitted = {name: job.step(f"{name} features", pilot_cost / total, steps[name]) for name in BRANCHES}
    network = _network(config, {name: len(fitted[name]["selected"]) for name in BRANCHES}).to(job.workers.device)
    for name in BRANCHES:
        _fit_branch(job, config, network, name, fitted[name], costs[name] / total)
    return network
