"""Tuning a trained cascade on other images, and keeping as much of the change as helps."""

import copy
import logging
import math
import os
import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from tqdm import tqdm

from lsr_torch.errors import ConfigError, UsageError
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.files import load
from lsr_torch.models.layer import LSR
from lsr_torch.models.shipped import shipped_scales
from lsr_torch.stages.spec import START_WINDOW
from lsr_torch.stages.storing import Settings
from lsr_torch.training.cascade.blending import blend
from lsr_torch.training.cascade.held_out import HeldOut, Scores, hold_out, holds_whole_images
from lsr_torch.training.cascade.tuning.carry import with_carry
from lsr_torch.training.cascade.tuning.loop import NAME, seconds_per_step, tune
from lsr_torch.training.cascade.tuning.timing import step_times
from lsr_torch.training.config.files import ConfigSource, load_config
from lsr_torch.training.config.schema import CascadeConfig
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Tensors

log = logging.getLogger(__name__)

ModelSource = str | os.PathLike[str] | LSR

# Unless `tuning.steps` is given, fine-tuning takes as many steps as fit in about this time. With a GPU, a step is
# timed. Otherwise its time is estimated for two cores, which keeps the model the same from run to run.
SECONDS = 15
_MAX_TIMED_STEPS = 10_000  # The CPU could not prepare the crops for more steps in anything like that time.
_LENGTH = "length"
_INHERITED = ("degradation", "sizes", "shifts")
# Short runs gain most from many small steps.
_TUNING = {"crops": 4}
# Shrunk copies are sharper than the originals. Without enlarged copies too, a model learns to oversharpen soft detail.
_ENLARGED = 1.25
# The shares of tuning's change that are tried, besides all and none of it.
_SHARES = (0.7, 0.5, 0.25)
# When a share is chosen, a dB that an image loses counts this many times as much as a dB that it gains.
_LOSS_WEIGHT = 3
_NOTABLE_LOSS = 0.1  # dB
_ADVICE = "To gain more, try more images, or a lower tuning.rate and tuning.leaf_rate."


def _starting_model(init: ModelSource, scale: int | None) -> LSR:
    """A copy of `init` on the CPU."""
    model = init if isinstance(init, LSR) else load(init, scale if shipped_scales(init) else None)
    name = "the model" if isinstance(init, LSR) else init
    if not isinstance(model.network, Cascade):
        raise UsageError(f"{name} is of the paper's family, which uses no gradient: fine-tune a cascade, such as fast")
    if scale not in (None, model.scale):
        raise UsageError(f"{name} has scale {model.scale}, and cannot be fine-tuned to scale {scale}")
    return copy.deepcopy(model).cpu().freeze()


def starting_point(
    init: ModelSource, source: ConfigSource | None, overrides: Iterable[str]
) -> tuple[LSR, CascadeConfig]:
    """Return a copy of the model to start from, and the config to tune it by.

    The model gives its shape and, unless a config is given, the degradation that it was trained for.
    """
    overrides = list(overrides)
    given = load_config({"family": "cascade"} if source is None else source)
    if not isinstance(given, CascadeConfig):
        raise ConfigError(f"{source}: only a cascade's config can be used to fine-tune")
    stated: dict[str, Any] = given.model_dump(exclude_unset=True) | {"family": "cascade"}
    scales = [override for override in overrides if override.partition("=")[0].strip() == "scale"]
    asked = load_config({key: stated[key] for key in stated.keys() & {"family", "scale"}}, scales)
    model = _starting_model(init, asked.scale if "scale" in asked.model_fields_set else None)

    shape = Settings._field_defaults | {"start_window": START_WINDOW} | model.network.arguments
    inherited = {key: value for key, value in model.card.config.items() if key in _INHERITED and source is None}
    config = load_config(inherited | stated | shape | {"tuning": _TUNING | (stated.get("tuning") or {})}, overrides)
    if not isinstance(config, CascadeConfig) or config.tuning is None:
        raise ConfigError("fine-tuning needs family: cascade, and a tuning section")
    for key, value in shape.items():
        wanted = config.arguments[key]
        if wanted != value and key != "int16" and not (key == "carry" and wanted > value):
            raise ConfigError(f"{key}: the model to fine-tune has {value}, which cannot become {wanted}")
    if model.chroma and config.chroma and "spacings" not in config.chroma.model_fields_set:
        config.chroma.spacings = model.chroma.arguments
    if "steps" not in config.tuning.model_fields_set:
        config.tuning.steps = math.ceil(SECONDS / seconds_per_step(config.spec, config.tuning))
        # Mark them as not given, so that a timing may still replace them.
        config.tuning.model_fields_set.remove("steps")
    return model, config


def _fit_steps_to_the_device(job: Job, config: CascadeConfig, network: Cascade) -> None:
    """Set the number of steps from a timing, unless it was given. A resumed run keeps the number that it began with."""
    tuning = config.tuning
    assert tuning
    timed = job.journal.has(_LENGTH) or (job.workers.device.type == "cuda" and not job.journal.resumed)
    if "steps" in tuning.model_fields_set or not timed:
        return

    def count() -> Tensors:
        seconds = min(step_times(job, with_carry(network, config.carry, False, config.seed), tuning).values())
        return {"steps": torch.tensor(min(math.ceil(SECONDS / seconds), _MAX_TIMED_STEPS))}

    tuning.steps = int(job.journal.step(_LENGTH, count)["steps"])
    job.journal.write_config(config)
    log.info("Fine-tuning takes %d steps. To set them yourself, give tuning.steps.", tuning.steps)


def fine_tune(job: Job, config: CascadeConfig, network: Cascade) -> Cascade:
    """Tune on most of the job's images, and keep as much of the change as helps on the rest."""
    sources, views = hold_out(job.sources, config.scale)
    held_out, network = HeldOut(views, config, job.workers.device), network.to(job.workers.device)
    _fit_steps_to_the_device(job, config, network)
    job.validate("start", partial(network, kernels=job.kernels))
    tuned = tune(replace(job, sources=sources), _with_enlarged_copies(config), network, share=1)
    if held_out.pairs:
        tuned = _best_blend(job, config, held_out, network, tuned)
    else:
        log.warning("The held-out part is too small or blank, so it cannot show whether the model got better.")
    job.validate("tuned", partial(tuned, kernels=job.kernels))
    if job.scorer:
        before, after = (job.journal.records[name]["val_psnr"] for name in ("start", "tuned"))
        if after < before:
            log.warning("Warning: the model got worse on the validation images, by %.3f dB.", before - after)
    return tuned


def _with_enlarged_copies(config: CascadeConfig) -> CascadeConfig:
    """Add an enlarged size, unless the config has only one.

    The largest size then counts three times, to stay dominant.
    """
    if len(set(config.sizes)) == 1:
        return config
    largest = max(config.sizes)
    return config.model_copy(update={"sizes": [*config.sizes, largest, largest, largest * _ENLARGED]})


def _best_blend(job: Job, config: CascadeConfig, held_out: HeldOut, network: Cascade, tuned: Cascade) -> Cascade:
    start = with_carry(network, config.carry, config.int16, config.seed)
    cascades = {1.0: tuned} | {share: blend(start, tuned, share) for share in _SHARES} | {0.0: start}
    scores = {share: held_out.score(partial(cascade, kernels=job.kernels)) for share, cascade in cascades.items()}
    # Switching int16 on changes the output a little, so the untouched model is scored too.
    before = scores[0] if start.spec == network.spec else held_out.score(partial(network, kernels=job.kernels))
    # The last part of tuning's change mostly overfits the images' own fonts and textures. A held-out strip of the same
    # images would reward that, so the full change is a candidate only with whole held-out images or the user's own
    # pairs.
    is_trusted = holds_whole_images(job.sources) or any(source.lr for source in job.sources)
    share = choose_share({share: score for share, score in scores.items() if is_trusted or share < 1})
    after = scores[share]
    job.journal.note(NAME, held_out_before=round(before.whole, 4), held_out_after=round(after.whole, 4), kept=share)
    tqdm.write(f"PSNR on the held-out part: {before.whole:.2f} dB before, {after.whole:.2f} dB after", file=sys.stderr)
    _explain(share, before, scores[1], after)
    return cascades[share]


def choose_share(scores: Mapping[float, Scores]) -> float:
    """Return the share of tuning's change that gains most over the images without lowering the overall PSNR."""

    def merit(share: float) -> float:
        gains = [psnr - scores[0].by_image[path] for path, psnr in scores[share].by_image.items()]
        return sum(gain if gain > 0 else gain * _LOSS_WEIGHT for gain in gains)

    return max((share for share in sorted(scores) if scores[share].whole >= scores[0].whole), key=merit)


def _explain(share: float, before: Scores, tuned: Scores, after: Scores) -> None:
    kept = "The model keeps " + (f"{share:.0%} of tuning's change" if share else "the weights that it started with")
    if tuned.whole < before.whole:
        log.warning(
            "Warning: at the end of tuning the model got worse on the held-out part, by %.3f dB. %s. %s",
            before.whole - tuned.whole,
            kept,
            _ADVICE,
        )
    elif not share:
        log.warning("Warning: tuning's gains on the held-out images do not outweigh its losses. %s. %s", kept, _ADVICE)
    elif share < 1:
        log.info("%s.", kept)
    if after.whole < before.whole:
        log.warning("Warning: switching int16 made the model worse by %.3f dB.", before.whole - after.whole)
    for path, psnr in after.by_image.items():
        if (loss := before.by_image[path] - psnr) >= _NOTABLE_LOSS:
            log.warning("Warning: the model got worse on the held-out part of %s, by %.2f dB.", path, loss)
