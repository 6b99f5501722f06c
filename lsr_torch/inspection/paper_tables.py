"""The paper's tables of representation types and of fusion, trained again at a small budget."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from lsr_torch.devices import resolve_device
from lsr_torch.errors import ConfigError, MediaError
from lsr_torch.evaluation.datasets import ImageSet, Sample, open_sets
from lsr_torch.evaluation.methods import as_method
from lsr_torch.evaluation.protocol import Protocol, Score
from lsr_torch.evaluation.scoring import score_set
from lsr_torch.inspection.published import paper_score
from lsr_torch.metrics import SSIM
from lsr_torch.models.layer import LSR
from lsr_torch.models.paper import PaperNetwork
from lsr_torch.plain_text import printable, table
from lsr_torch.training.config.files import load_config
from lsr_torch.training.config.schema import PaperConfig
from lsr_torch.training.run import train

log = logging.getLogger(__name__)

_PROTOCOL = Protocol(scale=2)
_ALL_TYPES = (1, 2, 3, 4, 5)
_V1_FEATURES = 374
# Overrides of the v2 config that let a table finish in minutes.
_SHORT_TRAINING = ("easy.samples=1e5", "hard.trees=100", "hard.learning_rate=0.3")
_BUDGETS = {
    "types": (*_SHORT_TRAINING, "pilot_samples=5e4", "hard.samples=2.5e5"),
    "fusion": (*_SHORT_TRAINING, "pilot_samples=1e5", "hard.samples=6e5"),
}
# The easy branch is the same in every column, so all trainings but the first fit the least one that they can.
_TOKEN_EASY_BRANCH = ("easy.types=[2]", "easy.features=1", "easy.clusters=1", "easy.trees=1", "easy.samples=1000")


@dataclass(frozen=True)
class _Column:
    """The hard branch of one column of the paper's table."""

    label: str
    types: tuple[int, ...] = _ALL_TYPES
    clusters: int = 1
    fusion: int = 1


_COLUMNS = {
    "types": [*(_Column(f"Type {number}", (number,)) for number in _ALL_TYPES), _Column("Types 1-5")],
    "fusion": [
        _Column("1: one cluster"),
        _Column("2: clusters", clusters=8),
        _Column("3: clusters, fusion by 2", clusters=8, fusion=2),
        _Column("4: clusters, fusion by 4", clusters=8, fusion=4),
    ],
}


def _config(name: str, column: _Column, overrides: Sequence[str]) -> PaperConfig:
    fixed = {"scale": 2, "hard.types": list(column.types), "hard.clusters": column.clusters, "hard.fusion": 1}
    features = [f"hard.features={_V1_FEATURES}"] if column.types == _ALL_TYPES else []
    settings = [*_BUDGETS[name], *features, *(f"{key}={value}" for key, value in fixed.items())]
    for override in overrides:
        if (key := override.partition("=")[0].strip()) in (*fixed, "hard", "family"):
            raise ConfigError(f"{override}: {key} is set by the table itself")
    return cast(PaperConfig, load_config("v2", [*settings, *overrides]))


def _models(name: str, data: Sequence[Path], overrides: Sequence[str], device: torch.device) -> Iterator[LSR]:
    """Yield each column's model. Fusion is a setting of inference, so it needs no training of its own."""
    easy = trained = None
    for column in _COLUMNS[name]:
        if (config := _config(name, column, overrides)) != trained:
            log.info("Training for %s", column.label)
            model = train(config, data, overrides=_TOKEN_EASY_BRANCH if easy else (), device=device).to(device)
            network, trained = cast(PaperNetwork, model.network), config
            network.easy = easy = easy or network.easy
        network.hard.fusion = column.fusion
        yield model


def _score(model: LSR, images: ImageSet) -> dict[str, Any]:
    uniform = SSIM(_PROTOCOL.scale, window="uniform").to(model.device)

    def observe(sample: Sample, enlarged: Mapping[str, Tensor], scores: Mapping[str, Score]) -> None:
        uniform.update(enlarged["model"], sample.hr)

    result = score_set(images, {"model": as_method(model)}, _PROTOCOL, model.device, observe)
    if not result.scores:
        raise MediaError(f"no image in {images.folder} could be scored")
    scores = result.mean("model")._asdict() | {"uniform_ssim": float(uniform.compute())}
    return {"set": images.name, "images": len(result.scores), "skipped": len(result.skipped), **scores}


def reproduce_table(
    name: str, data: Sequence[Path], tests: Sequence[Path], overrides: Sequence[str], device: str
) -> dict[str, Any]:
    """Train and score the "types" or the "fusion" table, and return it as plain data."""
    target, sets = resolve_device(device), open_sets(tests, _PROTOCOL)
    budget = _config(name, _COLUMNS[name][0], overrides)
    rows = []
    for index, (column, model) in enumerate(zip(_COLUMNS[name], _models(name, data, overrides, target), strict=True)):
        features = len(cast(PaperNetwork, model.network).hard.selected)
        for images in sets:
            published = paper_score(name, index, images.name)
            setting = {"setting": column.label, "features": features}
            rows.append(setting | _score(model, images) | {"published": published and published._asdict()})
    shown = {"samples", "trees", "depth", "learning_rate"}
    return {
        "table": name,
        "data": model.card.data,
        "images": model.card.images,
        "budget": budget.model_dump(include={"pilot_samples": True, "easy": shown, "hard": shown}),
        "overrides": list(overrides),
        "rows": rows,
    }


def table_text(report: dict[str, Any]) -> str:
    budget = report["budget"]
    lines = [f"Trained at x2 on {', '.join(report['data'])} ({report['images']} images). The budget, at most:"]
    for name in ("easy", "hard"):
        text = "{samples:,} samples, {trees} trees of depth {depth}, learning rate {learning_rate}"
        lines.append(f"  {name}: {text.format(**budget[name])}")
    lines.append(f"  pilot: {budget['pilot_samples']:,} samples")
    if report["overrides"]:
        lines.append(f"  overrides: {' '.join(report['overrides'])}")
    columns = {"Set": "", "Setting": "", "Features": "d", "PSNR": ".2f", "SSIM": ".4f", "Uniform SSIM": ".4f"}
    order = [row["set"] for row in report["rows"]]
    rows = (
        [
            *(row[key] for key in ("set", "setting", "features", "psnr", "ssim", "uniform_ssim")),
            *(row["published"].values() if row["published"] else (None, None)),
        ]
        for row in sorted(report["rows"], key=lambda row: order.index(row["set"]))
    )
    body = table(columns | {"Published PSNR": ".2f", "Published SSIM": ".4f"}, rows)
    note = "Published figures are the paper's, trained on BSD200. Its SSIM very likely used the uniform window."
    return "\n".join([*map(printable, lines), "", body, "", note])
