"""Fitting the chroma model to a finished luma network, by gradient. It runs on the calling machine."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from lsr_torch.imaging.resize import enlarge
from lsr_torch.learning.descent import Soap
from lsr_torch.models.chroma import Chroma
from lsr_torch.models.network import Network
from lsr_torch.training.cascade.chroma_crops import SIDE, Crops, crop_bytes, draw_crops, has_colour
from lsr_torch.training.cascade.chroma_patterns import PATTERN_SIDE, Patterns, draw_patterns, excess_drift
from lsr_torch.training.config.degradation import Degradation
from lsr_torch.training.config.schema import CascadeConfig
from lsr_torch.training.data.corpus import Source
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Tensors
from lsr_torch.training.runs.workers import Workers

log = logging.getLogger(__name__)

# Roughly how long this step takes relative to the luma model, and the share of that time spent drawing crops.
CHROMA_SHARE, _DRAWING_SHARE = 0.15, 0.3
_MAX_BYTES = 256 << 20
_BATCH = 5
# The LR pixels at a crop's edge that give no loss.
_BORDER = 2
# The extra weight on error beyond that of interpolation. It stops the repair of JPEG from blurring clean pictures.
_HARM_PENALTY = 3
# The number of patterns that are generated at once, and the number in each update.
_PATTERNS_PER_DRAW, _PATTERN_BATCH = 32, 4
# The loss per 8-bit level of drift on a pattern. For comparison, doubling a photo's error adds about 1.
_DRIFT_PENALTY = 0.01
_WARM_UP = 20
_MAX_GRADIENT_NORM = 0.3
# The factor on the learning rate when an existing chroma model is fine-tuned.
_TUNING_RATE = 0.25
# Each tensor's factor on the learning rate. Terms that sum 8 neighbours learn more slowly.
_RATE_FACTORS = {
    "numerators": 16.0,
    "log_denominators": 3.0,
    "log_squares": 4.0,
    "weights": [[0.25], [0.125], [1.0], [0.125], [0.125], [1.0], [0.125], [0.125], [4.0]],
}
# At first, the gates compare the chroma's finest detail with its fine detail, its fine detail with its coarse detail,
# and its coarse detail with the luma's.
_FIRST_NUMERATORS = [[0, 0, 0, 16, -16, 0, 0], [0, 0, 0, 0, 8, -8, 0], [0, 0, -4, 0, 0, 4, 0]]


def train_chroma(job: Job, config: CascadeConfig, network: Network, start: Chroma | None) -> Tensors:
    """Return the layer's `chroma.*` tensors, which are those of `start`, or none, if there is nothing to learn.

    A copy of `start` is tuned if it has the spacings that the config asks for.
    """
    kept = start.state_dict(prefix="chroma.") if start else {}
    if (section := config.chroma) is None:
        return kept
    tuned = start if start and start.arguments == section.spacings else None
    clips = bool(start and start.clips) if section.clip is None else section.clip

    def fit() -> Tensors:
        workers = Workers(job.workers.device, job.workers.cores)
        coloured = zip(job.sources, workers.on_host().collect(has_colour, job.sources), strict=True)
        sources = [source for source, is_coloured in coloured if is_coloured]
        if not sources:
            log.warning("No training image is in colour, so chroma stays %s.", "as it was" if start else "interpolated")
            return kept
        enlarge_luma = partial(network, kernels=job.kernels)
        crops = _gather(sources, workers, section.crops, config.scale, config.degradation, enlarge_luma, config.seed)
        patterns = _gather_patterns(section.patterns, config.scale, enlarge_luma, workers.device, config.seed)
        job.advance(CHROMA_SHARE * _DRAWING_SHARE)
        chroma = _first(section.spacings, clips, tuned).to(workers.device)
        tick = partial(job.advance, CHROMA_SHARE * (1 - _DRAWING_SHARE) / section.updates)
        rate = section.rate * (_TUNING_RATE if tuned else 1)
        _descend(chroma, crops, patterns, section.updates, rate, config.seed, tick)
        return chroma.state_dict(prefix="chroma.")

    return job.step("chroma", CHROMA_SHARE, fit)


def _first(spacings: Sequence[int], clips: bool, start: Chroma | None) -> Chroma:
    """Return the model to start from.

    Without `start`, its steps' weights are zero, which gives bicubic interpolation.
    """
    chroma = Chroma(spacings, clips)
    chroma.numerators.copy_(torch.tensor(_FIRST_NUMERATORS))
    for name, weights in start.named_parameters() if start else ():
        chroma.get_parameter(name).copy_(weights.detach())
    return chroma


def _gather(
    sources: Sequence[Source],
    workers: Workers,
    count: int,
    scale: int,
    degradation: Degradation,
    network: Callable[[Tensor], Tensor],
    seed: int,
) -> list[Crops]:
    """Share `count` crops, or as many as fit in _MAX_BYTES, evenly among the images. Each is a batch of one."""
    count = min(count, _MAX_BYTES // crop_bytes(scale))
    order = np.random.default_rng(seed).permutation(len(sources))[:count].tolist()
    counts = [len(range(place, count, len(order))) for place in range(len(order))]
    common = {"scale": scale, "degradation": degradation, "network": network, "device": workers.device}
    drawn = workers.collect(draw_crops, [sources[at] for at in order], counts, [(seed, at) for at in order], **common)
    return [Crops(*one) for crops in drawn for one in zip(*(field.split(1) for field in crops), strict=True)]


def _gather_patterns(
    count: int, scale: int, network: Callable[[Tensor], Tensor], device: torch.device, seed: int
) -> list[Patterns]:
    """Generate `count` patterns, each as a batch of one."""
    drawn = (
        draw_patterns(
            min(count - first, _PATTERNS_PER_DRAW), (seed, first), scale=scale, network=network, device=device
        )
        for first in range(0, count, _PATTERNS_PER_DRAW)
    )
    return [Patterns(*one) for some in drawn for one in zip(*(field.split(1) for field in some), strict=True)]


def _bicubic(side: int, scale: int, device: torch.device) -> Tensor:
    """Return the bicubic enlargement as a matrix, whose gradient is fast and repeatable on any device."""
    return enlarge(torch.eye(side, device=device)[..., None], scale)[..., 0].T.contiguous()


def _enlarged(chroma: Chroma, batch: Crops | Patterns, bicubic: Tensor) -> Tensor:
    offsets, slopes = (bicubic @ chroma(batch.planes, batch.activity) @ bicubic.T).split(2, dim=1)
    return offsets + slopes * batch.level


def _loss(chroma: Chroma, batch: Crops, bicubic: Tensor) -> Tensor:
    border = _BORDER * len(bicubic) // SIDE
    learned, interpolated = (
        (result - batch.chroma)[..., border:-border, border:-border].square().mean((1, 2, 3)) * batch.weight
        for result in (_enlarged(chroma, batch, bicubic), bicubic @ batch.planes[:, 1:] @ bicubic.T)
    )
    return (learned + _HARM_PENALTY * (learned - interpolated).relu()).mean()


def _descend(
    chroma: Chroma,
    crops: list[Crops],
    patterns: list[Patterns],
    updates: int,
    rate: float,
    seed: int,
    tick: Callable[[], None],
) -> None:
    """Minimise the loss, with a learning rate that warms up and then falls linearly to zero."""
    random, weights = np.random.default_rng(seed), list(chroma.requires_grad_().parameters())
    factors = parameters_to_vector(
        p.new_tensor(_RATE_FACTORS[name]).expand_as(p).clone() for name, p in chroma.named_parameters()
    )
    optimiser = Soap(factors[None, :, None])
    scale = crops[0].level.shape[-1] // SIDE
    bicubic, of_patterns = (_bicubic(side, scale, factors.device) for side in (SIDE, PATTERN_SIDE))
    for update in range(updates):
        chosen = (crops[index] for index in random.integers(len(crops), size=_BATCH))
        with torch.enable_grad():
            loss = _loss(chroma, Crops(*map(torch.cat, zip(*chosen, strict=True))), bicubic)
            if patterns:
                some = (patterns[index] for index in random.integers(len(patterns), size=_PATTERN_BATCH))
                batch = Patterns(*map(torch.cat, zip(*some, strict=True)))
                loss = loss + _DRIFT_PENALTY * excess_drift(_enlarged(chroma, batch, of_patterns), batch).mean()
            gradient = parameters_to_vector(part.contiguous() for part in torch.autograd.grad(loss, weights)) * factors
        gradient *= (_MAX_GRADIENT_NORM / gradient.norm()).clamp(max=1)
        direction = optimiser.direction(gradient[None, :, None], update + 1).flatten()
        step = direction * factors * rate * min((update + 1) / _WARM_UP, 1 - update / updates)
        vector_to_parameters(parameters_to_vector(weights).detach() - step, weights)
        tick()
