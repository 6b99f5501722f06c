"""A run's folder: its resolved config, its finished steps, its times and its curve."""

import hashlib
import json
import logging
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import ConfigError, TrainingError
from lsr_torch.training.config.files import config_text, load_config
from lsr_torch.training.config.schema import Config
from lsr_torch.training.data.corpus import Source

log = logging.getLogger(__name__)

Tensors = dict[str, Tensor]
_UNFINISHED = ".unfinished"


def _write(path: Path, content: bytes) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)


class Journal:
    """Saves each step's result, so that a resumed run loads it instead. With no folder it only keeps the records."""

    def __init__(
        self, folder: Path | None, config: Config, sources: Sequence[Source], resume: bool, init: Tensors | None = None
    ) -> None:
        self.folder = folder
        self.resumed = bool(resume and folder and (folder / "run.json").exists())
        self.records: dict[str, dict[str, float]] = {}
        if folder is None:
            return
        identity = {
            # The memory limit changes only where samples are stored, so a resumed run may have another.
            "config": config.model_dump(mode="json", exclude={"memory_gib"}),
            "data": hashlib.sha256("".join(source.digest for source in sources).encode()).hexdigest(),
            "init": hashlib.sha256(safetensors.torch.save(init)).hexdigest() if init else None,
        }
        if self.resumed:
            self._check_same(folder, identity)
        else:
            if resume:
                log.warning("There is no run to resume in %s; starting from the beginning.", folder)
            shutil.rmtree(folder / "steps", ignore_errors=True)
            _write(folder / "run.json", json.dumps(identity).encode())
        self.write_config(config)

    def write_config(self, config: Config) -> None:
        if self.folder:
            _write(self.folder / "config.yaml", config_text(config).encode())

    @staticmethod
    def _check_same(folder: Path, identity: dict[str, Any]) -> None:
        try:
            before = json.loads((folder / "run.json").read_bytes())
            # Keys that are newer than the run get their defaults.
            config = load_config(before["config"]).model_dump(mode="json")
            changed = [key for key, value in identity["config"].items() if config.get(key) != value]
            same_data = before["data"] == identity["data"]
        except (ValueError, KeyError, TypeError, ConfigError):
            raise TrainingError(f"cannot resume: {folder / 'run.json'} is damaged") from None
        if changed:
            raise TrainingError(f"cannot resume {folder}: the config has changed ({', '.join(changed)})")
        if not same_data:
            raise TrainingError(f"cannot resume {folder}: the training data has changed")
        if before.get("init") != identity["init"]:
            raise TrainingError(f"cannot resume {folder}: the model to start from has changed")

    def _path(self, name: str) -> Path | None:
        return self.folder / "steps" / f"{name.replace(' ', '-')}.safetensors" if self.folder else None

    def has(self, name: str) -> bool:
        path = self._path(name)
        return path is not None and path.exists()

    def step(self, name: str, work: Callable[[], Tensors]) -> Tensors:
        """Return the tensors of `work()`, which is not called if an earlier run finished it."""
        path = self._path(name)
        if path and path.exists():
            try:
                with safetensors.safe_open(path, "pt") as stored:
                    self.note(name, seconds=float(stored.metadata()["seconds"]))
                return safetensors.torch.load(path.read_bytes())
            except safetensors.SafetensorError:
                log.warning("%s is damaged; that step runs again.", path)
        self._began = time.perf_counter()
        tensors = {key: tensor.detach().cpu().contiguous().clone() for key, tensor in work().items()}
        seconds = round(time.perf_counter() - self._began, 2)
        if path:
            _write(path, safetensors.torch.save(tensors, {"seconds": str(seconds)}))
            path.with_suffix(_UNFINISHED).unlink(missing_ok=True)
        self.note(name, seconds=seconds)
        return tensors

    def save_unfinished(self, name: str, tensors: Tensors) -> None:
        """Save how far the step that is running has come."""
        if path := self._path(name):
            copies = {key: tensor.cpu().contiguous().clone() for key, tensor in tensors.items()}
            seconds = {"seconds": str(time.perf_counter() - self._began)}
            _write(path.with_suffix(_UNFINISHED), safetensors.torch.save(copies, seconds))

    def restore(self, name: str, tensors: Tensors) -> None:
        """Copy into `tensors` what an earlier run last saved of the step that is running, if anything."""
        path = self._path(name)
        if path is None or not (path := path.with_suffix(_UNFINISHED)).exists():
            return
        try:
            with safetensors.safe_open(path, "pt") as stored:
                saved = {key: stored.get_tensor(key) for key in tensors}
                self._began -= float(stored.metadata()["seconds"])
        except safetensors.SafetensorError:
            log.warning("%s is damaged or from another release; that step starts again.", path)
            return
        for key, tensor in tensors.items():
            tensor.copy_(saved[key])

    def note(self, name: str, **values: float) -> None:
        """Record figures about a step."""
        self.records.setdefault(name, {}).update(values)
        if self.folder:
            _write(self.folder / "steps.json", json.dumps(self.records, indent=2).encode())

    def plot(self) -> None:
        """Draw the curve: the validation PSNR where there is one, and the error left on the training samples."""
        if self.folder is None:
            return
        from matplotlib.figure import Figure

        from lsr_torch.figures import save_figure

        labels = {"val_psnr": "Validation PSNR (dB)", "error_left": "Share of the step's\nsquared error left"}
        shown = [key for key in labels if any(key in record for record in self.records.values())]
        figure = Figure(figsize=(7, 1 + 2.5 * len(shown)), layout="constrained")
        for index, key in enumerate(shown):
            axes = figure.add_subplot(len(shown), 1, index + 1)
            points = {name: record[key] for name, record in self.records.items() if key in record}
            axes.plot(list(points), list(points.values()), "o-")
            axes.set_ylabel(labels[key])
            axes.tick_params("x", rotation=45)
            axes.grid(alpha=0.3)
        save_figure(figure, self.folder / "curve.png")
