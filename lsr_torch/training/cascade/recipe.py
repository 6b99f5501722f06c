"""Training the cascade: the start filter, each stage on views that those before it have not seen, then tuning."""

import logging
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.imaging.poses import pose_orders
from lsr_torch.kernels.choice import uses_kernels
from lsr_torch.learning import ridge
from lsr_torch.learning.moments import Moments
from lsr_torch.models.cascade import Cascade, Stage
from lsr_torch.stages.cells import Cells, Windows, find_structure, visit_mask
from lsr_torch.stages.structure import TERMS
from lsr_torch.training.cascade.design import design_stage
from lsr_torch.training.cascade.rounds import merged_stages, split_into_rounds
from lsr_torch.training.cascade.trees import UNITS_PER_LEVEL, fit_trees
from lsr_torch.training.cascade.tuning.loop import seconds_per_step, tune
from lsr_torch.training.cascade.tuning.teacher import load_teacher
from lsr_torch.training.cascade.weighting import cell_weights
from lsr_torch.training.config.schema import CascadeConfig
from lsr_torch.training.data.sampling import View, concatenate, count_rows, drawn_cells, plan_pass, read_pairs
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Tensors

log = logging.getLogger(__name__)

PILOT_DENSITY = 0.25
# Each sample is multiplied by a weight with this exponent, so its squared error is weighted with twice the exponent.
_ROW_WEIGHTING = 0.25
# With `start_weighting`, a patch counts for less as its variance passes this, in squared 8-bit levels.
_FLAT_VARIANCE = 36
# An estimate of the seconds that two cores take per sample of a stage.
_SECONDS_PER_SAMPLE = 6e-6
# The share of a stage's time that drawing its samples takes.
_SAMPLING_SHARE = 0.4
# The start filter's time, as a share of a stage's.
_START_SHARE = 0.1


def _start_moments(views: list[View], config: CascadeConfig, device: torch.device) -> Moments:
    """Return the moments of each LR patch joined with its cell's HR pixels, after subtracting the patch's centre."""
    rows, side = [], config.start_window
    for pair in read_pairs(views, config, device):
        patches = functional.unfold(pad_symmetric(pair.lr, side // 2), side)[0]
        both = torch.cat([patches, functional.pixel_unshuffle(pair.hr, config.scale)[0].flatten(1)])
        drawn = (both - pair.lr.flatten())[:, pair.draw(torch.ones_like(pair.lr, dtype=torch.bool))].T * WHITE
        patch = drawn[:, : side**2]
        variance = (patch - patch.mean(1, keepdim=True)).square().mean(1, keepdim=True)
        rows.append(drawn * (1 + variance / _FLAT_VARIANCE) ** (-config.start_weighting / 2))
    return Moments.of(torch.cat(rows))


def _fit_start(job: Job, config: CascadeConfig) -> Tensors:
    """Fit the least-squares filter that is symmetric under all poses, and whose taps add up to 1."""
    device, side = job.workers.device, config.start_window
    taps = side**2
    plan = plan_pass(job.sources, config, "start", config.pilot_samples, 1, PILOT_DENSITY)
    products = job.workers.total(_start_moments, plan, config=config, device=device).products
    orders = torch.cat([pose_orders(side, device), taps + pose_orders(config.scale, device)], dim=1)
    products = torch.stack([products[order][:, order] for order in orders]).mean(0)
    weights = ridge.solve_leaves(products[None, :taps], torch.eye(taps, dtype=products.dtype, device=device))[0].T
    weights[:, taps // 2] += 1 - weights.sum(1)
    return {"weight": weights.float().reshape(-1, 1, side, side)}


def _samples(
    views: list[View], network: Cascade, index: int, config: CascadeConfig, device: torch.device
) -> Iterator[Tensors]:
    """Yield what stage `index` sees of the cells that it visits, and the windows of error that it should predict."""
    stage, kernels = network.spec.stages[index], uses_kernels("auto", device)
    for pair in read_pairs(views, config, device):
        estimate = network(pair.lr, kernels, stages=index)
        analysed = network(pair.lr, stages=0) if config.shared_structure else estimate
        structure = find_structure(pair.lr, analysed, config.scale)
        inside = functional.pad(visit_mask(structure, stage)[:, 1:-1, 1:-1], (1, 1, 1, 1))
        cells = Cells.at(structure, pair.draw(inside))
        windows, error = Windows(pair.lr, cells), pair.hr - estimate
        yield {
            "inputs": windows.inputs(estimate, stage),
            "window": windows.read(error, config.scale, stage.output_side),
            "contrast": cells.contrast,
            "terms": cells.terms,
            "weight": pad_symmetric(cell_weights(error, config.scale, _ROW_WEIGHTING), 1).flatten()[cells.rows, None],
        }


def _pilot_shard(views: list[View], network: Cascade, index: int, **context: Any) -> Tensors:
    shard = concatenate(_samples(views, network, index, **context))
    weight = shard.pop("weight")
    # Contrast is weighted along with the inputs, so that their ratio stays as it is.
    for values in (shard["inputs"], shard["window"], shard["contrast"][:, None]):
        values *= weight
    side, scale = network.spec.stages[index].output_side, network.scale
    own = slice((side - scale) // 2, (side + scale) // 2, scale - 1)
    # The pilot tree's target is the four corners of the cell's own pixels, which are enough to choose splits.
    return shard | {"target": shard["window"].view(-1, side, side)[:, own, own].flatten(1) * WHITE}


def _coded_shard(views: list[View], network: Cascade, index: int, encoder: Tensor, **context: Any) -> Tensors:
    stage = network.stages[index]

    def coded(samples: Tensors) -> Tensors:
        coefficients, levels = samples["inputs"] @ stage.basis, samples["weight"] * WHITE
        return {
            "codes": stage.quantiser(torch.cat([coefficients / samples["contrast"][:, None], samples["terms"]], dim=1)),
            "coefficients": (coefficients * (levels * UNITS_PER_LEVEL)).round_().clamp_(-32767, 32767).short(),
            "residual": samples["window"] @ encoder * levels,
        }

    return concatenate(map(coded, _samples(views, network, index, **context)))


def _code_terms_as_first(network: Cascade, stage: Stage) -> None:
    first = network.stages[0].quantiser
    stage.quantiser.centre[-TERMS:], stage.quantiser.spread[-TERMS:] = first.centre[-TERMS:], first.spread[-TERMS:]


def _fit_stage(job: Job, config: CascadeConfig, network: Cascade, index: int, share: float) -> Tensors:
    workers, stage, spec = job.workers, network.stages[index], network.spec.stages[index]
    context = {"network": network, "index": index, "config": config, "device": workers.device}
    pilot_density = PILOT_DENSITY / spec.density
    plan = plan_pass(job.sources, config, f"pilot {index}", config.pilot_samples, spec.density, pilot_density)
    pilot = workers.keep(_pilot_shard, plan, **context)
    busy = workers.total(count_rows, pilot)
    if not busy:
        log.warning("Stage %d found only flat pixels, so it changes nothing.", index + 1)
        _code_terms_as_first(network, stage)
        return stage.state_dict()
    encoder = design_stage(stage, spec, pilot, workers, config.ridge / WHITE**2, config.seed)
    if config.shared_structure:
        _code_terms_as_first(network, stage)
    del pilot

    busy_share = busy / sum(map(drawn_cells, plan))
    plan = plan_pass(job.sources, config, f"stage {index}", config.samples, busy_share, density=1)
    shards = workers.keep(_coded_shard, plan, encoder=encoder, **context)
    if not workers.total(count_rows, shards):
        log.warning("Stage %d drew no sample, so it changes nothing. Raise samples.", index + 1)
        return stage.state_dict()
    job.advance(share * _SAMPLING_SHARE)
    tick = partial(job.advance, share * (1 - _SAMPLING_SHARE) / spec.trees)
    error_left = fit_trees(stage, shards, workers, config, config.seed + index * spec.trees, tick)
    return stage.state_dict() | {"error_left": error_left}


def fit_greedily(job: Job, config: CascadeConfig, share: float) -> Cascade:
    """Fit the start filter and then each stage, in floats and with no carry planes. Tuning brings in both."""
    arguments = config.arguments | {"carry": 0, "int16": False}
    if config.tuning:
        arguments["stages"] = merged_stages(config.spec, config.tuning.first_depth)
    network = Cascade(**arguments).to(job.workers.device)
    share /= len(network.stages) + _START_SHARE
    network.start.load_state_dict(job.step("start", _START_SHARE * share, partial(_fit_start, job, config)))
    job.validate("start", partial(network, kernels=job.kernels, stages=0))
    for index, stage in enumerate(network.stages):
        name = f"stage {index + 1}"
        stage.load_state_dict(job.step(name, share, partial(_fit_stage, job, config, network, index, share)))
        job.validate(name, partial(network, kernels=job.kernels, stages=index + 1))
    return network


def train_cascade(job: Job, config: CascadeConfig) -> Cascade:
    if not config.tuning:
        return fit_greedily(job, config, 1)
    load_teacher(config.tuning, config.scale)  # Report a wrong name now, rather than after the greedy fit.
    greedy = (len(merged_stages(config.spec)) + _START_SHARE) * config.samples * _SECONDS_PER_SAMPLE
    share = greedy / (greedy + config.tuning.steps * seconds_per_step(config.spec, config.tuning))
    network = split_into_rounds(fit_greedily(job, config, share), config.spec)
    network = tune(job, config, network, 1 - share, grows=True)
    job.validate("tuned", partial(network, kernels=job.kernels))
    return network
