"""The paper's tables of representation types and of fusion, trained again at a small budget or at that of `v1`."""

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
from lsr_torch.evaluation.published import paper_score
from lsr_torch.evaluation.scoring import score_set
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
_V1_FEATURES, _V2_FEATURES = 374, 135
# Overrides of the v2 config that let a table finish in minutes.
_SHORT_TRAINING = ("easy.samples=1e5", "hard.trees=100", "hard.learning_rate=0.3")
_BUDGETS = {
    "types": (*_SHORT_TRAINING, "pilot_samples=5e4", "hard.samples=2.5e5"),
    "fusion": (*_SHORT_TRAINING, "pilot_samples=1e5", "hard.samples=6e5"),
}
# The branches are independent, so each is trained alone, with the smallest possible branch in the other's place.
_MINIMAL_BRANCH = "{types: [2], features: 1, clusters: 1, fusion: 1, trees: 1, samples: 1000}"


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


def _config(name: str, column: _Column, overrides: Sequence[str], full: bool) -> PaperConfig:
    fixed = {"scale": 2, "hard.types": list(column.types), "hard.clusters": column.clusters, "hard.fusion": 1}
    for override in overrides:
        if (key := override.partition("=")[0].strip()) in (*fixed, "hard", "family"):
            raise ConfigError(f"{override}: {key} is set by the table itself")
    features = _V1_FEATURES if column.types == _ALL_TYPES else _V2_FEATURES
    settings = [f"{key}={value}" for key, value in (fixed | {"hard.features": features}).items()]
    base, budget = ("v1", ()) if full else ("v2", _BUDGETS[name])
    return cast(PaperConfig, load_config(base, [*budget, *settings, *overrides]))


def _train_branch(
    branch: str, config: PaperConfig, data: Sequence[Path], device: torch.device, runs: Path | None
) -> LSR:
    """Return a model of which only `branch` is trained. It goes on from whatever is kept of it under `runs`."""
    hard = f"hard-types-{''.join(map(str, config.hard.types))}-clusters-{config.hard.clusters}"
    name, other = ("easy", "hard") if branch == "easy" else (hard, "easy")
    folder = runs / name if runs else None
    begun = folder is not None and folder.exists()
    log.info("%s %s", "Resuming" if begun else "Training", name)
    token = [f"{other}={_MINIMAL_BRANCH}"]
    return train(config, data, overrides=token, device=device, run_dir=folder, resume=begun).to(device)


def _models(
    configs: Mapping[_Column, PaperConfig], data: Sequence[Path], device: torch.device, runs: Path | None
) -> Iterator[LSR]:
    """Yield each column's model. Fusion is a setting of inference, so it needs no training of its own."""
    easy = cast(PaperNetwork, _train_branch("easy", next(iter(configs.values())), data, device, runs).network).easy
    trained = None
    for column, config in configs.items():
        if config != trained:
            model, trained = _train_branch("hard", config, data, device, runs), config
            network = cast(PaperNetwork, model.network)
            network.easy = easy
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
    name: str,
    data: Sequence[Path],
    tests: Sequence[Path],
    overrides: Sequence[str],
    device: str,
    *,
    full: bool = False,
    run_dir: Path | None = None,
) -> dict[str, Any]:
    """Train and score the "types" or the "fusion" table, and return it as plain data.

    `full` trains at the budget of `v1`. Finished steps are kept in `run_dir`, and a later call reuses them.
    """
    target, sets = resolve_device(device), open_sets(tests, _PROTOCOL)
    configs = {column: _config(name, column, overrides, full) for column in _COLUMNS[name]}
    budget = configs[_COLUMNS[name][0]]
    # At the full budget, the two tables share two training runs, and so share a folder. Their small budgets differ.
    runs = run_dir / ("full" if full else name) if run_dir else None
    rows = []
    for index, (column, model) in enumerate(zip(configs, _models(configs, data, target, runs), strict=True)):
        features = len(cast(PaperNetwork, model.network).hard.selected)
        for images in sets:
            published = paper_score(name, index, images.name)
            setting = {"setting": column.label, "features": features}
            rows.append(setting | _score(model, images) | {"published": published and published._asdict()})
            log.info("%s: %.2f dB on %s", column.label, rows[-1]["psnr"], printable(images.name))
    shown = {"samples", "trees", "depth", "learning_rate"}
    return {
        "table": name,
        "full": full,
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
